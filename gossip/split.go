package gossip

import (
	"errors"
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// Two sides of a cluster have run apart if they have retired each other, or if each has cleaned
// up records that the other lacks. Two values cannot be merged, so one side must give way. Each
// of its replicas does so when it meets one of the other, and then sends its peers there.

// rank decides which side goes on: an open cluster before a fixed list that has forgotten
// it, then the one with more members, and then the one with the least id.
func (t *retirement) rank() uint64 {
	const idBits = 48
	count, least := t.state.log.roster.staying()
	rank := uint64(count)<<idBits | ^uint64(least)&(1<<idBits-1)
	if t.state.log.open {
		rank |= 1 << 63
	}
	return rank
}

// claim is the greatest rank that a replica has stated to another.
type claim struct {
	to   origin
	rank uint64
}

// rankAgainst is never less than a rank that rival was told, since it may yet give way to that one.
// Otherwise two sides that shrink while their messages cross could each give way to the other.
func (t *retirement) rankAgainst(rival origin) uint64 {
	for _, c := range t.claims {
		if c.to == rival {
			return max(c.rank, t.rank())
		}
	}
	return t.rank()
}

// claimRank returns the rank to state to rival, and remembers it.
func (t *retirement) claimRank(rival origin) uint64 {
	rank := t.rankAgainst(rival)
	t.claims = append(slices.DeleteFunc(t.claims, func(c claim) bool { return c.to == rival }), claim{rival, rank})
	t.claims = t.claims[max(len(t.claims)-MaxReplicas, 0):]
	return rank
}

// isOutrankedBy lets the origins decide between two copies of one roster.
func (t *retirement) isOutrankedBy(m *Message) bool {
	own := t.rankAgainst(m.from)
	return m.rank > own || (m.rank == own && m.from < t.env.self)
}

// mayBeApart reports whether this replica and the sender of m each seem to lack what the other has
// cleaned up. The sender's part is not certain, since its timestamp leaves out its floor.
func (t *retirement) mayBeApart(m *Message) bool {
	log := &t.state.log
	return (log.open || m.member != 0) && !log.holdsAll(m.base) && !m.stamp.covers(log.cleanedStamp())
}

// askStranger asks whether the two are apart. If the stranger is only ahead, it echoes the ping
// with a timestamp that shows this, and can be admitted.
func (t *retirement) askStranger(now transport.Time, to transport.Addr, status *Message) {
	question := t.answer(status, groundApart)
	question.features = ownFeatures
	question.ping = t.router.cookie(now, to)
	t.env.send(to, question)
}

// onApart hears that the sender lacks what this replica has cleaned up.
func (t *retirement) onApart(now transport.Time, from transport.Addr, m *Message) {
	log := &t.state.log
	both := log.baseStamp().merge(log.unfolded(m.base))
	switch {
	case log.roster.isRetired(m.member):
		t.dismiss(from, m)
	case log.holdsAll(m.base) && m.ping != 0:
		t.router.introduce(now, from, m)
	case log.holdsAll(m.base):
	case slices.ContainsFunc(t.peers.all, func(p *peer) bool { return !p.silent && p.have.covers(both) }):
		// That peer brings the two together.
	default:
		t.contest(from, m)
	}
}

// isRival reports whether the sender of m, which calls this replica retired, has to outrank it. That
// is so if this side has gone on without the sender. A replica that has done so without retiring
// anybody only has an old or empty store.
func (t *retirement) isRival(m *Message) bool {
	log := &t.state.log
	return log.roster.isRetired(m.member) || (len(log.roster.retired) > 0 && !m.stamp.covers(log.baseStamp()))
}

func (t *retirement) contest(from transport.Addr, m *Message) {
	if t.isOutrankedBy(m) {
		t.giveWay(from, m.stamp, noteSplit)
		return
	}
	t.env.warn(noteSplit, from, errors.New("the other side gives way"))
	if t.state.log.roster.isRetired(m.member) {
		t.dismiss(from, m)
	} else {
		t.env.send(from, t.answer(m, groundOutranked))
	}
}

// giveWay retires this store, but not its member: a copy of the store may be running under that id
// on the side that goes on. So the replica leaves under an id that nobody knows.
func (t *retirement) giveWay(to transport.Addr, shared vectorClock, why transport.NoteKind) {
	t.env.warn(why, to, errors.New("this replica gives way. Recover its unshared updates, and replace it by an empty one"))
	t.env.member = newMemberID(t.env.cfg.Rand)
	t.becomeRetired(to, shared)
}

// renewIfGivenUp takes a new origin if another side has taken this one for lost. A session that
// was there waits for its seal, which can come only once the origin has ended.
func (r *replica) renewIfGivenUp(now transport.Time) {
	log := &r.state.log
	own := log.findStream(r.env.self)
	isAwaited := (own != nil && len(own.waiting) > 0) || r.queries.waiting.awaited.has(sealMark(r.env.self).need())
	if log.open && (isAwaited || log.isSealed(r.env.self)) {
		r.env.self = newOrigin(r.env.self.replica(), r.env.cfg.Rand)
		r.store.identityChanged = true
		r.changeView(now)
	}
}
