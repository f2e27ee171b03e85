package gossip

import (
	"time"

	"github.com/stepnet/stepnet/transport"
)

// replicaState is a replica's copy of the data: the log, and the value that
// results from running it.
type replicaState struct {
	env     *replicaEnv
	log     updateLog
	value   value
	changes changes
	marks   marks
	// mayCollect means that the Type may have tombstones to remove.
	mayCollect bool
	// revision counts the changes of the value since the start, from 1.
	revision uint64
	// refused counts the updates that found the log full.
	refused uint64
	// isFilling means that the operator has been told that the log is half full.
	isFilling bool
}

func newReplicaState(env *replicaEnv, empty value) replicaState {
	return replicaState{
		env: env, value: empty, revision: 1,
		changes: changes{delay: env.cfg.RetryInterval, announceAt: transport.Never},
	}
}

// accept makes rec the next record of this replica's origin, and returns its name.
func (s *replicaState) accept(now transport.Time, rec record) dot {
	s.changes.note(now)
	own := s.log.openStream(s.env.self)
	return s.log.add(now, own, rec)
}

// isFull reports whether the replica must refuse new updates. It still takes
// records from its peers, since clean-up can make room only once all have them.
func (s *replicaState) isFull() bool {
	return s.bytes() >= s.env.cfg.MaxLogBytes
}

func (s *replicaState) bytes() int {
	return s.log.bytes + s.log.setAsideBytes + idOverhead*s.log.executed.len()
}

func (s *replicaState) noteRefusal(client transport.Addr) {
	s.refused++
	s.env.book.Add(transport.Note{Kind: noteLogFull, Peer: client, Number: uint64(s.bytes())})
}

// isLeaving reports whether the replica takes no updates because it is retired, or about to be.
func (s *replicaState) isLeaving() bool {
	roster := &s.log.roster
	return s.env.retired || roster.isLeaving(s.env.member) || roster.isRetired(s.env.member)
}

// changeRoster makes a record about members, which takes effect wherever after is held.
func (s *replicaState) changeRoster(now transport.Time, after vectorClock, members ...member) {
	s.accept(now, record{clock: s.log.clock, prev: after, control: &control{members: members}})
	s.run()
}

// enrolListed puts the fixed list in the roster. No record need do so, since each of its
// replicas is configured with it, and a joiner is told.
func (s *replicaState) enrolListed() {
	if !s.env.member.isListed() && s.env.self.replica() == unlisted {
		return
	}
	for i := range s.env.listed {
		s.log.roster.merge(member{id: listedID(i), name: nameAt(s.env.cfg.Names, i)})
	}
}

// leastClock is the fence, or more if a snapshot has come from a replica that is further on.
func (s *replicaState) leastClock() uint64 { return max(s.marks.fence, s.log.stableClock) }

// isFenced reports whether the clock of rec must respect the fence. A client of the first release
// may use a clock of long ago, and is held to the fence only if tombstones depend on that.
func (s *replicaState) isFenced(rec *record) bool {
	return rec.isUpdate() && (rec.version != unknownVersion || s.value.collects())
}

// run applies the records that are stable to the value.
func (s *replicaState) run() {
	s.revision += uint64(len(s.log.stable))
	s.log.run(func(e *entry) { _ = s.apply(&e.record, e.order(e.at)) }) // It has warned of a refusal.
}

// apply returns why the Type has refused an update, which is then set aside.
func (s *replicaState) apply(rec *record, order Order) (refusal error) {
	v := s.value.apply(rec, order)
	if v.doubt != nil {
		s.env.warnOfType(noteMisread, "", v.doubt)
	}
	if v.refusal != nil {
		s.env.warnOfType(noteSkipped, "", v.refusal)
		s.log.setAside = append(s.log.setAside, record{id: order.ID, clock: order.Clock, version: rec.version, data: rec.data})
		s.log.setAsideBytes += entryOverhead + len(rec.data)
	}
	return v.refusal
}

// replace takes the log and the value of a snapshot, and tries again what that had set aside.
func (s *replicaState) replace(snapshot *decodedSnapshot) {
	if snapshot.doubt != nil {
		s.env.warnOfType(noteMisread, "", snapshot.doubt)
	}
	snapshot.adoptValue()
	clock := s.log.clock
	s.log = snapshot.log
	s.log.clock = max(s.log.clock, clock)
	s.log.reshaped = s.log.open
	s.enrolListed()
	s.revision++
	s.mayCollect = s.log.stableClock > 0
	s.log.setAside = nil
	for _, rec := range snapshot.log.setAside {
		_ = s.apply(&rec, Order{rec.clock, rec.id}) // It has warned of a refusal.
	}
}

// changes tells anti-entropy and clean-up that the log or the view has changed.
type changes struct {
	// delay is how long changes gather, so that one status announces many.
	delay time.Duration
	// announceAt is when the peers are next sent a status because of a change.
	announceAt transport.Time
	// sinceCleanUp means that something has changed since the last clean-up. Without
	// it, every Tick would compare the timestamps of all peers.
	sinceCleanUp bool
}

// note records that something has changed.
func (c *changes) note(now transport.Time) {
	c.sinceCleanUp = true
	c.announceAt = min(c.announceAt, now.Add(c.delay))
}
