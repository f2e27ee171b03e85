package rmp

import (
	"fmt"
	"hash/fnv"

	"github.com/stepnet/stepnet/transport"
)

// This file holds the steps of the windowed handshake, in the order in which they
// happen. The states that they lead to are in states.go.

var errSessionReset = fmt.Errorf("%w: the peer restarted or gave up the session", transport.ErrLinkReset)

// tickHello sends the HELLO of an opening link, repeats it with back-off, and
// returns when the next one is due.
func (t *linkTable) tickHello(now transport.Time, p *peer) transport.Time {
	s := p.link.sender
	if s.probes == 0 || now >= s.probeAt(0) {
		t.env.out.send(p.path(), &packet{kind: kindHello, version: version, nonce: s.key, origin: t.originFor(p.addr)})
		s.sentAt = now
		s.probedAt = now
		s.probes++
	}
	s.blocked = true
	return s.probeAt(0)
}

// originFor returns the number by which the node at addr recognises this
// incarnation, even after a NAT has given it another port.
func (t *linkTable) originFor(addr transport.Addr) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(addr)) // never fails
	return t.secret ^ h.Sum64()
}

// onHello offers a session. A repeated HELLO gets the same offer, so it does not
// matter which WELCOME gets through.
func (t *sessionTable) onHello(now transport.Time, from transport.Addr, hello *packet) verdict {
	welcome := packet{kind: kindWelcome, version: version, nonce: hello.nonce}
	if hello.version != version {
		// A WELCOME without a session lets the sender name our version in its error.
		t.env.out.send(from, &welcome)
		t.env.book.Add(transport.Note{Kind: noteOtherVersion, Peer: from, Number: uint64(hello.version)})
		return dropForeign
	}
	if t.env.closed {
		return dropUnexpected
	}
	t.offers.expire(now)
	key := helloKey{from: from, nonce: hello.nonce}
	s := t.offers.byHello[key]
	if s == nil {
		s = t.becomeOffered(now, key, hello.origin)
	}
	welcome.session = s.id
	welcome.window = uint16(windowFor(t.env.windowBytes))
	t.env.out.send(from, &welcome)
	return accepted
}

// onWelcome opens the link whose nonce the WELCOME repeats.
func (t *linkTable) onWelcome(now transport.Time, welcome *packet) verdict {
	p := t.byKey[welcome.nonce]
	if p == nil || p.link.state != linkOpening {
		return dropUnexpected
	}
	if t.byKey[welcome.session] != nil {
		return dropUnexpected // one peer must not take over the id of a link to another
	}
	if welcome.version != version {
		t.env.book.Add(transport.Note{Kind: noteOtherVersion, Peer: p.addr, Number: uint64(welcome.version)})
		t.becomeEnded(p, fmt.Errorf("%w: the peer speaks windowed RMP version %d, not %d",
			transport.ErrVersion, welcome.version, version))
		return accepted
	}
	delete(t.byKey, welcome.nonce)
	t.byKey[welcome.session] = p
	p.link.sender.open(now, welcome.session, int(welcome.window))
	p.link.heardAt = now
	p.heardAt = now
	t.becomeOpen(p)
	t.peers.activate(p)
	return accepted
}

// onFirstSegment handles a segment whose session is not open. It returns the new
// receiver, or nil and the reason if the session cannot open.
func (t *sessionTable) onFirstSegment(now transport.Time, from transport.Addr, id uint64) (*receiver, verdict) {
	t.offers.expire(now)
	s := t.offers.byID[id]
	if s == nil || s.state != sessionOffered || t.env.closed {
		t.sendReset(from, id)
		return nil, dropUnexpected
	}
	p := t.peers.ensure(s.hello.from)
	if p == nil {
		return nil, dropOverflow // the offer stands, and there may be room when the sender repeats
	}
	if t.offers.overtaken(s) {
		t.becomeRefused(s)
		t.sendReset(from, id)
		return nil, dropUnexpected
	}
	t.endPredecessors(s, p)
	return t.becomeOpen(s, p), accepted
}

// endPredecessors keeps a sender to one session. It ends those that are open at
// the address of s, and the one that the same sender opened from another port.
func (t *sessionTable) endPredecessors(s *session, p *peer) {
	if p.followsSacks {
		// The link has followed its peer away from the address that this sender has.
		t.links.becomeEnded(p, transport.ErrLinkReset)
	}
	if old := p.receiver; old != nil {
		// If our link followed a peer that moved away, and another sender has its old
		// address, the rest of that link's stream would go to the wrong node.
		addressReused := old.session.origin != s.origin && old.path != p.addr
		if addressReused && p.link != nil {
			t.links.becomeEnded(p, transport.ErrLinkReset)
		}
		t.becomeEnded(old)
	}
	if old := t.byOrigin[s.origin]; old != nil {
		t.becomeEnded(old)
	}
	// A session that moved here has lost the address too. If it kept it, two links would lead
	// to the new sender, and each would end the other's session there.
	if moved := t.movedTo[p.addr]; moved != nil && moved.path == p.addr {
		if moved.peer.link != nil {
			t.links.becomeEnded(moved.peer, transport.ErrLinkReset)
		}
		t.becomeEnded(moved)
	}
}

// sendReset tells a sender that its session is gone, which spares it the timeout.
func (t *sessionTable) sendReset(to transport.Addr, id uint64) {
	t.env.out.send(to, &packet{kind: kindReset, session: id})
}

// onReset ends the link whose session the peer does not have.
func (t *linkTable) onReset(reset *packet) verdict {
	p := t.byKey[reset.session]
	if p == nil || p.link.state != linkOpen {
		return dropUnexpected
	}
	t.env.book.Add(transport.Note{Kind: notePeerReset, Peer: p.addr})
	t.becomeEnded(p, errSessionReset)
	return accepted
}
