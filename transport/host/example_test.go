package host_test

import (
	"context"
	"fmt"
	"log"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/host"
	"github.com/stepnet/stepnet/transport/udp"
)

// courier sends what it is told to, and reports what it receives.
type courier struct {
	queue    []transport.Outbound[[]byte]
	received []string
}

func (c *courier) Send(to transport.Addr, text string) {
	c.queue = append(c.queue, transport.Outbound[[]byte]{To: to, Msg: []byte(text)})
}

func (c *courier) Step(in transport.Inbound[[]byte]) []transport.Outbound[[]byte] {
	c.received = append(c.received, string(in.Msg))
	return nil
}

func (c *courier) Tick(transport.Now) (out []transport.Outbound[[]byte]) {
	out, c.queue = c.queue, nil
	return out
}

func (c *courier) Deadline() transport.Time {
	if len(c.queue) > 0 {
		return transport.Due
	}
	return transport.Never
}

func (c *courier) NextEvent() (text string, ok bool) {
	if ok = len(c.received) > 0; ok {
		text, c.received = c.received[0], c.received[1:]
	}
	return text, ok
}

func (c *courier) Paused() bool { return len(c.received) >= 4 }

func Example() {
	ctx := context.Background()
	socket, err := udp.Listen(ctx, "127.0.0.1:0", udp.Config{})
	if err != nil {
		log.Fatal(err)
	}
	machine := &courier{}
	h, err := host.Start(machine, host.Config{Transport: socket})
	if err != nil {
		log.Fatal(err)
	}
	defer h.Close()
	events := host.NewMailbox(h, machine, host.MailboxConfig[string]{})

	err = h.Do(ctx, func(transport.Now) error {
		machine.Send(h.Addr(), "a note to self")
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(events.Next(ctx))
	// Output: a note to self <nil>
}
