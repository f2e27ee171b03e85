package peerjs_test

import (
	"context"
	"fmt"
	"log"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/peerjs"
)

// This needs a server: npx peer --host 127.0.0.1 --port 9000.
func ExampleListen() {
	ctx := context.Background()
	node, err := peerjs.Listen(ctx, "left", peerjs.Config{Server: "ws://127.0.0.1:9000"})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()

	if err := node.Register(ctx, "left-for-right"); err != nil {
		log.Fatal(err)
	}
	err = node.Send([]transport.Outbound[[]byte]{
		{To: "right", Msg: []byte("from the main id")},
		{To: peerjs.Via("right", "left-for-right"), Msg: []byte("from the other")},
	})
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleVia() {
	fmt.Println(peerjs.Via("right", "left-for-right"))
	// Output: right@left-for-right
}
