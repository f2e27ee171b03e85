package stream

import (
	"errors"
	"slices"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/internal/pure/timer"
	"github.com/stepnet/stepnet/transport"
)

// maxFrameBytes allows for every field of a frame at its longest.
const maxFrameBytes = maxDataBytes + 128

// Node is all the streams of one socket. It is a transport.Machine[Frame].
type Node struct {
	cfg   Config
	links transport.Links
	// beyondFull counts what claimRoom has allowed since each link became full.
	beyondFull map[transport.Addr]int

	// byPeer holds the streams that have not ended, and count says how many they are.
	byPeer map[transport.Addr][]*Stream
	count  int

	listening bool
	// halfOpen counts the streams in stateAccepting. They share Config.Backlog with
	// those in ready, which wait for Accept.
	halfOpen int
	ready    fifo.Queue[*Stream]

	active  fifo.Queue[*Stream] // those that a Tick must visit
	timers  timer.Heap[*Stream] // holds every stream that has not ended
	changed fifo.Queue[*Stream] // the events

	out     []transport.Outbound[Frame]
	dropped uint64
	book    *transport.Notebook // may be nil
}

// New returns a node with no streams.
func New(cfg Config) *Node {
	return &Node{
		cfg:        cfg,
		beyondFull: make(map[transport.Addr]int),
		byPeer:     make(map[transport.Addr][]*Stream),
		listening:  cfg.Backlog > 0,
	}
}

// Attach implements transport.Attacher.
func (*Node) Attach(info transport.LinkInfo) error {
	return info.Require(transport.LinkInfo{Reliable: true, MaxPayload: maxFrameBytes})
}

// Dial begins a stream. An event follows when it has opened or failed.
func (n *Node) Dial(now transport.Now, to transport.Addr) (*Stream, error) {
	if !n.hasRoomFor(to) {
		return nil, transport.ErrFull
	}
	s := n.add(to, max(n.cfg.Rand.Uint64(), 1))
	s.becomeDialling(now.Mono)
	return s, nil
}

// CanAccept reports whether Accept has a stream to return.
func (n *Node) CanAccept() bool { return n.ready.Len() > 0 }

// Accept returns the oldest stream that a peer has opened, or nil. The stream may
// already have data, or have ended.
func (n *Node) Accept() *Stream {
	s, ok := n.ready.Pop()
	if ok {
		s.owned = true
	}
	return s
}

// StopListening refuses new streams, and resets those that Accept has not returned.
func (n *Node) StopListening() {
	n.listening = false
	n.ready = fifo.Queue[*Stream]{}
	for _, s := range slices.Collect(n.timers.Owners()) {
		if !s.owned {
			s.reset(ErrClosed)
		}
	}
}

// NextEvent implements transport.EventSource. An event is a stream, from Dial or
// Accept, that may have become readable or writable, or have opened or ended.
func (n *Node) NextEvent() (*Stream, bool) {
	s, ok := n.changed.Pop()
	if ok {
		s.changed = false
	}
	return s, ok
}

// Step implements transport.Machine.
func (n *Node) Step(in transport.Inbound[Frame]) []transport.Outbound[Frame] {
	if in.Msg.kind != kindOpen {
		for _, s := range n.byPeer[in.From] {
			s.waitForPeer(in.Now.Mono)
		}
	}
	s := n.lookup(in.From, in.Msg.stream)
	switch {
	case s != nil:
		s.onFrame(in.Now.Mono, in.Msg)
	case in.Msg.kind == kindOpen:
		n.onOpen(in.Now.Mono, in.From, in.Msg)
	case in.Msg.kind == kindReset:
		n.dropped++ // to answer it would start an endless exchange
	default:
		n.dropped++
		n.refuse(in.From, Frame{stream: in.Msg.stream, reason: reasonGone})
	}
	return n.takeOutput()
}

// onOpen begins a stream for a peer, or tells it why not.
func (n *Node) onOpen(now transport.Time, from transport.Addr, f Frame) {
	switch {
	case f.version != version:
		n.book.Add(transport.Note{Kind: noteRefused, Peer: from, Cause: errOtherVersion})
		n.refuse(from, Frame{stream: f.stream, reason: reasonVersion, version: version})
	case !n.listening:
		n.refuse(from, Frame{stream: f.stream, reason: reasonNotListening})
	case n.halfOpen+n.ready.Len() >= n.cfg.Backlog, !n.hasRoomFor(from):
		n.book.Add(transport.Note{Kind: noteRefused, Peer: from, Cause: errBusy})
		n.refuse(from, Frame{stream: f.stream, reason: reasonBusy})
	default:
		s := n.add(from, f.stream)
		s.out.edge = f.edge
		s.becomeAccepting(now)
	}
}

// refuse sends f as the RESET of a stream that this node does not have.
func (n *Node) refuse(to transport.Addr, f Frame) {
	if n.claimRoom(to) {
		f.kind = kindReset
		n.send(to, f)
	}
}

// claimRoom reports whether an OPEN, ACCEPT or RESET may be sent. A full link takes some,
// or a stream that keeps it full would starve them. It takes only so many, or a peer that
// sends without acknowledging could fill our memory.
func (n *Node) claimRoom(peer transport.Addr) bool {
	if !n.links.Full(peer) {
		return true
	}
	if n.beyondFull[peer] == maxBeyondFull {
		return false
	}
	n.beyondFull[peer]++
	return true
}

// LinkChanged implements transport.LinkWatcher.
func (n *Node) LinkChanged(_ transport.Now, notice transport.LinkNotice) {
	current := n.links.Update(notice)
	if !current {
		return
	}
	if !n.links.Full(notice.Peer) {
		delete(n.beyondFull, notice.Peer)
	}
	switch notice.Change {
	case transport.LinkReady:
		for _, s := range n.byPeer[notice.Peer] {
			s.activate()
		}
	case transport.LinkDown:
		// This machine closes no link, so a closed one was idle and has lost nothing.
		if errors.Is(notice.Err, transport.ErrLinkClosed) {
			return
		}
		for _, s := range slices.Clone(n.byPeer[notice.Peer]) {
			s.onLinkLost(notice.Err)
		}
	}
}

// Tick implements transport.Machine.
func (n *Node) Tick(now transport.Now) []transport.Outbound[Frame] {
	for n.count > 0 && n.timers.Deadline() <= now.Mono {
		s := n.timers.Earliest()
		n.timers.Set(&s.timer, transport.Never)
		s.activate()
	}
	for range min(n.active.Len(), maxVisits) {
		s, _ := n.active.Pop()
		s.active = false
		next := s.tick(now.Mono)
		if s.state != stateEnded {
			n.timers.WakeBy(&s.timer, next)
		}
	}
	return n.takeOutput()
}

// Deadline implements transport.Machine.
func (n *Node) Deadline() transport.Time {
	if n.active.Len() > 0 || len(n.out) > 0 {
		return transport.Due
	}
	return n.timers.Deadline()
}

func (n *Node) send(to transport.Addr, f Frame) {
	n.out = append(n.out, transport.Outbound[Frame]{To: to, Msg: f})
}

// takeOutput lends out the frames that were sent since it was last called.
func (n *Node) takeOutput() []transport.Outbound[Frame] {
	out := n.out
	n.out = out[:0]
	return out
}

func (n *Node) hasRoomFor(peer transport.Addr) bool {
	return n.count < n.cfg.MaxStreams && len(n.byPeer[peer]) < maxStreamsPerPeer
}

func (n *Node) lookup(peer transport.Addr, id uint64) *Stream {
	for _, s := range n.byPeer[peer] {
		if s.id == id {
			return s
		}
	}
	return nil
}

func (n *Node) add(peer transport.Addr, id uint64) *Stream {
	s := &Stream{node: n, peer: peer, id: id, in: receiveHalf{maxWindow: uint64(n.cfg.WindowBytes)}}
	n.byPeer[peer] = append(n.byPeer[peer], s)
	n.count++
	n.timers.Add(&s.timer, s)
	return s
}

func (n *Node) remove(s *Stream) {
	n.byPeer[s.peer] = slices.DeleteFunc(n.byPeer[s.peer], func(other *Stream) bool { return other == s })
	if len(n.byPeer[s.peer]) == 0 {
		delete(n.byPeer, s.peer)
	}
	n.count--
	n.timers.Remove(&s.timer)
}
