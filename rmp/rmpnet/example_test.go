package rmpnet_test

import (
	"context"
	"fmt"
	"log"

	"github.com/stepnet/stepnet/rmp/rmpnet"
)

func Example() {
	ctx := context.Background()
	server, err := rmpnet.Open(ctx, rmpnet.Config{Listen: "127.0.0.1:0"})
	if err != nil {
		log.Fatal(err)
	}
	defer server.Close()
	client, err := rmpnet.Open(ctx, rmpnet.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	// Send returns once the server has acknowledged the message.
	if _, err := client.Send(ctx, server.Addr(), []byte("hello")); err != nil {
		log.Fatal(err)
	}
	msg, _, err := server.Receive(ctx, nil)
	fmt.Println(string(msg), err)
	// Output: hello <nil>
}

func ExampleConn_Enqueue() {
	ctx := context.Background()
	conn, err := rmpnet.Open(ctx, rmpnet.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	to, err := conn.Resolve(ctx, conn.Addr().String())
	if err != nil {
		log.Fatal(err)
	}

	for i := range 1000 {
		if _, err := conn.Enqueue(ctx, to, fmt.Append(nil, "message ", i)); err != nil {
			log.Fatal(err)
		}
	}
	fmt.Println("unconfirmed:", conn.Flush(ctx))
	// Output: unconfirmed: <nil>
}
