package gossip

import (
	"github.com/google/uuid"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/transport"
)

// idOverhead is about what one id takes in memory.
const idOverhead = 96

// executedTable makes each update run once. It remembers, for each recent request
// id, the first record that brought it. That record is applied, and any other with
// the same id is a copy.
type executedTable struct {
	first map[uuid.UUID]dot
	// byAge has the same ids, oldest first.
	byAge fifo.Queue[seenID]
	// loadedAt stands in for the time of ids that came from a store or a snapshot.
	// It is later than their true time, so they are never forgotten too early.
	loadedAt transport.Time
}

// seenID is a request id and its first record, with the time at which this replica first saw it.
type seenID struct {
	receipt
	at transport.Time
	// clock is at least that of the record.
	clock uint64
}

func (x *executedTable) len() int { return x.byAge.Len() }

func (x *executedTable) add(now transport.Time, rc receipt, clock uint64) {
	if _, known := x.first[rc.id]; known {
		return
	}
	if x.first == nil {
		x.first = make(map[uuid.UUID]dot)
	}
	x.first[rc.id] = rc.dot
	x.byAge.Push(seenID{rc, now, clock})
}

// isCopy reports whether another record brought the same update first.
func (x *executedTable) isCopy(rc receipt) bool {
	first, known := x.first[rc.id]
	return known && first != rc.dot
}

// refreshDots follows a change of the dots in first.
func (x *executedTable) refreshDots() {
	for i := range x.len() {
		seen := x.byAge.At(i)
		seen.dot = x.first[seen.id]
	}
}

// oldest returns when the oldest id was first seen, or Never.
func (x *executedTable) oldest() transport.Time {
	if x.len() == 0 {
		return transport.Never
	}
	return max(x.byAge.At(0).at, x.loadedAt)
}

// forget drops the ids that were seen by the given time, and whose clocks are below the limit. It
// stops at one whose record has not been cleaned up, because a copy of that might yet be run.
func (x *executedTable) forget(seenBy transport.Time, limit uint64, cleanedUp vectorClock) {
	for x.oldest() <= seenBy && x.byAge.At(0).clock < limit && cleanedUp.has(x.byAge.At(0).dot) {
		old, _ := x.byAge.Pop()
		delete(x.first, old.id)
	}
	if x.len() == 0 {
		*x = executedTable{} // Neither a map nor a queue shrinks by itself.
	}
}
