package suthsungnet_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/stepnet/stepnet/suthsung"
	"github.com/stepnet/stepnet/suthsung/suthsungnet"
	"github.com/stepnet/stepnet/transport/peerjs"
)

func start(ctx context.Context, dir, name, password string) (*suthsungnet.Device, suthsung.UserID, error) {
	identity, err := suthsung.NewIdentity(name, password)
	if err != nil {
		return nil, suthsung.UserID{}, err
	}
	device, err := suthsungnet.Open(ctx, suthsungnet.Config{
		Dir:      filepath.Join(dir, name),
		Protocol: suthsung.Config{Identity: identity},
	})
	return device, identity.ID(), err
}

func found(ctx context.Context, ann *suthsungnet.Device, guest suthsung.UserID) (invitation string, err error) {
	room, err := ann.Create(ctx, "Pianists")
	if err != nil {
		return "", err
	}
	if _, err := room.Say(ctx, "Here is the score."); err != nil {
		return "", err
	}
	if _, err := room.Send(ctx, "score.txt", strings.NewReader("C E G")); err != nil {
		return "", err
	}
	return room.Invite(ctx, guest) // for the guest's Device.Join
}

func read(ctx context.Context, bob *suthsungnet.Device, invitation string) error {
	room, err := bob.Join(ctx, invitation)
	if err != nil {
		return err
	}
	for entry, err := range room.Log(ctx, suthsung.Entry{}) {
		switch {
		case err != nil:
			return err
		case entry.Void:
		case entry.Kind == suthsung.KindPostMessage:
			fmt.Printf("%s: %s\n", entry.AuthorName, entry.Text)
		case entry.Kind == suthsung.KindPostFile:
			file, err := room.Fetch(ctx, entry.File, nil)
			if err != nil {
				return err
			}
			contents, err := io.ReadAll(file)
			if file.Close(); err != nil {
				return err
			}
			fmt.Printf("%s holds %s\n", entry.Text, contents)
		}
	}
	return nil
}

// Ann founds a room and posts in it. Bob joins it and reads.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "suthsung")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()

	ann, _, err := start(ctx, dir, "ann", "correct horse")
	if err != nil {
		log.Fatal(err)
	}
	defer ann.Close()
	bob, bobID, err := start(ctx, dir, "bob", "battery staple")
	if err != nil {
		log.Fatal(err)
	}
	defer bob.Close()

	invitation, err := found(ctx, ann, bobID)
	if err != nil {
		log.Fatal(err)
	}
	if err := read(ctx, bob, invitation); err != nil {
		log.Fatal(err)
	}
	// Output:
	// ann: Here is the score.
	// score.txt holds C E G
}

// With a PeerJS transport, devices need to know only the PeerServer.
func ExampleOpen_peerJS() {
	ctx := context.Background()
	identity, err := suthsung.NewIdentity("ann", "correct horse")
	if err != nil {
		log.Fatal(err)
	}
	rtc, err := peerjs.Listen(ctx, "", peerjs.Config{Server: "ws://127.0.0.1:9000"})
	if err != nil {
		log.Fatal(err)
	}
	device, err := suthsungnet.Open(ctx, suthsungnet.Config{Dir: "home", Transport: rtc, Protocol: suthsung.Config{Identity: identity}})
	if err != nil {
		log.Fatal(err)
	}
	defer device.Close()
	if _, err := device.OpenRoom(ctx, "Pianists"); err != nil {
		log.Fatal(err)
	}
	for {
		event, err := device.Next(ctx)
		if err != nil {
			log.Fatal(err)
		}
		if received, ok := event.(suthsung.Received); ok {
			fmt.Println(received.Entry.AuthorName, received.Entry.Text)
		}
	}
}
