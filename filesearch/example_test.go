package filesearch_test

import (
	"fmt"
	"log"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/stepnet/stepnet/filesearch"
	"github.com/stepnet/stepnet/transport"
)

// Two nodes, and a loop that carries their messages.
func ExampleNew() {
	addrs := []transport.Addr{"left", "right"}
	nodes := make(map[transport.Addr]*filesearch.Node)
	for i, addr := range addrs {
		node, err := filesearch.New(filesearch.Config{Rand: rand.NewChaCha8([32]byte{byte(i)})})
		if err != nil {
			log.Fatal(err)
		}
		nodes[addr] = node
	}
	now := transport.Now{Mono: 1}
	var carry func(from transport.Addr, out []transport.Outbound[filesearch.Message])
	carry = func(from transport.Addr, out []transport.Outbound[filesearch.Message]) {
		for _, o := range slices.Clone(out) {
			fmt.Println(from, "sends", strings.Fields(o.Msg.String())[0])
			carry(o.To, nodes[o.To].Step(transport.Inbound[filesearch.Message]{Now: now, From: from, Msg: o.Msg}))
		}
	}

	if err := nodes["right"].Share(filesearch.File{Name: "Blue Train.flac", Keywords: []string{"jazz"}}); err != nil {
		log.Fatal(err)
	}
	left := nodes["left"]
	if _, err := left.Join(now, "right"); err != nil {
		log.Fatal(err)
	}
	carry("left", left.Tick(now))
	if _, err := left.Search(now, "jazz train"); err != nil {
		log.Fatal(err)
	}
	carry("left", left.Tick(now))

	for event, ok := left.NextEvent(); ok; event, ok = left.NextEvent() {
		if found, ok := event.(filesearch.Found); ok {
			fmt.Println(found.Name, "is at", found.Holder)
		}
	}
	// Output:
	// left sends JOIN
	// right sends JOIN_ACK
	// left sends NEIGHBOURS
	// left sends SEARCH
	// right sends SEARCH_RESULT
	// Blue Train.flac is at right
}
