package gossip

import (
	"bytes"
	"cmp"
	"container/heap"
	"slices"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// updateLog holds a replica's records and decides when each may run.
//
// A record is stable once every record that its prev covers is here. Timestamps
// are transitive: a client that saw an update also took in that update's prev.
// So whatever a stable record depends on is stable too, and has a smaller Order.
// A record that is not stable holds up nothing but its own dependants.
type updateLog struct {
	// streams is sorted by origin.
	streams []*stream
	// stable has the stable records that have yet to run.
	stable   []*entry
	executed executedTable
	// clock is the greatest of any record that has been here, or that a peer has told of.
	clock uint64
	// stableClock is the clock below which all updates are in the value.
	stableClock uint64
	// setAside has the updates that have had their turn, but which the Type could not take. They
	// go wherever the value goes, until a Type can. Each has the id of its Order, and no prev.
	setAside      []record
	setAsideBytes int

	// records counts the entries, waiting those that are not stable, and bytes the
	// memory of all.
	records, waiting, bytes int

	// open means that a control record has been here: the cluster has outgrown its fixed
	// list, and the formats of the first release. controls counts those records.
	open     bool
	controls uint64
	roster   roster
	// floor has the entries that timestamps leave out, and folds the records that stand in
	// for them. cleanedByFolder covers the prev of new folds, until the next clean-up.
	floor, folds, cleanedByFolder vectorClock
	// reshaped means that the roster or the floor has changed, and the peers have yet to follow.
	reshaped bool
}

// received counts the records that have ever been here.
func (l *updateLog) received() (count uint64) {
	for _, d := range l.floor {
		if d.origin.valid() {
			count += d.seq
		}
	}
	for _, s := range l.streams {
		count += s.have() - s.floor
	}
	return count
}

// nextClock returns a clock that comes after that of every record here.
func (l *updateLog) nextClock() uint64 { return min(l.clock+1, maxCounter) }

func (l *updateLog) search(o origin) (int, bool) {
	return slices.BinarySearchFunc(l.streams, o, func(s *stream, o origin) int { return cmp.Compare(s.origin, o) })
}

// findStream returns the stream of o, or nil.
func (l *updateLog) findStream(o origin) *stream {
	if i, ok := l.search(o); ok {
		return l.streams[i]
	}
	return nil
}

// openStream returns the stream of o, and adds one without records if there is none.
func (l *updateLog) openStream(o origin) *stream {
	i, ok := l.search(o)
	if !ok {
		floor := l.floor.get(o)
		s := &stream{origin: o, floor: floor, base: floor, applied: floor, journaled: floor, sealed: l.floor.has(sealMark(o))}
		l.streams = slices.Insert(l.streams, i, s)
	}
	return l.streams[i]
}

// stamp returns the timestamp that has the given counter of each stream.
func (l *updateLog) stamp(counter func(*stream) uint64) vectorClock {
	t := make(vectorClock, 0, len(l.streams))
	for _, s := range l.streams {
		if seq := counter(s); seq > s.floor {
			t = append(t, dot{s.origin, seq})
		}
	}
	return t
}

// replicaStamp covers the records that have been received.
func (l *updateLog) replicaStamp() vectorClock { return l.stamp((*stream).have) }

// baseStamp covers the records that have been cleaned up.
func (l *updateLog) baseStamp() vectorClock { return l.stamp(func(s *stream) uint64 { return s.base }) }

// valueStamp covers the records that the value reflects, and marks the sealed origins.
func (l *updateLog) valueStamp() vectorClock {
	t := l.stamp(func(s *stream) uint64 { return s.applied })
	for _, s := range l.streams {
		if s.sealed && !l.floor.has(sealMark(s.origin)) {
			t = t.with(sealMark(s.origin))
		}
	}
	return t
}

func (l *updateLog) isSealed(o origin) bool {
	s := l.findStream(o)
	return (s != nil && s.sealed) || l.floor.has(sealMark(o))
}

// isLost reports whether d is known to be lost, while its origin is not sealed yet.
func (l *updateLog) isLost(d dot) bool {
	s := l.findStream(d.origin)
	return s != nil && s.awaitsSeal() && s.have() < d.seq
}

// maxUnknownOrigins bounds the origins in a request that are new to the replica.
const maxUnknownOrigins = 1024

// hasTooManyUnknownOrigins reports whether t names too many unknown origins to wait
// for. Each that does not exist would cost a seal, and stay in all timestamps. If
// they are real, the client is served once the replica has caught up.
func (l *updateLog) hasTooManyUnknownOrigins(t vectorClock) bool {
	if len(t) <= maxUnknownOrigins {
		return false
	}
	unknown := 0
	for _, d := range t {
		if l.findStream(d.need().origin) == nil && !l.floor.has(d) {
			unknown++
		}
	}
	return unknown > maxUnknownOrigins
}

// addPage adds copies of those records of a page that come next. The replica
// timestamp moves one record at a time, so it never covers a missing record.
func (l *updateLog) addPage(now transport.Time, first dot, records []record) (added int) {
	s := l.openStream(first.origin)
	for i, rec := range records {
		if first.seq+uint64(i) == s.have()+1 && l.mayTake(&rec) {
			rec.data = bytes.Clone(rec.data)
			l.add(now, s, rec)
			added++
		}
	}
	return added
}

// add makes rec, whose data it keeps, the next record of s.
func (l *updateLog) add(now transport.Time, s *stream, rec record) dot {
	e := l.appendEntry(s, rec)
	if rec.id != uuid.Nil {
		l.executed.add(now, receipt{rec.id, e.at}, rec.clock)
	}
	if rec.control != nil {
		l.open = true
		l.controls++
	}
	l.schedule(e)
	l.releaseWaiting(s)
	return e.at
}

// appendEntry puts rec at the end of s, without deciding when it runs.
func (l *updateLog) appendEntry(s *stream, rec record) *entry {
	e := &entry{record: rec, at: dot{s.origin, s.have() + 1}}
	s.entries.Push(e)
	l.clock = max(l.clock, rec.clock)
	l.records++
	l.bytes += entryOverhead + len(rec.data)
	return e
}

// advance moves e past the entries of its prev that are met. It returns the stream
// that e must wait for next, or nil if e is stable. An entry that is met stays met,
// so none is looked at twice.
func (l *updateLog) advance(e *entry) (blocker *stream) {
	for e.awaits < len(e.prev) {
		needed := e.prev[e.awaits].need()
		s := l.openStream(needed.origin)
		if s.blocks(needed.seq) {
			return s
		}
		e.awaits++
	}
	return nil
}

// schedule files e as waiting or stable. A stable seal takes effect at once, so that
// all that it releases is sorted together with the rest.
func (l *updateLog) schedule(e *entry) {
	blocker := l.advance(e)
	if blocker != nil {
		heap.Push(&blocker.waiting, e)
		l.waiting++
		return
	}
	l.stable = append(l.stable, e)
	if e.isSeal() {
		s := l.openStream(e.seals)
		s.sealed = true
		l.releaseWaiting(s)
	}
}

// releaseWaiting schedules again the entries that s has stopped blocking.
func (l *updateLog) releaseWaiting(s *stream) {
	for len(s.waiting) > 0 && !s.blocks(s.waiting[0].awaited()) {
		e := s.waiting[0]
		heap.Pop(&s.waiting)
		l.waiting--
		l.schedule(e)
	}
}

// rescheduleWaiting files the waiting entries again, after their prev has been rewritten.
func (l *updateLog) rescheduleWaiting() {
	var all []*entry
	for _, s := range l.streams {
		all = append(all, s.waiting...)
		s.waiting = nil
	}
	l.waiting = 0
	for _, e := range all {
		e.awaits = 0
		l.schedule(e)
	}
}

// runControl changes the roster or the floor. No session depends on the roster, so a record
// about members does not move the value timestamp.
func (l *updateLog) runControl(e *entry) {
	for _, m := range e.control.members {
		l.roster.merge(m)
	}
	if e.isFold() {
		l.applyFold(e)
	}
	l.reshaped = true
	e.ran = true
}

// run gives the stable updates to apply by their clocks, which is a causal order.
func (l *updateLog) run(apply func(*entry)) {
	slices.SortFunc(l.stable, func(a, b *entry) int { return cmp.Compare(a.clock, b.clock) })
	for _, e := range l.stable {
		if e.control != nil {
			l.runControl(e)
			continue
		}
		if !e.isSeal() {
			if !l.executed.isCopy(receipt{e.id, e.at}) {
				apply(e)
			}
			// A copy counts too, since some client may hold its timestamp.
			l.markApplied(e.at)
		}
		for _, d := range e.prev {
			l.markApplied(d.need())
		}
		e.ran = true
	}
	clear(l.stable)
	l.stable = l.stable[:0]
}

// markApplied merges d into the value timestamp, short of any records that were lost.
func (l *updateLog) markApplied(d dot) {
	s := l.openStream(d.origin)
	s.applied = max(s.applied, min(d.seq, s.have()))
}

// markJournaled notes that the store has every record.
func (l *updateLog) markJournaled() {
	for _, s := range l.streams {
		s.journaled = s.have()
	}
}

// cleanUp drops the records that heldByAll covers, up to one that has not run.
func (l *updateLog) cleanUp(heldByAll vectorClock) {
	for _, s := range l.streams {
		last := heldByAll.get(s.origin)
		for s.base < min(last, s.have()) && s.entry(s.base+1).ran {
			l.dropOldest(s)
		}
	}
}

func (l *updateLog) dropOldest(s *stream) {
	e, _ := s.entries.Pop()
	s.base++
	l.records--
	l.bytes -= entryOverhead + len(e.data)
}
