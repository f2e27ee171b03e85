package udp_test

import (
	"context"
	"fmt"
	"log"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/udp"
)

func ExampleListen() {
	socket, err := udp.Listen(context.Background(), "127.0.0.1:0", udp.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer socket.Close()

	if err := socket.Send([]transport.Outbound[[]byte]{{To: socket.Addr(), Msg: []byte("a note to self")}}); err != nil {
		log.Fatal(err)
	}
	batch, err := socket.Receive()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", batch[0].Data)
	// Output: a note to self
}
