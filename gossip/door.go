package gossip

import (
	"errors"
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// This file decides whose messages a replica listens to.

// recognize returns the peer whose current incarnation sent m, or nil. Once a replica
// knows of a new incarnation, or that a member is retired, no late message from the old
// one can bring it a record. The census depends on that.
func (r *replica) recognize(now transport.Time, from transport.Addr, m *Message) *peer {
	p := r.peers.senderOf(m)
	if m.kind == MessageStatus && !r.screenStatus(now, from, p, m) {
		return nil
	}
	if p == nil || !m.from.valid() {
		r.env.drops.Unexpected++
		return nil
	}
	if m.from != p.origin {
		if !p.ping.isEchoedBy(m) || m.probe {
			p.ping.challenge(m)
			r.env.drops.Unexpected++
			return nil
		}
		r.adopt(now, p, m.from)
	}
	return p
}

// screenStatus deals with the statuses of all who are not plain peers. It reports whether
// m is from a peer, which may have moved.
func (r *replica) screenStatus(now transport.Time, from transport.Addr, p *peer, m *Message) (isPeer bool) {
	env := &r.env
	log := &r.state.log
	switch {
	case m.cluster != env.cluster && m.probe: // It looks for a replica that was once here.
		env.drops.Foreign++
		return false
	case m.cluster != env.cluster || r.hasWrongPlace(m):
		env.drops.Foreign++
		r.warnOfForeigner(from, m)
		return false
	case log.open && !m.features.hasMembers():
		env.drops.Foreign++
		env.warn(noteOutdatedPeer, from, errShutOut)
		return false
	case !m.from.valid() || m.from == env.self:
	case log.roster.isRetired(m.sender()) && m.sender() != env.member:
		r.retirement.dismiss(from, m)
	case p == nil && r.retirement.mayBeApart(m):
		r.retirement.askStranger(now, from, m)
	case m.member == env.member:
		r.meetTwin(now, from, m)
	case p == nil && m.member == 0: // This replica has joined since that place was retired.
	case p == nil:
		r.membership.onStranger(now, from, m)
	case m.from == p.refused:
		env.send(from, r.retirement.answer(m, groundLate))
	case m.from == p.duplicate && !r.retirement.mayBeApart(m):
		env.send(from, r.retirement.answer(m, groundCopy))
	default:
		if r.retirement.mayBeApart(m) {
			env.send(from, r.retirement.answer(m, groundApart))
		}
		p.claimant = m.from
		r.router.onStatus(now, p, from, m)
		return true
	}
	env.drops.Unexpected++
	return false
}

// mayTakePage keeps out the records that this replica's side of the cluster has closed the door on.
func (r *replica) mayTakePage(p *peer, m *Message) bool {
	log := &r.state.log
	if !p.features.hasMembers() {
		return true
	}
	// A snapshot must show first that the two have not run apart, or its records could retire this side.
	if !log.holdsAll(p.base) && len(log.cleanedStamp()) > 0 {
		return false
	}
	for i := range m.records {
		if r.stability.isLate(p, &m.records[i]) && !log.holds(dot{m.at.origin, m.at.seq + uint64(i)}) {
			p.refused = p.origin
			r.env.warn(noteLateUpdate, p.addr, errors.New("the cluster refuses them, and that replica reports them"))
			return false
		}
	}
	// A sender that is behind finds the seal in the snapshot that it must fetch, and gives way.
	isLost := log.open && log.isSealed(m.at.origin) && !log.holds(m.lastRecord())
	return !isLost || p.have.covers(log.baseStamp())
}

// hasWrongPlace reports whether m claims this replica's place in the fixed list, or one beyond its end.
func (r *replica) hasWrongPlace(m *Message) bool {
	// In an open cluster, an earlier run of this replica had another origin.
	claimsOwn := m.sender() == r.env.member && m.from != r.env.self && !r.state.log.open
	return m.member == 0 && (claimsOwn || m.from.replica() >= r.env.listed)
}

var (
	errShutOut   = errors.New("it is shut out until it is upgraded")
	errForeigner = errors.New("it has another cluster's name, list or place")
)

// warnOfForeigner spells out the first case only, since anyone can cause more.
func (r *replica) warnOfForeigner(from transport.Addr, m *Message) {
	env := &r.env
	env.book.Add(transport.Note{Kind: noteMisconfigured, Peer: from, Cause: errForeigner})
	switch {
	case env.warned[noteMisconfigured.Name]:
	case env.member.isListed() && m.member == 0:
		env.warnOnce(noteMisconfigured, fmt.Errorf(
			"%s calls itself replica %d of a cluster that is not %q, of %d, with this one as replica %d",
			from, m.from.replica(), env.cfg.Cluster, env.listed, env.self.replica()))
	default:
		env.warnOnce(noteMisconfigured, fmt.Errorf("%s is of another cluster than %q", from, env.cfg.Cluster))
	}
}

// adopt takes o as the new incarnation of p. If o is the one that had been replaced, both
// are running, so the newer has started from a copy of the store.
func (r *replica) adopt(now transport.Time, p *peer, o origin) {
	if o == p.former && r.state.log.open {
		p.duplicate = p.origin
	} else if o == p.former {
		r.env.warn(noteMisconfigured, p.addr, errors.New("two replicas are running at one place in the list"))
	}
	r.peers.adopt(p, o)
	r.catchUp.abandonSource(p)
	r.env.notePeer(notePeerMet, p, nil)
	r.changeView(now)
}

// changeView ends the work that relied on the old view.
func (r *replica) changeView(now transport.Time) {
	r.peers.beginView(now)
	r.census.becomeIdle()
	r.state.changes.note(now)
}

// followRoster brings the table of peers in line with the roster and the floor. It runs
// before any status leaves, so a report in a view comes from a replica that has shut out
// all who are retired in it.
func (r *replica) followRoster(now transport.Time) {
	log := &r.state.log
	if !log.reshaped {
		return
	}
	log.reshaped = false
	r.dropRetiredPeers()
	for _, m := range log.roster.live {
		if m.id != r.env.member {
			r.membership.track(now, m)
		}
	}
	r.router.noteListChange()
	if !log.open {
		return
	}
	r.peers.forgetFolded()
	r.peers.roster = log.roster.digest()
	r.peers.floor = log.floor.digest()
	r.changeView(now)
	if r.env.cfg.Lazy {
		r.antiEntropy.beginRound(now) // Nothing is cleaned up until all have the change.
	}
}

func (r *replica) dropRetiredPeers() {
	var kept []*peer
	for _, p := range r.peers.all {
		if !r.state.log.roster.isRetired(p.id) {
			kept = append(kept, p)
			continue
		}
		r.catchUp.abandonSource(p)
		r.uploads.remove(p.snapshotID)
		if p.silent || !p.hasStopped {
			r.retirement.remember(p.addr)
		}
		r.env.notePeer(noteMemberRetired, p, nil)
	}
	r.peers.all = kept
}
