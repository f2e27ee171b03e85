package rmp

import (
	"cmp"
	"fmt"
	"io"

	"github.com/stepnet/stepnet/transport"
)

var errFull = fmt.Errorf("rmp: %w", transport.ErrFull)

// Node sends and receives messages. It is a transport.Machine[[]byte].
type Node struct {
	env   env
	peers peerTable

	// The sending half.
	links   linkTable
	reports reports

	// The receiving half.
	sessions sessionTable
	classic  classicReceiver
	pool     receivePool
}

// New returns a node with no peers.
func New(cfg Config) (*Node, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	n := &Node{
		env:  env{cfg: cfg},
		pool: receivePool{limit: cfg.ReceiveMemoryBytes},
	}
	n.peers = newPeerTable(&n.env)
	n.links = newLinkTable(&n.env, &n.peers, &n.reports)
	n.sessions = newSessionTable(&n.env, &n.peers, &n.pool, &n.links)
	n.classic = classicReceiver{env: &n.env, pool: &n.pool}
	return n, n.Attach(transport.LinkInfo{MaxPayload: classicHeader + MaxClassicMessageBytes})
}

// Attach implements transport.Attacher. It fits datagrams to the layers below.
func (n *Node) Attach(info transport.LinkInfo) error {
	if err := info.Require(transport.LinkInfo{MaxPayload: minDatagram}); err != nil {
		return fmt.Errorf("rmp: %w", err)
	}
	cfg := &n.env.cfg
	n.env.sizes = newDatagramSizes(cfg.DatagramBytes, info)

	// The bitmap of a whole window must fit one SACK.
	bitmapBits := 8 * (n.env.sizes.base - 1 - sackHeader)
	n.env.windowBytes = min(cfg.ReceiveWindowBytes, bitmapBits*MaxDatagramBytes)

	n.env.maxMessageBytes = MaxMessageBytes
	if cfg.Classic {
		n.env.maxMessageBytes = min(MaxClassicMessageBytes, info.MaxPayload-classicHeader)
	}
	return nil
}

// MaxMessageBytes returns the longest message that this node sends whole.
func (n *Node) MaxMessageBytes() int { return n.env.maxMessageBytes }

// Send queues a copy of msg. An [Event] reports its outcome.
//
// A message over MaxMessageBytes is refused, except in the classic dialect: there it
// is cut to that length and sent, and the id comes with an error that matches
// io.ErrShortWrite. At any other limit the error matches transport.ErrFull.
func (n *Node) Send(now transport.Now, to transport.Addr, msg []byte) (transport.ID, error) {
	var short error
	limit := n.env.maxMessageBytes
	switch {
	case n.env.closed:
		return 0, fmt.Errorf("rmp: %w", transport.ErrClosed)
	case len(msg) > limit && !n.env.cfg.Classic:
		return 0, fmt.Errorf("rmp: message of %d bytes is %w: the limit is %d", len(msg), transport.ErrTooLarge, limit)
	case len(msg) > limit:
		short = fmt.Errorf("rmp: message of %d bytes was cut to %d: %w", len(msg), limit, io.ErrShortWrite)
		msg = msg[:limit]
	}
	p := n.peers.ensure(to)
	if p == nil || n.reports.full() || p.unsent() >= n.env.cfg.QueueBytes {
		return 0, errFull
	}
	n.links.endIfIdle(now.Mono, p)
	id := n.links.enqueue(now.Mono, p, msg)
	return id, short
}

// Flush asks a peer to acknowledge what is queued for it without the usual
// short delay. It returns the id of the last unconfirmed message, or zero.
func (n *Node) Flush(_ transport.Now, to transport.Addr) transport.ID {
	p := n.peers.lookup(to)
	if p == nil || p.unconfirmed() == 0 {
		return 0
	}
	p.link.outbox.markUrgent()
	n.peers.activate(p)
	return p.link.outbox.newestID()
}

// Unconfirmed counts the messages to a peer that have no outcome yet.
func (n *Node) Unconfirmed(to transport.Addr) int {
	if p := n.peers.lookup(to); p != nil {
		return p.unconfirmed()
	}
	return 0
}

// Waiting lists the peers that have unconfirmed messages.
func (n *Node) Waiting() []transport.Addr {
	addrs := make([]transport.Addr, len(n.links.waiting))
	for i, p := range n.links.waiting {
		addrs[i] = p.addr
	}
	return addrs
}

// Receive returns the oldest unread message, if there is one. Its bytes last
// until the next call on the node.
func (n *Node) Receive() (msg []byte, from transport.Addr, ok bool) {
	box, msg := n.pool.take()
	if box == nil {
		return nil, "", false
	}
	if r := box.receiver; r != nil && r.windowOpened() {
		n.sessions.sackNow(r)
	}
	return msg, box.from, true
}

// NextEvent implements transport.EventSource.
func (n *Node) NextEvent() (Event, bool) { return n.reports.events.Pop() }

// Close stops the node from taking new messages, from the application or from
// peers. It goes on sending those it has, and Receive returns those it has
// acknowledged.
func (n *Node) Close(now transport.Now) {
	n.env.closed = true
	for p := range n.peers.timers.Owners() {
		n.Flush(now, p.addr)
		if p.receiver != nil {
			n.sessions.sendFinalSacks(now.Mono, p.receiver)
		}
	}
}

// Step implements transport.Machine.
func (n *Node) Step(in transport.Inbound[[]byte]) []transport.Outbound[[]byte] {
	n.env.out.reset()
	var p packet
	result := dropMalformed
	if p.parse(in.Msg) {
		result = n.dispatch(in.Now.Mono, in.From, &p)
	}
	n.env.counts.packets[result]++
	return n.env.out.datagrams
}

// dispatch gives a packet to the part that it concerns.
func (n *Node) dispatch(now transport.Time, from transport.Addr, p *packet) verdict {
	switch p.kind {
	case kindSegment:
		// A piggybacked SACK belongs to the session of the other direction, so it
		// counts whatever becomes of the segment.
		if p.flags&flagSack != 0 {
			n.links.onSack(now, from, &p.sack)
		}
		return n.sessions.onSegment(now, from, p)
	case kindSack:
		return n.links.onSack(now, from, &p.sack)
	case kindHello:
		return n.sessions.onHello(now, from, p)
	case kindWelcome:
		return n.links.onWelcome(now, p)
	case kindReset:
		return n.links.onReset(p)
	case kindPiece:
		return n.sessions.onPiece(now, from, p)
	case kindMTUProbe:
		return n.sessions.onMTUProbe(from, p)
	case kindMTUAck:
		return n.links.onMTUAck(p)
	case kindData:
		return n.classic.onData(now, from, p)
	case kindAck:
		n.links.onAck(now, from, p)
	case kindSynAck:
		n.classic.onSynAck(from, p)
	}
	return accepted
}

// Tick implements transport.Machine.
func (n *Node) Tick(now transport.Now) []transport.Outbound[[]byte] {
	n.env.out.reset()
	n.env.unixNano = cmp.Or(now.UnixNano, int64(now.Mono))
	n.peers.activateDue(now.Mono)
	n.classic.tick(now.Mono)
	// A peer with more to do goes to the back of the queue and waits for the next
	// Tick, so the peers take turns.
	for range n.peers.active.Len() {
		if n.env.out.full() {
			break
		}
		p := n.peers.popActive()
		next := n.tickPeer(now.Mono, p)
		n.peers.reschedule(now.Mono, p, next)
	}
	return n.env.out.datagrams
}

// tickPeer does what is due in both directions, and returns when more will be. The
// link goes first, because one of its segments may carry the receiver's SACK.
func (n *Node) tickPeer(now transport.Time, p *peer) transport.Time {
	next := transport.Never
	if p.link != nil {
		next = n.links.tick(now, p)
	}
	if p.receiver != nil {
		next = min(next, n.sessions.tick(now, p.receiver))
	}
	return next
}

// Deadline implements transport.Machine.
func (n *Node) Deadline() transport.Time {
	if n.peers.active.Len() > 0 {
		return transport.Due
	}
	return min(n.peers.timers.Deadline(), n.classic.deadline())
}
