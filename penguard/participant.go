package penguard

import (
	"slices"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
)

// onProposal checks a GG_GRP_CHANGE, and votes on it unless it is invalid.
func (c *twoPhaseCommit) onProposal(a *arrival) bool {
	v := &vote{coordinator: a.Name, incarnation: a.added.incarnation, seq: a.Seq}
	p := c.peers.byName[a.Name]
	switch {
	case a.fromPublishedApp():
		items, valid := listedItems(&a.datagram)
		if !valid {
			return c.refuse(invalid)
		}
		if !holds(items, c.self()) {
			return c.refuse(foreign)
		}
		v.items = items
		v.inTouch = c.peers.heardLately(p)
	case p != nil && p.incarnation == v.incarnation && a.Seq <= p.lastDecided:
		// The decision overtook this copy, so a yes would wait for nothing.
		return false
	case a.added.set == nil || a.added.toIncarnation == 0:
		// The coordinator takes us for the published app. Its next status brings the set.
	case !c.group.set.merge(a.added.set).listsIncarnation(a.Name, v.incarnation):
		// The coordinator has been removed, and does not know it yet.
		c.router.reply(a, c.group.kickNotice(a.Name))
		return false
	case a.added.set.incarnationOf(c.cfg.Name) != 0 && !a.added.set.listsIncarnation(c.cfg.Name, c.group.incarnation):
		// It rests on an invitation from before we left, and our yes would take us back in.
		return c.refuse(foreign)
	case a.added.set.seq != a.Seq:
		return c.refuse(invalid)
	default:
		v.proposal = a.added.set
	}
	c.castVote(a, v)
	return true
}

// castVote answers a valid proposal.
func (c *twoPhaseCommit) castVote(a *arrival, v *vote) {
	repeated := c.vote.givenTo(a) && c.vote.seq == v.seq && slices.Equal(c.vote.items, v.items)
	answer := pgp.GGVoteYes
	switch {
	case repeated:
		// It gets the same answer, and does not prolong the wait.
	case c.objectsTo(a, v):
		answer = pgp.GGVoteNo
	default:
		c.becomeParticipant(v)
		c.peers.expect(a.Guardians)
		c.router.learnRoutes(a)
	}
	c.peers.hearIfMember(a)
	if answer == pgp.GGVoteYes && a.fromPublishedApp() {
		if repeated || c.appVotes.yesMayBeLate(a) {
			return
		}
		c.appVotes.noteYes(a)
	}
	c.router.reply(a, bare(pgp.Message{Type: answer, Seq: a.Seq}))
}

// onGuestProposal votes on the join of a newcomer that a published app has let in. The app
// cannot tell us of that, nor the newcomer of our incarnation, so nothing proves the
// proposal. Our answer therefore binds us to nothing, and the app's status brings the result.
func (c *twoPhaseCommit) onGuestProposal(a *arrival) bool {
	items, valid := listedItems(&a.datagram)
	isListedApp := func(name string) bool {
		return c.peers.byName[name].runsPublishedApp() && holds(items, guardianItem(name))
	}
	if !valid || !holds(items, c.self()) || !slices.ContainsFunc(c.group.others, isListedApp) {
		return c.refuse(foreign)
	}
	answer := pgp.GGVoteYes
	switch {
	case c.busy() || a.Seq <= c.group.set.seq:
		answer = pgp.GGVoteNo
	case !a.fromPublishedApp():
	case c.appVotes.yesMayBeLate(a):
		return false
	default:
		c.appVotes.noteYes(a)
	}
	c.router.replyToOutsider(a, bare(pgp.Message{Type: answer, Name: c.cfg.Name, Seq: a.Seq}))
	return true
}

// objectsTo reports whether a new proposal must get a no.
func (c *twoPhaseCommit) objectsTo(a *arrival, v *vote) bool {
	// A higher number from the same coordinator shows that its last attempt is over.
	replacesVote := c.vote.givenTo(a) && v.seq > c.vote.seq
	stale := v.seq <= c.group.set.seq
	if stale || (c.busy() && !replacesVote) {
		return true
	}
	// The published app does not check that it can read the group that it proposes.
	appGrowsGroup := len(v.items) > len(c.group.items)
	return appGrowsGroup && c.apps.checkCanRead(c.peers.byName[a.Name], a.datagram) != nil
}

// onDecision handles a GG_COMMIT or GG_ABORT, and reports whether we waited for it.
func (c *twoPhaseCommit) onDecision(a *arrival) bool {
	p := c.peers.byName[a.Name]
	// The published app uses a number again after an abort, so this is not for it.
	if p != nil && !a.fromPublishedApp() && p.incarnation == a.added.incarnation {
		p.lastDecided = max(p.lastDecided, a.Seq)
	}
	v := c.vote
	if !v.givenTo(a) || v.seq != a.Seq {
		c.useUpAbortedNumber(a)
		return false
	}
	c.becomeIdle()
	switch {
	case a.Type == pgp.GGAbort:
		c.useUpAbortedNumber(a)
	case v.proposal != nil:
		c.adopter.adoptIfSendable(c.group.set.merge(v.proposal), a.Name)
	case v.items != nil:
		c.apps.applyChanges(p, v.seq, v.items, v)
	}
	c.peers.hearIfMember(a)
	return true
}

// useUpAbortedNumber gives our unchanged group the number of an attempt that a published app
// has aborted. The app would otherwise use that number again, and we could not tell its retry
// from a late copy of the attempt, which must not get a yes. We do so only while we hold the
// same group as the app, since the higher number makes it take ours.
func (c *twoPhaseCommit) useUpAbortedNumber(decision *arrival) {
	p := c.peers.member(decision)
	if p == nil || !decision.fromPublishedApp() || decision.Type != pgp.GGAbort || c.busy() {
		return
	}
	ours := c.group.set
	if decision.Seq == nextSeq(ours.seq) && p.app.seq == ours.seq && sameKeys(p.app.items, c.group.items) {
		c.adopter.adopt(ours.with(decision.Seq, nil, nil))
	}
}
