package main

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/sha3"
	"errors"
	"fmt"
	"hash"
	"io"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/stepnet/stepnet/suthsung"
	"github.com/stepnet/stepnet/suthsung/suthsungnet"
)

const (
	fileBytes   = 256 << 20
	entriesRate = "entries/s"
)

// fileRows compare the protocols that verify what they move with the verifying alone.
func fileRows() []row {
	versus := func(name, work, unit string, run func(*session) (figures, error), limit contender, ratio float64) row {
		return row{name, []contender{{ours, run}, limit}, []goal{{work: work, unit: unit, ours: ours, peers: []string{limit.name}, ratio: ratio}}}
	}
	return []row{
		versus("suthsung-catch-up", "suthsung, catch-up of 100,000 entries", entriesRate,
			func(s *session) (figures, error) { return catchUp(s, 100_000) }, contender{"Ed25519 on one core", verifying}, 1.4),
		versus("suthsung-file", "suthsung, a file from one source", megabytes, swarm, hashing("SHA3-256", sha3.New256()), 0.9),
		fetchRow(),
	}
}

func content() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), fileBytes) }

func checkContent(got io.Reader) error {
	have, want := sha256.New(), sha256.New()
	_, haveErr := io.Copy(have, got)
	_, wantErr := io.Copy(want, content())
	if !bytes.Equal(have.Sum(nil), want.Sum(nil)) {
		return errors.Join(haveErr, wantErr, errors.New("the file differs"))
	}
	return nil
}

func hashing(name string, h hash.Hash) contender {
	return contender{name, func(*session) (figures, error) {
		piece, began := make([]byte, 256<<10), time.Now()
		for range fileBytes / len(piece) {
			h.Write(piece)
		}
		return throughput(fileBytes, began), nil
	}}
}

func verifying(*session) (figures, error) {
	const count = 20_000
	key, text := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), numbered(64)
	public, signature, began := key.Public().(ed25519.PublicKey), ed25519.Sign(key, text), time.Now()
	for range count {
		if !ed25519.Verify(public, text, signature) {
			return nil, errors.New("bad signature")
		}
	}
	return rate(entriesRate, count, began), nil
}

// newcomer returns a room, and a way for a second member to join it.
func newcomer(s *session) (room *suthsungnet.Room, join func() (*suthsungnet.Room, error), err error) {
	var devices [2]*suthsungnet.Device
	var identity suthsung.Identity
	for i, name := range []string{"ada", "bob"} {
		if identity, err = suthsung.IdentityFromKey(name, ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(i)}, ed25519.SeedSize))); err != nil {
			return nil, nil, err
		}
		cfg := suthsungnet.Config{Protocol: suthsung.Config{Identity: identity}}
		if cfg.Dir, err = s.tempDir(); err != nil {
			return nil, nil, err
		}
		if devices[i], err = suthsungnet.Open(s, cfg); err != nil {
			return nil, nil, err
		}
		s.onClose(devices[i].Close)
	}
	room, err = devices[0].Create(s, "room")
	return room, func() (*suthsungnet.Room, error) {
		invitation, err := room.Invite(s, identity.ID())
		if err != nil {
			return nil, err
		}
		return devices[1].Join(s, invitation)
	}, err
}

func catchUp(s *session, entries int) (figures, error) {
	const posters = 1000
	room, join, err := newcomer(s)
	if err != nil {
		return nil, err
	}
	text := strings.Repeat("x", 64)
	err = together(posters, func(int) (err error) {
		for n := 0; n < entries/posters && err == nil; n++ {
			_, err = room.Say(s.Context, text)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	began := time.Now()
	joined, err := join()
	if err != nil {
		return nil, err
	}
	f, posts := rate(entriesRate, entries, began), 0
	for entry, err := range joined.Log(s, suthsung.Entry{}) {
		if err != nil {
			return nil, err
		}
		if entry.Text == text {
			posts++
		}
	}
	if posts != entries {
		return nil, fmt.Errorf("%d of %d entries arrived", posts, entries)
	}
	return f, nil
}

func swarm(s *session) (figures, error) {
	room, join, err := newcomer(s)
	if err != nil {
		return nil, err
	}
	post, err := room.Send(s, "file", content())
	if err != nil {
		return nil, err
	}
	began := time.Now()
	joined, err := join()
	if err != nil {
		return nil, err
	}
	file, err := joined.Fetch(s, post.File, nil)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return throughput(fileBytes, began), checkContent(file)
}
