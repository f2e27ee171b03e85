package rmp

import (
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// This file holds the states of the two ends of the handshake, and every
// transition between them. docs/internals/rmp.md draws both.
//
//	sending end (a link)               receiving end (a session)
//	linkOpening   HELLO    ------->    sessionOffered
//	linkOpen      <-------  WELCOME
//	              SEGMENT  ------->    sessionOpen
//	linkEnded     <-------    RESET    sessionEnded

// linkState is the state of the sending end.
type linkState uint8

const (
	// linkOpening means that the peer has not answered yet. A windowed link repeats
	// its HELLO and holds its messages back. A classic link has no handshake, and
	// sends its first DATA in this state.
	linkOpening linkState = iota
	// linkOpen means that the peer has answered, with a WELCOME or a classic ACK.
	linkOpen
	// linkEnded is final. Every message of the link has its outcome, and the next
	// message to the peer begins a new link.
	linkEnded
)

// becomeOpening gives p a new link. A windowed one draws a new nonce, so a WELCOME
// that was meant for an earlier link or an earlier incarnation cannot open it.
func (t *linkTable) becomeOpening(p *peer) {
	l := &link{state: linkOpening, id: t.newLinkID(), closeBy: transport.Never}
	p.link = l
	if !t.env.cfg.Classic {
		nonce := t.env.cfg.Rand.Uint64()
		l.sender = newSender(t.env, p, &l.outbox, nonce)
		t.byKey[nonce] = p
	}
}

// becomeOpen follows the peer's first answer on a link.
func (t *linkTable) becomeOpen(p *peer) {
	p.link.state = linkOpen
	t.peers.markBack(p)
	t.notify(p, transport.LinkUp, nil)
}

// becomeEnded ends p's link. What is unconfirmed may have arrived all the same, so
// its outcome is unknown. It is never sent again on a new link: the peer could not
// tell that it is a repeat.
func (t *linkTable) becomeEnded(p *peer, cause error) {
	l := p.link
	l.state = linkEnded
	if !l.outbox.empty() {
		t.noteUnconfirmed(p, cause)
		t.conclude(p, l.outbox.written, fmt.Errorf("%w: %w", ErrOutcomeUnknown, cause))
	}
	if l.sender != nil {
		delete(t.byKey, l.sender.key)
	}
	t.notify(p, transport.LinkDown, cause)
	p.link = nil
	p.forgetSackSource()
	t.peers.activate(p) // so that it is removed if nothing else is left of it
}

// sessionState is the state of the receiving end. The classic dialect has none.
type sessionState uint8

const (
	// sessionOffered means that a HELLO was answered. That HELLO may be an old
	// duplicate or have a false address, so the session has no peer and no buffers.
	sessionOffered sessionState = iota
	// sessionOpen means that a segment has come under the session's id, which shows
	// that its sender got the WELCOME. The session has a receiver.
	sessionOpen
	// sessionRefused is final: a later session of the same sender opened first.
	sessionRefused
	// sessionEnded is final: the session was open. It must not open again, or
	// duplicates of its first segments would be delivered a second time.
	sessionEnded
)

// becomeOffered makes a session for a new HELLO. The receiver draws the id, so no
// segment from before this moment, or from before a restart, can bear it.
func (t *sessionTable) becomeOffered(now transport.Time, key helloKey, origin uint64) *session {
	s := &session{
		state:       sessionOffered,
		id:          t.env.cfg.Rand.Uint64(),
		hello:       key,
		origin:      origin,
		offerEndsAt: now.Add(offerLifetime),
	}
	t.offers.add(s)
	return s
}

// becomeOpen gives s a receiver. The sender's earlier sessions must have ended.
func (t *sessionTable) becomeOpen(s *session, p *peer) *receiver {
	s.state = sessionOpen
	t.offers.noteOpened(s)
	r := newReceiver(t.env, t.pool, p, s)
	p.receiver = r
	t.peers.markBack(p)
	t.byID[s.id] = r
	t.byOrigin[s.origin] = r
	return r
}

// becomeRefused shuts out a session that a later one has overtaken. Its messages
// were sent first, and must not be delivered after those of the later one.
func (*sessionTable) becomeRefused(s *session) {
	s.state = sessionRefused
}

// becomeEnded ends an open session. The whole messages in its inbox stay to be
// read, because they may have been acknowledged. The rest is discarded.
func (t *sessionTable) becomeEnded(r *receiver) {
	r.session.state = sessionEnded
	delete(t.byID, r.session.id)
	delete(t.byOrigin, r.session.origin)
	t.forgetMove(r)
	t.last = nil
	if t.exempt == r {
		t.exempt = nil
	}
	r.early.discard(t.pool)
	r.dropPartials(func(uint64) bool { return true })
	t.pool.endStream(r.inbox)
	r.peer.heardAt = r.peer.lastHeard()
	r.peer.receiver = nil
	t.peers.activate(r.peer) // so that it is removed if nothing else is left of it
}
