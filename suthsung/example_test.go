package suthsung_test

import (
	"fmt"
	"log"
	"math/rand/v2"

	"github.com/stepnet/stepnet/suthsung"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// A node that is alone needs only its files and its ticks. Package suthsungnet
// does this, and the rest, for real.
func ExampleNew() {
	ann, err := suthsung.NewIdentity("ann", "correct horse")
	if err != nil {
		log.Fatal(err)
	}
	node, err := suthsung.New(suthsung.Config{Identity: ann, Session: 1, Rand: rand.NewChaCha8([32]byte{})})
	if err != nil {
		log.Fatal(err)
	}
	now, files := transport.Now{Mono: 1, UnixNano: sim.Epoch}, new(sim.Files)
	finish := func(_ transport.ID, err error) suthsung.Event {
		for err == nil {
			if event, ok := node.NextEvent(); ok {
				return event
			}
			node.Tick(now)
			var results []transport.FileResult
			for _, request := range node.FileRequests() {
				results = append(results, files.Do(request))
			}
			for _, result := range results {
				node.FileDone(now, result)
			}
		}
		log.Fatal(err)
		return nil
	}

	room := finish(node.Create(now, "Pianists", "Pianists")).(suthsung.Opened).Room
	finish(node.Say(now, room, "Hello!"))
	for e := range node.Log(room, suthsung.Entry{}) {
		fmt.Println(e.Kind, e.AuthorName, e.Text)
	}
	// Output:
	// CREATE_ROOM ann Pianists
	// POST_MESSAGE ann Hello!
}
