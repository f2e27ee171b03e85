package main

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/udp"
)

const (
	relayLoss  = 0.05
	relayDelay = 10 * time.Millisecond
	// relayBatches is far more than the delay can hold, so only chance loses.
	relayBatches = 1 << 16
)

// relay is a lossy, slow link between one client and one server.
type relay struct {
	socket *udp.Transport
	line   chan *delayed
	spare  sync.Pool
}

type delayed struct {
	due     time.Time
	bytes   []byte
	packets []transport.Outbound[[]byte]
}

// onLossyRelay is loopback, with a route through a new relay.
func onLossyRelay(s *session) (path, error) {
	socket, err := udp.Listen(s, loopback, udp.Config{})
	if err != nil {
		return path{}, err
	}
	s.onClose(socket.Close)
	r := &relay{socket: socket, line: make(chan *delayed, relayBatches)}
	r.spare.New = func() any { return new(delayed) }
	return path{localhost, localhost, func(server string) string {
		go r.take(transport.Addr(server))
		go r.give()
		return socket.Addr().String()
	}}, nil
}

func (r *relay) take(server transport.Addr) {
	defer close(r.line)
	var client transport.Addr
	for {
		batch, err := r.socket.Receive()
		if err != nil {
			return
		}
		d := r.spare.Get().(*delayed)
		d.due, d.bytes, d.packets = time.Now().Add(relayDelay), d.bytes[:0], d.packets[:0]
		for _, p := range batch {
			to := client
			if p.From != server {
				client, to = p.From, server
			}
			if start := len(d.bytes); rand.Float64() >= relayLoss {
				d.bytes = append(d.bytes, p.Data...)
				d.packets = append(d.packets, transport.Outbound[[]byte]{To: to, Msg: d.bytes[start:]})
			}
		}
		r.line <- d
	}
}

func (r *relay) give() {
	for d := range r.line {
		time.Sleep(time.Until(d.due))
		_ = r.socket.Send(d.packets) // a failure is more loss
		r.spare.Put(d)
	}
}
