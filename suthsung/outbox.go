package suthsung

import (
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/channel"
	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/transport"
)

// outbox holds frames until the next Step or Tick returns. They share one queue
// because a channel's frames must leave in the order in which they were sealed.
type outbox struct {
	frames []transport.Outbound[Message]
	closes []transport.Link
	sealed []byte
	plain  []byte
}

func (o *outbox) discard(addr transport.Addr) {
	o.frames = slices.DeleteFunc(o.frames, func(f transport.Outbound[Message]) bool { return f.To == addr })
	o.closes = slices.DeleteFunc(o.closes, func(l transport.Link) bool { return l.Peer == addr })
}

func (n *Node) flush() []transport.Outbound[Message] {
	o := &n.outbox
	frames := o.frames
	o.frames, o.sealed = o.frames[:0], o.sealed[:0]
	return frames
}

func (n *Node) emit(to transport.Addr, m Message) {
	n.outbox.frames = append(n.outbox.frames, transport.Outbound[Message]{To: to, Msg: m})
	n.wakeBy(transport.Due)
}

// turnAway answers a HELLO in the same way whether the room is unknown or the
// caller lacks its key.
func (n *Node) turnAway(addr transport.Addr, room channel.Tag) {
	n.dropped++
	n.emit(addr, Message{frame: channel.Frame{Kind: channel.Close, Room: room}})
}

func (p *peer) sendFrame(kind channel.FrameKind, data []byte) {
	p.node.emit(p.addr, Message{frame: channel.Frame{Kind: kind, Room: p.room.tag, Data: data}})
}

// send seals a message.
func (p *peer) send(m message.Message) {
	if p.gone {
		return
	}
	o := &p.node.outbox
	o.plain = m.Append(o.plain[:0])
	for rest := o.plain; len(rest) > 0; {
		// If sealed grows, earlier frames keep the old array, which stays intact.
		start := len(o.sealed)
		sealed, left, err := p.channel.Seal(o.sealed, rest)
		if err != nil {
			p.drop(err)
			return
		}
		o.sealed, rest = sealed, left
		out := Message{frame: channel.Frame{Kind: channel.Fragment, Room: p.room.tag, Data: sealed[start:]}}
		if len(rest) == 0 {
			out.frame.Kind, out.plain = channel.Sealed, &m
		}
		p.node.emit(p.addr, out)
	}
}
