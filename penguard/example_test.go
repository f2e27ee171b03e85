package penguard_test

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/transport"
)

// A guardian is driven by hand here, with no network at all. Package penguardnet
// does this on UDP.
func ExampleNewGuardian() {
	g, err := penguard.NewGuardian(penguard.GuardianConfig{
		Name: "nico", Liaison: "192.0.2.1:6789", Rand: rand.NewChaCha8([32]byte{}),
	}, nil)
	if err != nil {
		panic(err)
	}
	start := transport.Time(1)
	now := transport.Now{Mono: start}
	if _, err := g.Add(now, "keys", "02:00:5e:10:00:01"); err != nil {
		panic(err)
	}
	for ; now.Mono.Sub(start) < time.Minute; now.Mono = max(now.Mono, g.Deadline()) {
		g.Tick(now)
		for event, ok := g.NextEvent(); ok; event, ok = g.NextEvent() {
			if alarm, ok := event.(penguard.PenguinMissing); ok {
				fmt.Println(alarm.Name, "missing after", now.Mono.Sub(start))
			}
		}
	}
	// Output: keys missing after 30s
}

// Two guardians ask for one name, and their messages are carried by hand.
func ExampleNewLiaison() {
	random, now := rand.NewChaCha8([32]byte{}), transport.Now{Mono: 1}
	l, err := penguard.NewLiaison(penguard.LiaisonConfig{Rand: random}, nil)
	if err != nil {
		panic(err)
	}
	for _, addr := range []transport.Addr{"192.0.2.10:7000", "192.0.2.11:7000"} {
		g, err := penguard.NewGuardian(penguard.GuardianConfig{Name: "nico", Liaison: "192.0.2.1:6789", Rand: random}, nil)
		if err != nil {
			panic(err)
		}
		for _, request := range g.Tick(now) {
			for _, reply := range l.Step(transport.Inbound[penguard.Message]{Now: now, From: addr, Msg: request.Msg}) {
				fmt.Println(reply.Msg)
			}
		}
	}
	// Output:
	// SG_ACK user="nico" addr="192.0.2.10:7000" uuid=set
	// SG_ERR error="Name is not available."
}
