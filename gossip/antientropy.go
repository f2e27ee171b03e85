package gossip

import (
	"errors"

	"github.com/stepnet/stepnet/transport"
)

// antiEntropy exchanges statuses and records with the peers.
//
// Records travel for three reasons. An eager push sends a replica's own records as
// soon as it has accepted them. A round, once an interval, compares timestamps with
// each peer and sends whatever the peer lacks. A pull does the same at the request
// of a peer that is catching up.
type antiEntropy struct {
	env     *replicaEnv
	log     *updateLog
	changes *changes
	peers   *peerTable
	// describe adds to a status what other parts have to say.
	describe func(p *peer, status *Message)
	// status is where each is built, since a variable that describe sees would be allocated.
	status Message

	// roundAt is when the next round begins.
	roundAt transport.Time
}

func (a *antiEntropy) scheduleRound(now transport.Time) { a.roundAt = now.Add(a.env.cfg.Interval) }

// tick sends each peer the status and the pages that are due.
func (a *antiEntropy) tick(now transport.Time) transport.Time {
	if now >= a.roundAt {
		a.beginRound(now)
	}
	announce := now >= a.changes.announceAt
	if announce {
		a.changes.announceAt = transport.Never
	}
	next := a.roundAt
	for _, p := range a.peers.all {
		if now >= p.window.timeoutAt() {
			p.stall()
		}
		if heartbeat := a.env.cfg.Heartbeat; heartbeat > 0 {
			next = min(next, p.ping.keepAlive(now, p.heardAt.Add(heartbeat)))
		}
		// Any other peer is being pinged, and a ping is a status too.
		if announce && p.isKnown() && !p.window.isStalled() {
			p.owedStatus = true
		}
		next = min(next, a.tickStatus(now, p))
		next = min(next, a.tickPages(now, p))
	}
	return min(next, a.changes.announceAt)
}

// beginRound asks each peer what it has, in order to send it the rest.
func (a *antiEntropy) beginRound(now transport.Time) {
	a.scheduleRound(now)
	for _, p := range a.peers.all {
		// A peer that is away gets each origin's push when it is back, and pulls the
		// rest. A standing goal would have every replica send it everything.
		if a.env.cfg.Lazy || !p.window.isStalled() {
			p.window.goal = a.log.replicaStamp()
		}
		p.stall()
	}
}

// tickStatus sends p a status if it is owed one, or if a ping is due.
func (a *antiEntropy) tickStatus(now transport.Time, p *peer) transport.Time {
	withPing := p.ping.isDue(now)
	if !withPing && !p.owedStatus {
		return p.ping.repeatAt()
	}
	a.status = a.env.newStatus(a.log)
	status := &a.status
	status.view = a.peers.view
	status.span = a.env.cfg.RetryWindow
	status.stamp = a.log.replicaStamp()
	// A peer whose origin is folded runs on an old copy of its store. Only the counter shows it that.
	if folded := a.log.floor.get(p.claimant); folded > 0 {
		status.stamp = status.stamp.including(dot{p.claimant, folded})
	}
	status.base = a.log.cleanedStamp()
	status.pong = p.ping.echo
	status.floor = a.peers.floor
	status.leaving = a.log.roster.isLeaving(a.env.member)
	status.seeking = a.log.open && a.peers.isMissingOne()
	a.describe(p, status)
	if withPing {
		status.ping = p.ping.nonce
		status.pull = p.ping.pull
		p.ping.markSent(now)
	}
	p.owedStatus = false
	a.env.send(p.addr, status)
	if withPing && (p.ping.hasRepeated() || p.silent) {
		a.seek(now, p, status)
	}
	return p.ping.repeatAt()
}

// seek follows a ping that had to be repeated. It tries the peer's other addresses, and
// has the other peers asked where they find it.
func (a *antiEntropy) seek(now transport.Time, p *peer, ping *Message) {
	if p.home != p.addr {
		a.env.send(p.home, ping)
	}
	if p.hint != p.addr && p.hint != p.home {
		a.env.send(p.hint, ping)
	}
	if !p.silent && !p.ping.isAnswering() {
		p.silent = true
		a.env.notePeer(notePeerUnreachable, p, errNoEcho)
		a.changes.note(now)
	}
}

var errNoEcho = errors.New("two pings in a row had no answer")

// tickPages sends p what its goal covers, and then this replica's own records.
func (a *antiEntropy) tickPages(now transport.Time, p *peer) transport.Time {
	if !p.isKnown() || p.window.isStalled() || a.env.links.Full(p.addr) || a.isShutOut(p) {
		return p.window.timeoutAt()
	}
	for _, last := range p.window.goal {
		s := a.log.openStream(last.origin)
		a.sendStream(now, p, s, last.seq)
	}
	pushAt := a.tickPush(now, p)
	return min(pushAt, p.window.timeoutAt())
}

// isShutOut reports whether p would mistake control records for updates.
func (a *antiEntropy) isShutOut(p *peer) bool { return a.log.open && !p.features.hasMembers() }

// tickPush pushes eagerly. Each replica pushes only what it accepted itself, so
// that a record crosses the network once for each peer.
func (a *antiEntropy) tickPush(now transport.Time, p *peer) transport.Time {
	own := a.log.openStream(a.env.self)
	if a.env.cfg.Lazy || p.nextToSend(own) > own.have() {
		return transport.Never
	}
	if now < p.window.pushAt {
		return p.window.pushAt
	}
	a.sendStream(now, p, own, own.have())
	// Once the backlog is gone, a short pause lets further updates share a page.
	if p.nextToSend(own) > own.have() {
		p.window.pushAt = now.Add(a.env.cfg.PushDelay)
	}
	return transport.Never
}

// sendStream sends p the records of s up to last, while the window has room. A peer
// that needs records which have been cleaned up gets none: it must fetch a snapshot.
func (a *antiEntropy) sendStream(now transport.Time, p *peer, s *stream, last uint64) {
	for !p.window.isFull() {
		first := p.nextToSend(s)
		if first > last || first <= s.base {
			return
		}
		page := Message{
			kind: MessageGossip, from: a.env.self, at: dot{s.origin, first}, records: s.page(first, last, a.env.sizes.page),
		}
		a.env.send(p.addr, &page)
		p.window.markSent(page.lastRecord(), now.Add(a.env.cfg.RetryInterval))
	}
}

// onStatus learns what p has, and what it asks for.
func (a *antiEntropy) onStatus(now transport.Time, p *peer, m *Message) {
	a.learn(now, p, p.have.merge(m.stamp))
	p.base = p.base.merge(a.log.unfolded(m.base))
	p.floor = m.floor
	p.hasStopped = m.leaving
	if m.ping != 0 {
		p.ping.echo = m.ping
		p.owedStatus = true
	}
	if m.pull {
		p.window.goal = a.log.replicaStamp()
	}
}

// onGossip takes in a page. The acknowledgement says how far the stream reaches
// here, so it never covers a page that came after a gap.
func (a *antiEntropy) onGossip(now transport.Time, p *peer, m *Message) {
	if !m.at.origin.valid() || m.at.seq == 0 || len(m.records) == 0 {
		a.env.drops.Malformed++
		return
	}
	if a.log.setAsideBytes >= a.env.cfg.MaxLogBytes {
		a.env.drops.Overflow++ // No clean-up can make room, so the peers must keep the records.
		return
	}
	wasSealed := a.log.isSealed(m.at.origin)
	added := p.early.deliver(now, a.log, m)
	if added > 0 {
		a.changes.note(now)
	}
	if added > 0 && wasSealed {
		a.env.warn(noteLateRecords, p.addr, errors.New("they run after updates that had seen them, and perhaps twice"))
	}
	// The sender has cleaned up the prev of a fold, although its timestamps do not show that.
	for i := range m.records {
		if rec := &m.records[i]; !a.log.mayTake(rec) {
			p.base = p.base.merge(a.log.unfolded(rec.prev))
			p.have = p.have.merge(p.base)
		}
	}
	a.learn(now, p, p.have.including(m.lastRecord()))
	s := a.log.openStream(m.at.origin)
	a.env.send(p.addr, &Message{kind: MessageAck, from: a.env.self, at: dot{s.origin, s.have()}})
}

func (a *antiEntropy) onAck(now transport.Time, p *peer, m *Message) {
	a.learn(now, p, p.have.including(m.at))
}

// learn notes that p has all that have covers. Any message that shows this serves
// as an acknowledgement.
func (a *antiEntropy) learn(now transport.Time, p *peer, have vectorClock) {
	p.have = a.log.unfolded(have)
	p.window.acknowledge(have, now.Add(a.env.cfg.RetryInterval))
}
