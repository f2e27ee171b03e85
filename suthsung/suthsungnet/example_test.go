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

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

func ExampleOpen() {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "suthsung"))
	defer func() { _ = os.RemoveAll(dir) }()

	start := func(name, password string) (*suthsungnet.Device, suthsung.UserID) {
		identity := must(suthsung.NewIdentity(name, password))
		return must(suthsungnet.Open(ctx, suthsungnet.Config{
			Dir:      filepath.Join(dir, name),
			Protocol: suthsung.Config{Identity: identity},
		})), identity.ID()
	}
	ann, _ := start("ann", "correct horse")
	defer ann.Close()
	bob, bobID := start("bob", "battery staple")
	defer bob.Close()

	room := must(ann.Create(ctx, "Pianists"))
	must(room.Say(ctx, "Here is the score."))
	must(room.Send(ctx, "score.txt", strings.NewReader("C E G")))
	invitation := must(room.Invite(ctx, bobID))

	joined := must(bob.Join(ctx, invitation))
	for entry, err := range joined.Log(ctx, suthsung.Entry{}) {
		switch {
		case err != nil:
			log.Panic(err)
		case entry.Void:
		case entry.Kind == suthsung.KindPostMessage:
			fmt.Printf("%s: %s\n", entry.AuthorName, entry.Text)
		case entry.Kind == suthsung.KindPostFile:
			file := must(joined.Fetch(ctx, entry.File, nil))
			fmt.Printf("%s holds %s\n", entry.Text, must(io.ReadAll(file)))
			file.Close()
		}
	}
	// Output:
	// ann: Here is the score.
	// score.txt holds C E G
}

// With a PeerJS transport, devices need to know only the PeerServer.
func ExampleOpen_peerJS() {
	ctx := context.Background()
	device := must(suthsungnet.Open(ctx, suthsungnet.Config{
		Dir:       "home",
		Transport: must(peerjs.Listen(ctx, "", peerjs.Config{Server: "ws://127.0.0.1:9000"})),
		Protocol:  suthsung.Config{Identity: must(suthsung.NewIdentity("ann", "correct horse"))},
	}))
	defer device.Close()
	must(device.OpenRoom(ctx, "Pianists"))
	for {
		if received, ok := must(device.Next(ctx)).(suthsung.Received); ok {
			fmt.Println(received.Entry.AuthorName, received.Entry.Text)
		}
	}
}
