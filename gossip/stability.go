package gossip

import (
	"time"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/transport"
)

// collectPause lets requests in between two calls of Type.Collect.
const collectPause = time.Millisecond

// marks are clocks that a replica stores, and tells its peers. Each is the least that all members
// have reported of the one before it, and the stable clock follows the last in the same way.
type marks struct {
	// fence is the least clock that the replica accepts in an update. It trails the log's clock by
	// more than a retry window, so it stops no retry. A joiner inherits its sponsor's.
	fence uint64
	// settled is the clock below which the replica holds every update that a member will ever make.
	settled uint64
	// agreed is the clock that every member has settled.
	agreed uint64
}

func (m marks) least(o marks) marks {
	return marks{min(m.fence, o.fence), min(m.settled, o.settled), min(m.agreed, o.agreed)}
}

func (m marks) greatest(o marks) marks {
	return marks{max(m.fence, o.fence), max(m.settled, o.settled), max(m.agreed, o.agreed)}
}

// stability finds a clock below which no update can come any more. Tombstones and, in an open
// cluster, request ids go only below it.
//
// A status carries the fence together with the replica timestamp, which therefore covers every
// record below the fence that the sender will ever make. Take such a report from every member, in
// one view. As in a census, they also cover what is left of ended origins. Once all that they
// cover is cleaned up, the least fence is settled.
//
// That says nothing of a replica that was not counted, because its store is empty, old or a copy,
// or because it joined through a retired one. Two more rounds let each member refuse such a
// replica's updates by itself. A counted peer has settled what this replica has agreed, so it is
// never refused. And what passes is not below this replica's agreed clock, which no stable clock
// anywhere exceeds. From then on it is in this replica's reports, so every mark waits for it.
type stability struct {
	env    *replicaEnv
	state  *replicaState
	store  *store
	peers  *peerTable
	census *census

	// samples are readings of the log's clock that are to become the fence. last is the newest.
	samples fifo.Queue[reading]
	last    reading
	// goal is the least of the reported marks, or zero. It takes effect once reported is cleaned
	// up, unless the view has changed from view.
	goal     marks
	view     uint64
	reported vectorClock
	// collectAt is when Collect may be called again.
	collectAt transport.Time
}

// onStatus raises the fence only in a replica that has lost its own with its store.
func (s *stability) onStatus(p *peer, m *Message) {
	p.settled = max(p.settled, m.marks.settled)
	s.raise(marks{fence: m.marks.settled})
}

// isLate reports whether rec, if this replica lacks it, must be refused from p.
func (s *stability) isLate(p *peer, rec *record) bool {
	limit := s.state.log.stableClock
	if wasCounted := p.settled >= s.state.marks.agreed; !wasCounted {
		limit = max(limit, s.state.marks.settled)
	}
	return rec.clock < limit && s.state.isFenced(rec)
}

func (s *stability) raise(to marks) {
	if raised := s.state.marks.greatest(to); raised != s.state.marks {
		s.state.marks = raised
		s.store.identityChanged = true
	}
}

func (s *stability) tick(now transport.Time) transport.Time {
	if !s.state.value.collects() && !s.state.log.open {
		return transport.Never
	}
	next := s.tickFence(now)
	s.chooseGoal()
	for s.isGoalReached() { // A replica that is idle, or alone, has nothing to wait for.
		s.conclude(now)
		s.chooseGoal()
	}
	return min(next, s.tickCollect(now))
}

func (s *stability) tickFence(now transport.Time) transport.Time {
	retention := s.census.retention()
	for s.samples.Len() > 0 && now >= s.samples.At(0).at.Add(retention) {
		sample, _ := s.samples.Pop()
		s.raise(marks{fence: min(sample.micros+1, maxCounter)})
		s.state.changes.note(now)
	}
	next := transport.Never
	sampleAt := s.last.at.Add(retention / 4)
	switch clock := s.state.log.clock; {
	case clock <= s.last.micros:
	case s.last.isSet() && now < sampleAt:
		next = sampleAt
	default:
		s.last = reading{clock, now}
		s.samples.Push(s.last)
	}
	if s.samples.Len() > 0 {
		next = min(next, s.samples.At(0).at.Add(retention))
	}
	return next
}

// chooseGoal fixes the reports to wait for, since they go on growing while updates flow.
func (s *stability) chooseGoal() {
	log := &s.state.log
	if s.view != s.peers.view {
		s.goal = marks{}
	}
	if s.goal != (marks{}) || !s.peers.hasView() || !s.peers.allHaveReported() {
		return
	}
	own := s.state.marks
	least := own
	for _, p := range s.peers.all {
		least = least.least(p.marks)
	}
	if least.fence <= own.settled && least.settled <= own.agreed && least.agreed <= log.stableClock {
		return
	}
	s.goal = least
	s.view = s.peers.view
	s.reported = log.replicaStamp()
	for _, p := range s.peers.all {
		s.reported = s.reported.merge(p.report)
	}
}

func (s *stability) isGoalReached() bool {
	log := &s.state.log
	return s.goal != (marks{}) && log.baseStamp().covers(log.unfolded(s.reported))
}

func (s *stability) conclude(now transport.Time) {
	s.raise(marks{settled: s.goal.fence, agreed: s.goal.settled})
	s.state.changes.note(now)
	if s.goal.agreed > s.state.log.stableClock {
		s.state.log.stableClock = s.goal.agreed
		s.state.log.executed.raiseLimit(s.goal.agreed)
		s.state.mayCollect = true
	}
	s.goal = marks{}
}

// tickCollect waits for the updates that are set aside, since the value has yet to get them.
func (s *stability) tickCollect(now transport.Time) transport.Time {
	state := s.state
	if !state.value.collects() || len(state.log.setAside) > 0 {
		return transport.Never
	}
	if state.mayCollect && now >= s.collectAt {
		state.mayCollect = state.value.collect(Order{Clock: state.log.stableClock})
		s.collectAt = now.Add(collectPause)
	}
	if !state.mayCollect {
		return transport.Never
	}
	return s.collectAt
}
