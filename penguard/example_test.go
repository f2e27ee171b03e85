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
	g, err := penguard.NewGuardian(penguard.Config{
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

func ExampleNewLiaison() {
	l, err := penguard.NewLiaison(penguard.LiaisonConfig{Rand: rand.NewChaCha8([32]byte{})}, nil)
	if err != nil {
		panic(err)
	}
	register := penguard.Message{Type: penguard.GSRegister, Name: "nico"}
	for _, from := range []transport.Addr{"192.0.2.10:7000", "192.0.2.11:7000"} {
		for _, reply := range l.Step(transport.Inbound[penguard.Message]{Now: transport.Now{Mono: 1}, From: from, Msg: register}) {
			fmt.Println(reply.Msg)
		}
	}
	// Output:
	// SG_ACK user="nico" addr="192.0.2.10:7000" uuid=set
	// SG_ERR error="Name is not available."
}
