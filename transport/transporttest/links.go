package transporttest

import (
	"errors"
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// messages returns count messages of assorted sizes.
func (s *suite) messages(count int) [][]byte {
	msgs := make([][]byte, count)
	for i := range msgs {
		msgs[i] = message(i, min(i*i%701, s.info.MaxPayload))
	}
	return msgs
}

// linked returns two nodes, and the link from the first to the second.
func (s *suite) linked() (a, b *node, link transport.Link) {
	a, b = s.open(), s.open()
	a.send(b, message(0, minPayload))
	link = a.expectNotice(b, transport.LinkUp, nil)
	b.expect(a, message(0, minPayload))
	return a, b, link
}

func (s *suite) order() {
	a, b := s.open(), s.open()
	msgs := s.messages(2000)
	for i := 0; i < len(msgs); i += 50 {
		a.send(b, msgs[i:i+50]...)
	}
	b.expect(a, msgs[0])
	b.send(a, msgs...)
	b.expect(a, msgs[1:]...)
	a.expect(b, msgs...)
}

func (s *suite) unreachable() {
	a, gone := s.open(), s.open()
	gone.close()
	a.send(gone, message(1, minPayload))
	if p := a.next(); p.Notice == nil || p.Notice.Change != transport.LinkDown {
		s.Fatalf("got %+v, want a LinkDown and no LinkUp", p)
	}
	if err := a.last[gone.Addr()].Err; !errors.Is(err, transport.ErrUnreachable) {
		s.Errorf("the link ended with %q, want ErrUnreachable", err)
	}
}

func (s *suite) backpressure() {
	a, b, link := s.linked()
	size := min(s.info.MaxPayload, 32<<10)
	sent := 0
	for full := false; !full; sent++ {
		if sent*size > 64<<20 {
			s.Fatal("the link is not Full after 64 MiB that nobody has read")
		}
		a.send(b, message(sent, size))
		var id transport.LinkID
		if id, full = a.links.Full(b.Addr()); full && id != link.ID {
			s.Fatalf("Full names link %d, want %d", id, link.ID)
		}
	}
	// A full link loses nothing, and holds up no other.
	a.send(b, message(-1, minPayload))
	c := s.open()
	a.send(c, message(-2, minPayload))
	c.expect(a, message(-2, minPayload))
	if _, full := a.links.Full(c.Addr()); full {
		s.Error("a link with nothing queued is Full")
	}
	for i := range sent {
		b.expect(a, message(i, size))
	}
	b.expect(a, message(-1, minPayload))
	if ready := a.expectNotice(b, transport.LinkReady, nil); ready != link {
		s.Errorf("LinkReady names %+v, want %+v", ready, link)
	}
}

// overflow shows that memory is bounded: by the sender's limit, and because a
// receiver that is not being read takes in only so much.
func (s *suite) overflow() {
	a, b, _ := s.linked()
	msg := message(1, min(s.info.MaxPayload, 1<<20))
	batch := slices.Repeat([][]byte{msg}, 1<<20/len(msg))
	for sent := 0; sent < 256<<20; sent += len(batch) * len(msg) {
		a.send(b, batch...)
	}
	a.expectNotice(b, transport.LinkDown, transport.ErrOverflow)
}

func (s *suite) closeLink() {
	a, b, first := s.linked()
	msgs := s.messages(500)
	a.send(b, msgs...)
	a.links.CloseLink(transport.Link{Peer: b.Addr()})
	b.expect(a, msgs...)
	if down := a.expectNotice(b, transport.LinkDown, transport.ErrLinkClosed); down != first {
		s.Fatalf("LinkDown names %+v, want %+v", down, first)
	}
	a.links.ForgetLink(first)

	a.send(b, msgs[1])
	a.links.CloseLink(first) // too late to mean anything
	a.send(b, msgs[2])
	b.expect(a, msgs[1], msgs[2])
	a.expectNotice(b, transport.LinkUp, nil)
}

func (s *suite) forgetLink() {
	a, b, link := s.linked()
	a.links.CloseLink(link)
	a.send(b, []byte("after CloseLink"))
	a.expectNotice(b, transport.LinkDown, transport.ErrLinkClosed)
	a.send(b, []byte("after LinkDown"))
	a.links.ForgetLink(link)
	a.send(b, []byte("after ForgetLink"))
	b.expect(a, []byte("after ForgetLink"))
}

// closeDelivers closes before the peer has even been reached.
func (s *suite) closeDelivers() {
	a, b := s.open(), s.open()
	msgs := s.messages(1000)
	a.send(b, msgs...)
	closed := later(a.Close)
	b.expect(a, msgs...)
	if err := await(s, "Close", closed); err != nil {
		s.Errorf("Close: %v", err)
	}
}

func (s *suite) bothEndsHear() {
	a, b, link := s.linked()
	b.send(a, message(1, minPayload))
	b.links.CloseLink(transport.Link{Peer: a.Addr()})
	b.links.ForgetLink(b.expectNotice(a, transport.LinkDown, transport.ErrLinkClosed))
	a.expect(b, message(1, minPayload))
	a.expectNotice(b, transport.LinkDown, transport.ErrLinkClosed)
	a.links.ForgetLink(link)

	a.send(b, message(2, minPayload))
	b.expect(a, message(2, minPayload))
	b.close()
	a.expectNotice(b, transport.LinkDown, transport.ErrLinkClosed)
}

func (s *suite) crossedDials() {
	msgs := s.messages(20)
	for range 10 {
		a, b := s.open(), s.open()
		first := []transport.Outbound[[]byte]{{To: a.Addr(), Msg: msgs[0]}}
		sent := later(func() error { return b.Send(first) })
		a.send(b, msgs...)
		if err := await(s, "Send", sent); err != nil {
			s.Fatalf("Send: %v", err)
		}
		b.send(a, msgs[1:]...)
		for _, ends := range [][2]*node{{a, b}, {b, a}} {
			here, there := ends[0], ends[1]
			link := here.expectNotice(there, transport.LinkUp, nil)
			here.expect(there, msgs...)
			if now := here.last[there.Addr()].Link; now != link {
				s.Fatalf("crossed dials made the links %+v and %+v", link, now)
			}
		}
	}
}

// linksInTurn opens each link while those before are still being closed.
func (s *suite) linksInTurn() {
	a, b := s.open(), s.open()
	msgs := s.messages(4)
	for _, msg := range msgs {
		a.send(b, msg)
		a.links.CloseLink(transport.Link{Peer: b.Addr()})
		a.links.ForgetLink(a.expectNotice(b, transport.LinkDown, transport.ErrLinkClosed))
	}
	for _, msg := range msgs {
		b.expect(a, msg)
		b.links.ForgetLink(b.expectNotice(a, transport.LinkDown, transport.ErrLinkClosed))
	}
}
