// Package courier is the protocol of docs/your-own-protocol.md, with its bug.
package courier

import (
	"strconv"
	"strings"
	"time"

	"github.com/stepnet/stepnet/transport"
)

type packets = []transport.Outbound[[]byte]

// Courier delivers texts to its Peer, once each and in order.
type Courier struct {
	Peer     transport.Addr
	Received []string
	queue    []string // the first is in flight
	acked    int
	retryAt  transport.Time
}

// Only one text is in flight, so one bit tells it from the one before.
func label(n int) string { return "seq=" + strconv.Itoa(n%2) }

func (c *Courier) Send(text string) { c.queue = append(c.queue, text) }

func (c *Courier) Step(in transport.Inbound[[]byte]) packets {
	kind, rest, _ := strings.Cut(string(in.Msg), " ")
	seq, text, _ := strings.Cut(rest, " ")
	if kind == "DATA" {
		if seq == label(len(c.Received)) {
			c.Received = append(c.Received, text)
		}
		return packets{{To: in.From, Msg: []byte("ACK " + seq)}}
	}
	if kind == "ACK" && seq == label(c.acked) && len(c.queue) > 0 {
		c.queue, c.acked, c.retryAt = c.queue[1:], c.acked+1, transport.Due
	}
	return nil
}

func (c *Courier) Tick(now transport.Now) packets {
	if now.Mono < c.Deadline() {
		return nil
	}
	c.retryAt = now.Mono.Add(100 * time.Millisecond)
	return packets{{To: c.Peer, Msg: []byte("DATA " + label(c.acked) + " " + c.queue[0])}}
}

func (c *Courier) Deadline() transport.Time {
	if len(c.queue) == 0 {
		return transport.Never
	}
	return c.retryAt
}

// Describe names a packet in traces.
func (c *Courier) Describe(packet []byte) string { return string(packet) }
