// Command rmp sends a large message and a stream of small ones, encrypted, and gets a reply.
package main

import (
	"bytes"
	"context"
	"strconv"

	"example.com/outside/internal/try"
	"github.com/stepnet/stepnet/rmp/rmpnet"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/secure/securenet"
)

func main() { try.Main(run) }

func run(ctx context.Context, _ string) {
	cfg := rmpnet.Config{Key: securenet.NewKey()}
	server, client := try.Get(rmpnet.Open(ctx, cfg)), try.Get(rmpnet.Open(ctx, cfg))
	to := try.Get(client.Resolve(ctx, server.Addr().String()))

	sent := [][]byte{bytes.Repeat([]byte("large"), 50_000)}
	for i := range 1000 {
		sent = append(sent, []byte(strconv.Itoa(i)))
	}
	for _, msg := range sent {
		try.Get(client.Enqueue(ctx, to, msg))
	}
	try.Do(client.Flush(ctx))
	for _, want := range sent {
		msg, from, err := server.Receive(ctx, nil)
		try.Do(err)
		try.Equal(msg, want)
		try.Equal(from, client.Addr())
	}

	try.Get(server.Send(ctx, client.Addr(), []byte("thanks")))
	try.Do(server.Close())
	reply, _, err := client.Receive(ctx, nil)
	try.Do(err)
	try.Equal(string(reply), "thanks")

	try.Do(client.Close())
	_, err = client.Send(ctx, to, nil)
	try.Is(err, transport.ErrClosed)
}
