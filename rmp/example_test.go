package rmp_test

import (
	"fmt"
	"log"
	"math/rand/v2"

	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
)

// Two nodes, driven by hand over a network that loses every third datagram.
func ExampleNode() {
	nodes := map[transport.Addr]*rmp.Node{}
	for i, addr := range []transport.Addr{"ada", "bob"} {
		node, err := rmp.New(rmp.Config{Rand: rand.NewChaCha8([32]byte{byte(i)})})
		if err != nil {
			log.Fatal(err)
		}
		nodes[addr] = node
	}
	now, count := transport.Now{Mono: 1}, 0
	var carry func(from transport.Addr, out []transport.Outbound[[]byte])
	carry = func(from transport.Addr, out []transport.Outbound[[]byte]) {
		for _, p := range out {
			if count++; count%3 != 0 {
				carry(p.To, nodes[p.To].Step(transport.Inbound[[]byte]{Now: now, From: from, Msg: p.Msg}))
			}
		}
	}

	if _, err := nodes["ada"].Send(now, "bob", []byte("hello")); err != nil {
		log.Fatal(err)
	}
	for nodes["ada"].Unconfirmed("bob") > 0 {
		now.Mono = max(now.Mono, min(nodes["ada"].Deadline(), nodes["bob"].Deadline()))
		carry("ada", nodes["ada"].Tick(now))
		carry("bob", nodes["bob"].Tick(now))
	}
	msg, from, _ := nodes["bob"].Receive()
	fmt.Printf("%s: %s\n", from, msg)
	event, _ := nodes["ada"].NextEvent()
	fmt.Println("acknowledged:", event.Err == nil)
	// Output:
	// ada: hello
	// acknowledged: true
}
