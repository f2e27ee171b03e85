package rmp

import (
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

const (
	// overflowBytes is how far beyond full a machine may fill a link.
	overflowBytes = 64 << 20
	// maxDeliveries bounds the messages handed up in one call.
	maxDeliveries = 4096
)

// Layer gives another machine reliable links over datagrams. It is a
// transport.Machine[[]byte].
//
// Notices go to the sending end only. A link that has been idle for 20 s ends
// with transport.ErrLinkClosed, which loses nothing. While the inner machine is
// Paused, its messages wait and their senders are slowed, but not timed out;
// classic ones are, once ReceiveMemoryBytes is used up.
type Layer struct {
	transport.Hooks
	inner transport.Machine[[]byte]
	node  *Node
}

// NewLayer puts inner on top of RMP.
func NewLayer(inner transport.Machine[[]byte], cfg Config) (*Layer, error) {
	node, err := New(cfg)
	if err != nil {
		return nil, err
	}
	node.layered = true
	return &Layer{Hooks: transport.HooksOf(inner), inner: inner, node: node}, nil
}

// Attach implements transport.Attacher.
func (l *Layer) Attach(info transport.LinkInfo) error {
	if err := l.node.Attach(info); err != nil {
		return err
	}
	return l.Hooks.Attach(transport.LinkInfo{MaxPayload: l.node.maxMessage, Reliable: true})
}

// Drained reports whether every message has its outcome. A program that is about
// to exit waits for that.
func (l *Layer) Drained() bool { return len(l.node.waiting) == 0 }

// Step implements transport.Machine.
func (l *Layer) Step(in transport.Inbound[[]byte]) []transport.Outbound[[]byte] {
	out := l.node.Step(in)
	l.passNotices(in.Now)
	l.deliver(in.Now)
	return out
}

// Tick implements transport.Machine.
func (l *Layer) Tick(now transport.Now) []transport.Outbound[[]byte] {
	l.deliver(now)
	if l.inner.Deadline() <= now.Mono {
		l.send(now, l.inner.Tick(now))
	}
	out := l.node.Tick(now)
	l.passNotices(now)
	return out
}

// Deadline implements transport.Machine.
func (l *Layer) Deadline() transport.Time {
	if l.node.mail.runs.Len() > 0 && !l.Hooks.Paused() {
		return transport.Due
	}
	return min(l.node.Deadline(), l.inner.Deadline())
}

// Paused is always false: acknowledgements go on while the inner machine rests.
func (*Layer) Paused() bool { return false }

// LinkChanged ignores the links below, whose losses RMP repairs.
func (*Layer) LinkChanged(transport.Now, transport.LinkNotice) {}

// LinkCloses is always empty: the inner machine closes the layer's links, not
// those below.
func (*Layer) LinkCloses() []transport.Link { return nil }

// Dropped implements transport.DropCounter.
func (l *Layer) Dropped() uint64 { return l.node.dropped + l.Hooks.Dropped() }

// Describe implements transport.Describer. It names the inner messages first.
func (l *Layer) Describe(datagram []byte) string { return describe(datagram, l.Hooks.Describe) }

func (l *Layer) deliver(now transport.Now) {
	for i := 0; i < maxDeliveries && l.node.mail.runs.Len() > 0 && !l.Hooks.Paused(); i++ {
		msg, from, _ := l.node.Receive()
		l.send(now, l.inner.Step(transport.Inbound[[]byte]{Now: now, From: from, Msg: msg}))
	}
}

func (l *Layer) send(now transport.Now, out []transport.Outbound[[]byte]) {
	for _, m := range out {
		l.enqueue(now.Mono, m)
	}
	l.closeLinks(now.Mono)
	l.passNotices(now)
}

func (l *Layer) enqueue(now transport.Time, m transport.Outbound[[]byte]) {
	n := l.node
	// What follows a loss must not open a new link until the machine has heard.
	for i := range n.notices.Len() {
		if notice := n.notices.At(i); notice.Change == transport.LinkDown && notice.Peer == m.To {
			return
		}
	}
	p := n.peer(m.To)
	switch {
	case p == nil:
		l.refuse(m.To, fmt.Errorf("%w: already %d peers", transport.ErrOverflow, n.cfg.MaxPeers))
	case p.link != nil && p.link.closeBy != transport.Never:
	case len(m.Msg) > n.maxMessage:
		l.refuse(m.To, fmt.Errorf("message of %d bytes is %w: the limit is %d", len(m.Msg), transport.ErrTooLarge, n.maxMessage))
	case p.link != nil && p.link.unsent()-overflowBytes > n.cfg.QueueBytes:
		l.refuse(m.To, transport.ErrOverflow)
	default:
		if n.enqueue(now, p, m.Msg); !p.link.full && p.link.unsent() >= n.cfg.QueueBytes {
			p.link.full = true
			n.notify(p, transport.LinkFull, nil)
		}
	}
}

// refuse ends the link on which a message could not be sent.
func (l *Layer) refuse(to transport.Addr, cause error) {
	n := l.node
	if p := n.lookup(to); p != nil && p.link != nil {
		n.endLink(p, cause)
		return
	}
	n.lastLink++
	n.notices.Push(transport.LinkNotice{Link: transport.Link{Peer: to, ID: n.lastLink}, Change: transport.LinkDown, Err: cause})
}

func (l *Layer) closeLinks(now transport.Time) {
	n := l.node
	for _, c := range l.Hooks.LinkCloses() {
		if p := n.lookup(c.Peer); p != nil && p.link != nil && (c.ID == 0 || c.ID == p.link.id) {
			p.link.closeBy = min(p.link.closeBy, now.Add(n.cfg.Timeout))
			n.activate(p)
		}
	}
}

func (l *Layer) passNotices(now transport.Now) {
	for notice, ok := l.node.notices.Pop(); ok; notice, ok = l.node.notices.Pop() {
		// A machine that is due has its closes applied after what its Tick sends.
		if l.Hooks.LinkChanged(now, notice); l.inner.Deadline() > now.Mono {
			l.closeLinks(now.Mono)
		}
	}
}
