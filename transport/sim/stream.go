package sim

import (
	"maps"
	"slices"
	"time"

	"github.com/stepnet/stepnet/internal/fifo"
	"github.com/stepnet/stepnet/transport"
)

const (
	// StreamTimeout is how long a connection can make no headway, or its other
	// end be dead without a word, before it breaks.
	StreamTimeout = 10 * time.Second
	streamRetry   = 50 * time.Millisecond
	// streamOverflow is how far beyond full a connection may get.
	streamOverflow = 64 << 20
)

// ending is how a node's connections end when it stops.
type ending uint8

const (
	endOrderly ending = iota // after what was sent
	endReset                 // at once, as when a process is killed
	endSilent                // unannounced, as when the power fails
)

// stream is one end of a connection, and the frames on their way from it.
type stream struct {
	node   *Node
	link   transport.Link
	remote *stream // nil until the connection is open

	frames    fifo.Queue[frame]
	bytes     int
	lastAt    time.Duration
	moving    bool // an event will advance the head
	stalledAt time.Duration
	full      bool
	ended     bool // for its node, which sends and hears no more
}

type frameKind uint8

const (
	frameOpen frameKind = iota
	frameData
	frameClose
)

type frame struct {
	kind    frameKind
	at      time.Duration
	message *event
	trap    *Trap
}

// sendOnStream returns the stream if this message has made it full.
func (n *Node) sendOnStream(e *event) *stream {
	w := n.world
	e.node = w.byAddr[e.to]
	w.traceMessage(e, n)
	s := n.streams[e.to]
	if s == nil {
		s = n.newStream(e.to)
		s.push(frame{kind: frameOpen})
	}
	if s.bytes > w.network.StreamBuffer+streamOverflow {
		s.reset(transport.ErrOverflow)
	}
	if s.ended {
		w.lose(e, "link down")
		return nil
	}
	s.bytes += len(e.data)
	s.push(frame{kind: frameData, message: e, trap: w.trapFrame(n, e)})
	if s.full || s.bytes <= w.network.StreamBuffer {
		return nil
	}
	s.full = true
	return s
}

func (n *Node) newStream(peer transport.Addr) *stream {
	n.world.lastLink++
	s := &stream{node: n, link: transport.Link{Peer: peer, ID: n.world.lastLink}, stalledAt: never}
	if n.streams == nil {
		n.streams = make(map[transport.Addr]*stream)
	}
	n.streams[peer] = s
	return s
}

func (s *stream) push(f frame) {
	w := s.node.world
	delay := w.network.Latency
	if p := s.node.pathTo(s.link.Peer); p != nil {
		_, l := p.nextPacket()
		delay += l.jitter(&w.network)
		if f.message != nil {
			queued, _ := w.bottleneck(p.to, len(f.message.data), false)
			delay += queued
		}
	}
	s.lastAt = max(s.lastAt, w.now+delay)
	f.at = s.lastAt
	s.frames.Push(f)
	s.move(0)
}

// move schedules the arrival of the first frame, no sooner than after delay.
func (s *stream) move(delay time.Duration) {
	if s.moving || s.frames.Len() == 0 {
		return
	}
	w := s.node.world
	s.moving = true
	e := w.queue.alloc(kindStream)
	e.stream = s
	w.queue.push(max(s.frames.At(0).at, w.now+delay), e)
}

// advance delivers the first frame, if it can.
func (s *stream) advance() {
	if s.moving = false; s.frames.Len() == 0 {
		return
	}
	w, f := s.node.world, *s.frames.At(0)
	peer := w.byAddr[s.link.Peer]
	switch {
	case f.trap != nil && f.trap.verdict == verdictDrop:
		s.reset(transport.ErrLinkReset)
	case f.trap != nil && f.trap.holds(s):
	case peer != nil && s.blocked(peer, f):
		if s.stalledAt = min(s.stalledAt, w.now); w.now-s.stalledAt >= StreamTimeout {
			s.reset(transport.ErrUnreachable)
		}
		s.move(streamRetry)
	case f.kind == frameOpen && (peer == nil || !peer.Up() || peer == s.node):
		s.reset(transport.ErrUnreachable)
	case s.remote != nil && s.remote.ended:
		// The other end has gone. If it left in good order, its last frames and
		// the news of that are still on their way here.
		if s.discard(); s.remote.frames.Len() == 0 {
			s.end(transport.ErrLinkReset)
		}
	default:
		s.stalledAt = never
		s.frames.Pop()
		s.move(0)
		s.deliver(peer, f)
	}
}

func (s *stream) blocked(peer *Node, f frame) bool {
	w := s.node.world
	// A connection needs both directions, for its acknowledgements.
	if !w.Reachable(s.node.index, peer.index) || !w.Reachable(peer.index, s.node.index) {
		return true
	}
	return peer.Up() && (peer.Paused() || peer.inbox.Len() > 0 || (f.kind == frameData && peer.hooks.Paused()))
}

func (s *stream) deliver(peer *Node, f frame) {
	w := s.node.world
	switch f.kind {
	case frameOpen:
		s.open(peer)
	case frameClose:
		s.remote.discard()
		s.remote.end(transport.ErrLinkClosed)
	case frameData:
		if s.bytes -= len(f.message.data); s.full && s.bytes <= w.network.StreamBuffer/2 {
			s.full = false
			s.notify(transport.LinkReady)
		}
		if w.traceArrival(f.message); peer.Up() {
			peer.input(f.message)
		}
	}
}

func (s *stream) open(peer *Node) {
	if s.remote != nil {
		return // both dialled, and the other got through first
	}
	r := peer.streams[s.node.addr]
	if r != nil && (r.remote != nil || r.ended) {
		// The peer still has an older link, which must end for it first.
		r.discard()
		r.ended = true
		r.tell(transport.LinkDown, transport.ErrLinkReset)
		r = nil
	}
	if r == nil {
		r = peer.newStream(s.node.addr)
	}
	s.remote, r.remote = r, s
	r.tell(transport.LinkUp, nil)
	peer.batch()
	s.notify(transport.LinkUp)
}

func (s *stream) notify(change transport.LinkChange) {
	if !s.ended {
		s.node.inputFunc(func() { s.tell(change, nil) })
	}
}

// tell gives the node a notice, unless it has already heard of the link's end.
func (s *stream) tell(change transport.LinkChange, cause error) {
	n := s.node
	if n.streams[s.link.Peer] != s {
		return
	}
	if change == transport.LinkDown {
		// What the machine has said so far was meant for this link.
		for _, link := range n.hooks.LinkCloses() {
			n.closeLink(link)
		}
		n.held = slices.DeleteFunc(n.held, func(e *event) bool { return e.to == s.link.Peer })
		delete(n.streams, s.link.Peer)
	}
	n.world.traceLink(s, change, cause)
	n.remember(mix(uint64(change), uint64(s.link.ID)))
	n.hooks.LinkChanged(n.Now(), transport.LinkNotice{Link: s.link, Change: change, Err: cause})
}

// end takes the stream from its node, which hears of that shortly.
func (s *stream) end(cause error) {
	if s.ended {
		return
	}
	s.ended = true
	n := s.node
	n.world.schedule(kindInput, n.world.now, func() {
		n.inputFunc(func() { s.tell(transport.LinkDown, cause) })
	}).node = n
}

func (s *stream) discard() {
	for f, ok := s.frames.Pop(); ok; f, ok = s.frames.Pop() {
		if f.message != nil {
			s.node.world.lose(f.message, "link down")
		}
	}
	s.bytes = 0
}

// reset breaks the connection. Each end finds out in its own time.
func (s *stream) reset(cause error) {
	s.discard()
	s.end(cause)
	if r := s.remote; r != nil {
		r.discard()
		r.endAfter(s.node.luck.upTo(4 * s.node.world.network.Latency))
	}
}

func (s *stream) endAfter(d time.Duration) {
	kind, w := kindInput, s.node.world
	if d >= StreamTimeout {
		kind = kindTimer
	}
	w.schedule(kind, w.now+d, func() {
		s.discard()
		s.end(transport.ErrLinkReset)
	}).node = s.node
}

func (n *Node) breakLink(peer *Node) {
	if s := n.streams[peer.addr]; s != nil {
		s.reset(transport.ErrLinkReset)
	}
}

func (n *Node) closeLink(link transport.Link) {
	if s := n.streams[link.Peer]; s != nil && !s.ended && (link.ID == 0 || link.ID == s.link.ID) {
		s.push(frame{kind: frameClose})
		s.end(transport.ErrLinkClosed)
	}
}

func (n *Node) endStreams(how ending) {
	for _, peer := range slices.Sorted(maps.Keys(n.streams)) {
		s := n.streams[peer]
		if s.ended {
			continue
		}
		s.ended = true
		if how == endOrderly {
			s.push(frame{kind: frameClose})
			continue
		}
		// Some of what was sent has already left the computer.
		left := s.frames
		s.frames = fifo.Queue[frame]{}
		for i := range n.luck.intN(left.Len() + 1) {
			s.frames.Push(*left.At(i))
		}
		if s.remote == nil {
			s.discard()
		} else if how == endSilent {
			s.remote.endAfter(StreamTimeout)
		} else {
			s.remote.endAfter(max(s.lastAt-n.world.now, 0) + n.world.network.Latency)
		}
	}
	n.streams = nil
}
