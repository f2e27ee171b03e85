package transporttest

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// patience only guards against a hang: no check depends on speed.
const patience = time.Minute

// node is a transport under test. It uses it as a host would, and checks all
// that it receives against the rules of links.
type node struct {
	transport.Transport
	links   transport.LinkTransport // nil for plain datagrams
	suite   *suite
	pending []transport.Packet
	last    map[transport.Addr]transport.LinkNotice
}

func (s *suite) open() *node { return s.adopt(s.cfg.Open(s.T)) }

func (s *suite) adopt(tr transport.Transport) *node {
	n := &node{Transport: tr, suite: s, last: make(map[transport.Addr]transport.LinkNotice)}
	n.links, _ = tr.(transport.LinkTransport)
	s.Cleanup(func() { _ = await(s, "Close", later(tr.Close)) }) // it may be a second Close
	return n
}

func later[T any](f func() T) <-chan T {
	result := make(chan T, 1)
	go func() { result <- f() }()
	return result
}

func await[T any](s *suite, what string, result <-chan T) T {
	s.Helper()
	select {
	case v := <-result:
		return v
	case <-time.After(patience):
		s.Fatalf("waited %v for %s", patience, what)
		panic("unreachable")
	}
}

func (n *node) close() {
	n.suite.Helper()
	if err := await(n.suite, "Close", later(n.Close)); err != nil {
		n.suite.Errorf("Close: %v", err)
	}
}

func (n *node) send(to *node, msgs ...[]byte) {
	n.suite.Helper()
	batch := make([]transport.Outbound[[]byte], len(msgs))
	for i, msg := range msgs {
		batch[i] = transport.Outbound[[]byte]{To: to.Addr(), Msg: msg}
	}
	sent := later(func() error { return n.Send(batch) })
	if err := await(n.suite, "Send, which must not wait for a peer", sent); err != nil {
		n.suite.Fatalf("Send: %v", err)
	}
	clear(batch)
}

type received struct {
	batch []transport.Packet
	err   error
}

func (n *node) receiveLater() <-chan received {
	return later(func() received {
		batch, err := n.Receive()
		return received{batch, err}
	})
}

// next returns the next packet, whose bytes last until the call after.
func (n *node) next() transport.Packet {
	s := n.suite
	if len(n.pending) == 0 {
		r := await(s, "a packet at "+n.Addr().String(), n.receiveLater())
		if r.err != nil || len(r.batch) == 0 {
			s.Fatalf("Receive returned %d packets and the error %v", len(r.batch), r.err)
		}
		n.pending = r.batch
	}
	p := n.pending[0]
	n.pending = n.pending[1:]
	if p.Notice != nil {
		n.checkNotice(p.From, *p.Notice)
	} else if s.info.Connected && n.last[p.From].Change != transport.LinkUp {
		s.Fatalf("a message from %q came outside LinkUp and LinkDown", p.From)
	}
	return p
}

func (n *node) checkNotice(from transport.Addr, notice transport.LinkNotice) {
	s, last := n.suite, n.last[from]
	switch {
	case n.links == nil:
		s.Fatalf("a transport without links reported %+v", notice)
	case notice.Peer != from || notice.ID == 0 || notice.Change == transport.LinkFull:
		s.Fatalf("the notice %+v, from %q, is malformed", notice, from)
	case (notice.Err != nil) != (notice.Change == transport.LinkDown):
		s.Fatalf("the notice %+v must have a cause if, and only if, it is a LinkDown", notice)
	case last.Change == transport.LinkUp && (notice.ID != last.ID || notice.Change == transport.LinkUp),
		last.Change == transport.LinkDown && notice.ID <= last.ID:
		s.Fatalf("the notice %+v cannot follow %+v", notice, last)
	}
	if notice.Change != transport.LinkReady {
		n.last[from] = notice
	}
}

func (n *node) nextMessage() transport.Packet {
	for {
		p := n.next()
		if p.Notice == nil {
			return p
		}
		if p.Notice.Change == transport.LinkDown {
			n.links.ForgetLink(p.Notice.Link)
		}
	}
}

// expect receives msgs from a peer: in order, if links are reliable.
func (n *node) expect(from *node, msgs ...[]byte) {
	s := n.suite
	s.Helper()
	for msgs = slices.Clone(msgs); len(msgs) > 0; {
		p := n.nextMessage()
		if p.From != from.Addr() {
			s.Fatalf("a packet from %q came as from %q", from.Addr(), p.From)
		}
		i := slices.IndexFunc(msgs, func(msg []byte) bool { return bytes.Equal(msg, p.Data) })
		if i < 0 || (i > 0 && s.info.Reliable) {
			s.Fatalf("got %.20q (%d bytes), want %.20q (%d bytes)", p.Data, len(p.Data), msgs[0], len(msgs[0]))
		}
		msgs[i] = msgs[0]
		msgs = msgs[1:]
	}
}

// expectNotice skips only the notices that may come unasked. It does not forget
// the link.
func (n *node) expectNotice(peer *node, change transport.LinkChange, cause error) transport.Link {
	s := n.suite
	s.Helper()
	for {
		switch p := n.next(); {
		case p.Notice == nil:
			s.Fatalf("got the message %.20q, want link %v", p.Data, change)
		case p.From == peer.Addr() && p.Notice.Change == change:
			if cause != nil && !errors.Is(p.Notice.Err, cause) {
				s.Fatalf("the link ended with %q, want %q", p.Notice.Err, cause)
			}
			return p.Notice.Link
		case p.Notice.Change == transport.LinkDown:
			s.Fatalf("got %+v, want link %v", *p.Notice, change)
		}
	}
}
