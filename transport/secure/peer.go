package secure

import (
	"slices"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/internal/pure/timer"
	"github.com/stepnet/stepnet/transport"
)

// maxSessions leaves room for the session in use and the one before it, whose
// packets may still be on their way, each with a twin from handshakes that crossed.
const maxSessions = 4

// peer is an address that we send to, or that has proved to hold the key.
type peer struct {
	addr     transport.Addr
	sessions []*session // oldest first; any of them receives
	current  *session   // the one that sends, or nil
	// serial is that of the newest HELLO from this address and from current.remote.
	serial uint64

	// offers are our half of the next handshake, for each key that we have tried.
	offers     []*offer
	initiation initiation
	// retryPrimaryAt is when to try the primary key again, after the peer has answered only
	// to another. It is zero if it has not.
	retryPrimaryAt transport.Time
	// silent means that HELLOs have gone unanswered for silentAfter.
	silent bool
	// wantedAt is when the inner machine last sent to this address.
	wantedAt transport.Time

	// queue holds the datagrams that wait for a session.
	queue       fifo.Queue[queuedDatagram]
	queuedBytes int

	timer timer.Timer[*peer]
}

// session finds one of p's sessions. Since p may be nil, and ids are looked up
// under an address only, a packet from the wrong address finds none.
func (p *peer) session(id sessionID) *session {
	if p == nil {
		return nil
	}
	for _, s := range p.sessions {
		if s.id == id {
			return s
		}
	}
	return nil
}

// sendsTo reports whether p's current session is with that incarnation. p may be nil.
func (p *peer) sendsTo(remote incarnation) bool {
	return p != nil && p.current != nil && p.current.remote == remote
}

// heardAt returns when p last showed that it has the keys of a session, or zero.
func (p *peer) heardAt() (at transport.Time) {
	for _, s := range p.sessions {
		at = max(at, s.heardAt)
	}
	return at
}

// dropExpired forgets the keys whose time is over.
func (p *peer) dropExpired(now transport.Time) {
	p.sessions = slices.DeleteFunc(p.sessions, func(s *session) bool { return now >= s.expiresAt })
	if p.current != nil && now >= p.current.expiresAt {
		p.current = nil
	}
}

// unused reports whether nothing is left of p. Its queue is then empty too, because
// an initiation goes on for as long as datagrams wait.
func (p *peer) unused() bool { return len(p.sessions) == 0 && p.initiation.helloAt == transport.Never }

// peerTable holds the peers, with their sessions and their timers.
type peerTable struct {
	env *env
	// serials is read only, when a peer gets a session with another incarnation.
	serials *serials

	byAddr map[transport.Addr]*peer
	// last caches the latest look-up, since packets come in runs for one peer.
	last   *peer
	timers timer.Heap[*peer] // holds every peer
	// installed counts the sessions that have ever begun.
	installed uint64
}

// lookup returns the peer at an address, or nil.
func (t *peerTable) lookup(addr transport.Addr) *peer {
	if t.last == nil || t.last.addr != addr {
		t.last = t.byAddr[addr]
	}
	return t.last
}

func (t *peerTable) full() bool { return len(t.byAddr) >= t.env.cfg.MaxPeers }

// refuse counts a packet, from or for addr, that found the table full.
func (t *peerTable) refuse(addr transport.Addr) {
	t.env.drops.Overflow++
	t.env.book.Add(transport.Note{Kind: notePeersFull, Peer: addr, Number: uint64(len(t.byAddr))})
}

// ensure finds or adds a peer. It returns nil if there is no room.
func (t *peerTable) ensure(now transport.Time, addr transport.Addr) *peer {
	p := t.lookup(addr)
	if p == nil && !t.full() {
		p = t.add(now, addr)
	}
	return p
}

// add makes a peer that is due at once, so that its first tick sets its timer.
func (t *peerTable) add(now transport.Time, addr transport.Addr) *peer {
	p := &peer{addr: addr}
	p.initiation.becomeIdle()
	t.byAddr[addr] = p
	t.timers.Add(&p.timer, p)
	t.wakeBy(p, now)
	return p
}

func (t *peerTable) remove(p *peer) {
	delete(t.byAddr, p.addr)
	t.timers.Remove(&p.timer)
	t.last = nil
}

// wakeBy has a Tick visit p no later than the given time.
func (t *peerTable) wakeBy(p *peer, at transport.Time) { t.timers.WakeBy(&p.timer, at) }

// initiateBy has a HELLO leave for p by the given time, unless p answers first. Once
// HELLOs are leaving, it does not hurry them, or each datagram would undo the back-off.
func (t *peerTable) initiateBy(p *peer, at transport.Time) {
	if p.initiation.state != initiationSending && at < p.initiation.helloAt {
		p.initiation.becomeScheduled(at)
		t.wakeBy(p, at)
	}
}

// scheduleAck makes sure that the peer gets an answer in s within ackDelay.
func (t *peerTable) scheduleAck(now transport.Time, p *peer, s *session) {
	if s.ackAt == transport.Never {
		s.ackAt = now.Add(ackDelay)
		t.wakeBy(p, s.ackAt)
	}
}

// install gives p a session whose other end has proved to hold its keys. Earlier sessions
// go on receiving, so that replacing one loses no packet that is on its way.
func (t *peerTable) install(now transport.Time, p *peer, s *session) {
	if p.silent && len(p.sessions) == 0 {
		t.env.book.Add(transport.Note{Kind: noteAnswered, Peer: p.addr})
	}
	p.silent = false
	t.installed++
	if !supersedes(p.current, s) && !t.keepsPrimary(p.current, s) && !t.winsTie(p.current, s) {
		if !p.sendsTo(s.remote) {
			p.serial = 0 // each incarnation counts from the start
		}
		p.current = s
		p.preferPrimary(now, t.env.suite.primary())
		p.initiation.becomeIdle()
	}
	p.serial = max(p.serial, t.serials.newest(p.current.remote))
	p.sessions = append(p.sessions, s)
	if len(p.sessions) > maxSessions {
		oldest := slices.IndexFunc(p.sessions, func(old *session) bool { return old != p.current })
		p.sessions = slices.Delete(p.sessions, oldest, oldest+1)
	}
	t.wakeBy(p, s.expiresAt)
}

// supersedes reports whether current should stay in use because it is confirmed, and began
// after next did. The packet that confirms next was then delayed, and in the meantime the peer
// may have restarted, or dropped next for newer sessions.
func supersedes(current, next *session) bool {
	return current != nil && current.state == sessionConfirmed && current.createdAt > next.createdAt
}

// keepsPrimary reports whether current should stay in use because it is under our primary
// key, and the peer has begun next under another. Each end then sends with its own primary
// key, and neither keeps replacing the other's session.
func (t *peerTable) keepsPrimary(current, next *session) bool {
	if current == nil || current.remote != next.remote || next.id.initiator() {
		return false
	}
	return current.groupKey == t.env.suite.primary() && next.groupKey != current.groupKey
}

// winsTie reports whether current should stay in use although next is newer. That is
// so when the two handshakes crossed and we have the lower incarnation, which the peer
// decides alike. If the two ends do differ, each session just carries one direction.
func (t *peerTable) winsTie(current, next *session) bool {
	if current == nil || current.remote != next.remote || current.groupKey != next.groupKey {
		return false
	}
	crossed := current.id.initiator() && !next.id.initiator() && current.createdAt >= next.createdAt
	return crossed && t.env.self < next.remote
}
