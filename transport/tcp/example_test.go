package tcp_test

import (
	"context"
	"fmt"
	"log"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/tcp"
)

func ExampleListen() {
	ctx := context.Background()
	client, err := tcp.Listen(ctx, "127.0.0.1:0", tcp.Config{})
	if err != nil {
		log.Fatal(err)
	}
	server, err := tcp.Listen(ctx, "127.0.0.1:0", tcp.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer server.Close()

	if err := client.Send([]transport.Outbound[[]byte]{{To: server.Addr(), Msg: []byte("hello")}}); err != nil {
		log.Fatal(err)
	}
	_ = client.Close() // delivers what is queued first
	for {
		batch, err := server.Receive()
		if err != nil {
			log.Fatal(err)
		}
		for _, p := range batch {
			if p.Notice == nil {
				fmt.Printf("%s, from the client's own address: %t\n", p.Data, p.From == client.Addr())
			} else if p.Notice.Change == transport.LinkDown {
				fmt.Println(p.Notice.Err)
				server.ForgetLink(p.Notice.Link) // a host does this for its machine
				return
			}
		}
	}
	// Output:
	// hello, from the client's own address: true
	// tcp: link closed
}
