package chat

import (
	"cmp"
	"slices"

	"github.com/stepnet/stepnet/internal/pure/scope"
	"github.com/stepnet/stepnet/transport"
)

// leader is the state of one leadership. It runs its parts in turn, and makes the
// view changes that they call for.
type leader struct {
	*env
	replica *replica

	sequencer   sequencer       // puts the members' batches in the log
	broadcaster broadcaster     // sends the log to the members
	detector    failureDetector // finds the members to evict
	admission   admission       // lets nodes and groups in
	search      search          // looks for lost members
	merge       merge           // hands this group to another leader
	handover    handover        // names the source of the state for those that lack it
	reconciler  reconciler      // puts the state of a group that merged in the log

	heartbeatAt transport.Time
	viewIndex   uint64 // of the present view
	// someoneLeft is set while the view lists a member that has said LEAVE.
	someoneLeft bool
	// awaitsAcks is set while some work waits for an ACK. Otherwise an ACK needs no
	// Tick, which saves one for most of the messages that a leader gets.
	awaitsAcks bool
}

func newLeader(e *env, r *replica) leader {
	return leader{
		env:         e,
		replica:     r,
		sequencer:   sequencer{env: e, replica: r},
		broadcaster: broadcaster{env: e, members: &r.membership, log: &r.log},
		detector:    failureDetector{env: e, replica: r},
		admission:   admission{env: e, members: &r.membership},
		search:      search{env: e, replica: r},
		merge:       merge{env: e, replica: r},
		handover:    handover{replica: r},
		reconciler:  reconciler{env: e, replica: r},
	}
}

// start begins the leadership, whose first view is the log's last entry. Each
// member is sent the log from the position that it reported in the election.
func (l *leader) start() {
	l.heartbeatAt = l.now.Add(l.cfg.Heartbeat)
	l.viewIndex = l.replica.log.last()
	l.search.restart()
	l.replica.self.progress = &progress{advancedAt: l.now}
	for _, p := range l.replica.peers {
		index, _ := l.replica.log.find(p.report.at) // The view has only members for which this succeeds.
		l.track(p, index)
	}
}

// track starts the record of a member that enters at the log's last entry, and
// needs the entries after acked.
func (l *leader) track(p *peer, acked uint64) {
	p.progress = &progress{
		firstView:    l.replica.log.last(),
		newcomer:     p.traits.has(traitNewcomer),
		cursor:       cursor{sent: acked},
		acked:        acked,
		accepted:     p.said,
		heardAt:      l.now,
		advancedAt:   l.now,
		routeHeardAt: l.now,
	}
}

// tick does a leader's work, and returns when it is next due.
func (l *leader) tick() transport.Time {
	l.noteOwnProgress()
	heartbeat := l.now >= l.heartbeatAt
	if heartbeat {
		l.heartbeatAt = l.now.Add(l.cfg.Heartbeat)
		l.evictFailed()
	}
	changeWaits := l.changeMembers(heartbeat)

	l.broadcaster.advanceStable()
	l.merge.advance(l.broadcaster.allStable(), heartbeat)
	l.sequencer.acceptOwnBatches()
	fetchAt := l.reconciler.tickFetch()
	if !l.merge.active() {
		l.sequencer.order()
		for l.reconciler.hasPiece() && l.sequencer.mayAppend() {
			l.reconciler.appendPiece()
		}
	}
	if heartbeat {
		l.prepareHeartbeat()
	}
	heldBack := l.broadcaster.flush(heartbeat)
	ordering := l.sequencer.turns.Len() > 0 || l.reconciler.active()
	l.awaitsAcks = heldBack || changeWaits || ordering || l.merge.active() || l.replica.leaving

	next := min(fetchAt, l.search.tick(l.merge.active()))
	if l.replica.alone() && !l.merge.active() {
		return next // With no use for heartbeats, the node can fall idle.
	}
	return min(next, l.heartbeatAt)
}

// noteOwnProgress records what the leader would say in an ACK, so that the other parts
// can treat it like any member.
func (l *leader) noteOwnProgress() {
	self := l.replica.self.progress
	busy := l.replica.busy()
	if !busy && !self.busy && !l.cfg.ShareState && !l.replica.leaving {
		return // Nothing would read the record.
	}
	self.noteReading(busy, l.replica.inbox.read, l.replica.reportedBacklog())
	self.status = l.replica.ackFlags()
	self.offer = l.replica.sharing.offer()
	l.handover.noteStatus(l.replica.self)
	l.reconciler.noteOffer(l.replica.self)
}

func (l *leader) prepareHeartbeat() {
	keepFrom := l.handover.oldestFetched()
	l.replica.sharing.forgetSnapshots(keepFrom, l.replica.log.last())
	l.broadcaster.heartbeat = Message{
		kind: MessageHeartbeat, flags: flagHasPeers.when(l.replica.listed.any()), details: details{keepFrom: keepFrom}.orNil(),
	}
}

// changeMembers makes one view for all that have asked to join, have left, or need a source
// for the state. It waits until the members have the last view, so that a burst of any size
// takes a few round trips. It reports whether something is still waiting.
func (l *leader) changeMembers(heartbeat bool) (waits bool) {
	if !l.changeWanted() {
		return false
	}
	settled := !l.replica.anyPeer(l.lacksView)
	open := settled && l.admitting()
	var change viewChange
	if open {
		change = l.admission.admitProven()
	}
	// A dead member must not keep those listed that have left, and neither may a merge.
	leavers := l.someoneLeft && (settled || heartbeat || l.merge.active())
	if len(change.admitted) > 0 || leavers || (open && l.handover.wanted()) {
		l.changeView(change)
	}
	return l.changeWanted()
}

func (l *leader) changeWanted() bool {
	return l.someoneLeft || l.admission.anyProven || l.handover.anyOrphan
}

// lacksView reports whether p has yet to acknowledge the present view, and may still do so.
func (l *leader) lacksView(p *peer) bool {
	return p.progress.acked < l.viewIndex && !p.left && !l.admission.replaces(p)
}

// admitting is false while the leader steps down, or may have been replaced during a pause.
func (l *leader) admitting() bool {
	return !l.replica.saidAll() && !l.merge.active() && (!l.replica.pause.unconfirmed || l.replica.alone())
}

// changeView appends a view to the log, from where it is sent like any entry.
func (l *leader) changeView(change viewChange) {
	previous := l.replica.membership
	change.forgetLost = !l.search.active()
	next := l.replica.draft(change)
	l.handover.appoint(next)
	l.replica.install(next, false)
	l.viewIndex = l.replica.log.last()
	l.someoneLeft = false
	for _, p := range l.replica.peers {
		if previous.byID[p.id] == nil {
			p.route = cmp.Or(change.routes[p.id], p.route)
			l.track(p, l.viewIndex-1) // It needs nothing from before this view.
			l.reconciler.startOver()
		}
	}
	l.handover.noteAppointments(l.viewIndex)
	l.noteOwnProgress()
	// The other group was offered the old view, at a position that the log has passed.
	l.merge.cancel()
	if !slices.Equal(previous.view.lost, next.lost) {
		l.search.restart()
	}
}

// evictFailed goes on without the members that are silent or hold the group up.
func (l *leader) evictFailed() {
	l.detector.noteProgress()
	l.detector.noteSlowReaders()
	switch {
	case l.detector.leaderAtFault():
		l.detector.noteResignation()
		l.resign()
	case l.replica.anyPeer(l.detector.failed) && !l.detector.moreAboutToFail():
		l.detector.noteStuck()
		l.changeView(viewChange{evicts: l.detector.failed})
	}
}

// resign makes the leader go on alone, so that the others can go on together.
// Evicting them one by one would scatter them.
func (l *leader) resign() {
	for _, p := range l.replica.peers {
		l.send(p.route, p.id, Message{kind: MessageResign, at: l.replica.log.end()})
	}
	l.changeView(viewChange{evicts: func(*peer) bool { return true }})
}

// onStreamMessage handles a member's SAY, ACK, RESEND or PING.
func (l *leader) onStreamMessage(from transport.Addr, m *Message) bool {
	p := l.replica.byID[m.from]
	if p == nil {
		return false
	}
	l.followMove(p, from)
	switch m.kind {
	case MessageSay:
		return l.sequencer.onSay(p, m)
	case MessageAck:
		return l.onAck(p, m)
	case MessageResend:
		l.broadcaster.onResend(p, m)
	default: // A PING only shows where the member is.
	}
	return true
}

// followMove goes on at a member's new address, with all that it has not acknowledged.
func (l *leader) followMove(p *peer, from transport.Addr) {
	switch {
	case from == p.route:
		p.progress.routeHeardAt = l.now
	case l.mayMoveTo(from, p.progress.routeHeardAt):
		p.moveTo(from)
		p.progress.routeHeardAt = l.now
		p.progress.cursor.rewind(p.progress.acked, l.now)
		l.note(notePeerMoved, p, 0, nil)
		l.heartbeatAt = l.now
		l.wakeBy(transport.Due)
	}
}

// onAck notes a sign of life. Members send it in reply and never on a timer, so
// one that cannot hear does not seem alive.
func (l *leader) onAck(p *peer, m *Message) bool {
	if m.at.index < p.progress.acked || !l.replica.log.holds(m.at) {
		return false // It is late, or from another history.
	}
	p.progress.noteAck(l.now, m)
	l.handover.noteStatus(p)
	l.reconciler.noteOffer(p)
	if p.progress.inView() && m.number > p.progress.accepted {
		l.sequencer.requestResend(p, m)
	}
	l.replica.pause.confirm()
	if l.awaitsAcks || l.handover.anyOrphan || l.reconciler.anyOffer {
		l.wakeBy(transport.Due)
	}
	return true
}

// onAddMe handles the request of a node or a group that is not in the view.
func (l *leader) onAddMe(from transport.Addr, m *Message) bool {
	steppingDown := l.replica.saidAll() || l.merge.active()
	switch {
	case steppingDown, m.fromGroup() && !l.merge.safe():
		l.answer(from, m, Message{kind: MessageJoinFailure})
	case m.fromGroup() && m.ticket == 0 && l.merge.yieldsTo(m):
		l.search.probe(from, m.nickname) // This group applies to the other instead.
	case l.replica.pause.unconfirmed && !l.replica.alone():
		// The members may have elected another leader while this one was frozen.
		l.answer(from, m, Message{kind: MessageJoinFailure})
	default:
		change, inPlace := l.admission.consider(from, m)
		if change != nil {
			l.changeView(*change)
		}
		return inPlace
	}
	return true
}

// onIntroduce calls someone of whom a member has heard. A leader behind a NAT can be
// reached only by those to whom it has sent first.
func (l *leader) onIntroduce(from transport.Addr, m *Message) bool {
	addr := scope.AsHeardFrom(m.addr, from)
	applicant := m.detail().applicant
	switch {
	case l.replica.byID[m.from] == nil:
		return false
	case applicant == 0:
		l.search.follow(addr, m.nickname)
	case l.replica.byID[applicant] == nil && l.admitting():
		l.admission.challenge(addr, &Message{from: applicant})
	}
	return true
}

// onAnswer handles a reply to an ADD_ME that the leader sent for its whole group.
func (l *leader) onAnswer(from transport.Addr, m *Message) {
	switch m.kind {
	case MessageLeaderID:
		l.search.follow(scope.AsHeardFrom(m.addr, from), m.nickname)
	case MessageJoinChallenge:
		l.merge.onChallenge(from, m)
	default:
		l.merge.onRefusal(m)
	}
}
