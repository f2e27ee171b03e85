package gossip

import (
	"cmp"
	"slices"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// peer is what a replica knows of another. Only its address and features are stored.
type peer struct {
	id MemberID
	route
	// features is what it was last heard to support.
	features features
	ping     pinger
	// owedStatus means that the peer is to be sent a status, even without a ping.
	owedStatus bool
	// heardAt is when its last message came. silent means that it has left pings
	// unanswered since.
	heardAt transport.Time
	silent  bool
	// leavingSince is when this replica learned that the peer is to leave, or zero.
	leavingSince transport.Time
	// displacedAt is when a joiner took its address. It is zero again once the peer has been found.
	displacedAt transport.Time
	// isCalledDead means that an operator has tried to retire it since it fell silent.
	isCalledDead bool
	// saysRetired means that it has called itself retired, without having been met.
	saysRetired bool
	// counted means that its fresh status has come in the present census.
	counted bool
	// snapshotID names the last snapshot that was made for it. Only that one is kept,
	// since each is as large as the value.
	snapshotID uuid.UUID
	// former is the incarnation before the present one. duplicate is one that was found
	// running beside it, from a copy of its store.
	former, duplicate origin
	// refused is one that has sent updates too late.
	refused origin
	// claimant is the last origin that spoke in its name, whether or not it has been adopted.
	claimant origin
	incarnation
}

// incarnation is what holds for one incarnation of a peer, and ends with it.
type incarnation struct {
	// origin is zero until the peer has echoed a ping.
	origin origin
	// have is a lower bound of the peer's replica timestamp, and base of the part
	// of it that the peer has ever cleaned up. A restart may put that back in its log.
	have, base vectorClock
	// first is what it had by its first status. It means nothing unless hasSpoken is set.
	first     vectorClock
	hasSpoken bool
	// floor is the digest of its floor.
	floor uint64
	// report is the peer's replica timestamp from the statuses that it made in this
	// replica's view. It means nothing unless hasReported is set.
	report      vectorClock
	hasReported bool
	// hasStopped means that its last status said that it takes no more updates.
	hasStopped bool
	// marks are the greatest in those reports, and settled is the greatest in any status.
	marks   marks
	settled uint64
	// wall is its wall clock, and isSkewed means that this was far from the replica's own.
	wall     reading
	isSkewed bool
	// digest is the last that it has sent. owedDigest means that it may lack this replica's, and
	// hasDiverged that the last two that could be compared differed.
	digest                  digest
	owedDigest, hasDiverged bool
	// awaitsSnapshot means that one is being encoded for it, and hasSnapshot that one is ready
	// of which it has yet to acknowledge a part.
	awaitsSnapshot, hasSnapshot bool
	// overdueID is that of a request for its snapshot which it has left unanswered.
	overdueID uuid.UUID
	window    sendWindow
	early     reorderBuffer
}

func (p *peer) isKnown() bool { return p.origin != 0 }

func nobody(*peer) bool { return false }

func (p *peer) isReachable() bool { return p.isKnown() && !p.silent }

// nextToSend returns the first record of s that p neither has nor is about to get.
func (p *peer) nextToSend(s *stream) uint64 {
	return max(p.have.get(s.origin), p.window.sent.get(s.origin), s.floor) + 1
}

// stall asks p what it has before anything more is sent. On a slow link the
// question queues behind the pages, so those are not sent twice.
func (p *peer) stall() {
	p.window.becomeStalled()
	p.ping.ensureStarted()
}

// peerTable has an entry for each other member. The paper calls it the timestamp
// table. The origins of all members together are this replica's view.
type peerTable struct {
	env *replicaEnv
	log *updateLog
	// all is sorted by id.
	all []*peer
	// view is the sum of the origins of all members, which lets two replicas check
	// that they know the same incarnations. It is zero until all are known. In an open
	// cluster, the digests of the roster and the floor are added.
	view uint64
	// viewAt is a time by which all incarnations in the view were running.
	viewAt transport.Time
	// roster and floor are those digests.
	roster, floor uint64
}

// add makes an entry for a member, which is about to be pinged.
func (t *peerTable) add(id MemberID) *peer {
	p := &peer{id: id, ping: pinger{rand: t.env.cfg.Rand, interval: t.env.cfg.RetryInterval}}
	p.ping.start()
	i, _ := t.search(id)
	t.all = slices.Insert(t.all, i, p)
	return p
}

func (t *peerTable) search(id MemberID) (int, bool) {
	return slices.BinarySearchFunc(t.all, id, func(p *peer, id MemberID) int { return cmp.Compare(p.id, id) })
}

// find returns the peer with that id, or nil.
func (t *peerTable) find(id MemberID) *peer {
	if i, ok := t.search(id); ok {
		return t.all[i]
	}
	return nil
}

// findOrigin returns the peer whose current incarnation is o, or nil.
func (t *peerTable) findOrigin(o origin) *peer {
	for _, p := range t.all {
		if p.isKnown() && p.origin == o {
			return p
		}
	}
	return nil
}

// senderOf returns the peer in whose name m comes, or nil.
func (t *peerTable) senderOf(m *Message) *peer {
	if p := t.findOrigin(m.from); p != nil && m.member == 0 {
		return p
	}
	return t.find(m.sender())
}

// isCurrent reports whether o is in this replica's view.
func (t *peerTable) isCurrent(o origin) bool { return o == t.env.self || t.findOrigin(o) != nil }

func (t *peerTable) hasView() bool { return t.view != 0 }

// isOwnView reports whether a peer with this view knows the same incarnation of
// every replica as this one does.
func (t *peerTable) isOwnView(view uint64) bool { return t.hasView() && view == t.view }

func (t *peerTable) allHaveReported() bool {
	return !slices.ContainsFunc(t.all, func(p *peer) bool { return !p.hasReported })
}

// firstOutdated returns a peer that is not known to follow changes of members, and has to.
// There is none in an open cluster, which shuts such peers out.
func (t *peerTable) firstOutdated(isExempt func(*peer) bool) *peer {
	for _, p := range t.all {
		if !t.log.open && !isExempt(p) && !p.features.hasMembers() {
			return p
		}
	}
	return nil
}

func (t *peerTable) updateView() {
	t.view = uint64(t.env.self) + t.roster + t.floor
	for _, p := range t.all {
		if !p.isKnown() {
			t.view = 0
			return
		}
		t.view += uint64(p.origin)
	}
}

// adopt makes o, which has echoed the ping, the current incarnation of p.
//
// The ping is drawn anew at each start and at each adoption. Every earlier
// incarnation is dead by then and cannot echo it, so the view never goes back.
func (t *peerTable) adopt(p *peer, o origin) {
	p.former = p.origin
	p.incarnation = incarnation{origin: o}
	p.ping.start()
	p.ping.stop()
}

// beginView follows every change of the view. Reports from the old view do not count
// in the new one, so all must report again.
func (t *peerTable) beginView(now transport.Time) {
	t.viewAt = now
	t.updateView()
	for _, p := range t.all {
		p.report = nil
		p.hasReported = false
		p.marks = marks{}
		if t.hasView() {
			p.ping.ensureStarted()
		}
	}
}

// forgetFolded takes the folded origins out of what is known of the peers.
func (t *peerTable) forgetFolded() {
	for _, p := range t.all {
		p.have = t.log.unfolded(p.have)
		p.base = t.log.unfolded(p.base)
		p.window.goal = t.log.unfolded(p.window.goal)
		p.window.sent = t.log.unfolded(p.window.sent)
	}
}

// locations returns the live members, with this replica unless it is retired.
func (t *peerTable) locations() []location {
	all := make([]location, len(t.log.roster.live))
	for i, m := range t.log.roster.live {
		all[i].member = m
		if p := t.find(m.id); p != nil {
			all[i] = location{member: m, addr: p.addr, reachable: p.isReachable(), features: p.features}
		} else if m.id == t.env.member {
			all[i] = location{member: m, addr: t.env.addr, reachable: true, features: ownFeatures}
		}
	}
	return slices.DeleteFunc(all, func(m location) bool { return m.id == t.env.member && t.env.retired })
}

func (t *peerTable) listing() *listing {
	env := t.env
	return &listing{
		members: t.locations(), author: env.member, digest: env.listDigest,
		cluster: env.cfg.Cluster, listed: env.listed,
	}
}

// describe returns what to call p in a message for a person.
func (t *peerTable) describe(p *peer) string {
	return Member{ID: p.id, Addr: p.addr, Name: p.name}.String()
}
