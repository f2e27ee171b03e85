package gossip

import (
	"time"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/transport"
)

const (
	// idOverhead is about what one id takes in memory.
	idOverhead = 96
	// A census of a busy cluster releases many ids. These keep forgetting them from holding up requests.
	maxForgotten = 4096
	forgetPause  = time.Millisecond
)

// executedTable makes each update run once. It remembers, for each recent request
// id, the first record that brought it. That record is applied, and any other with
// the same id is a copy.
type executedTable struct {
	first map[uuid.UUID]dot
	// byAge has the same ids, oldest first.
	byAge fifo.Long[seenID]
	// loadedAt stands in for the time of ids that came from a store or a snapshot.
	// It is later than their true time, so they are never forgotten too early.
	loadedAt transport.Time
	// expired is what the latest census has released, or nil. forgetting means that some of it
	// may be left to drop.
	expired    *expiredIDs
	forgetting bool
}

// expiredIDs has the arguments of forget.
type expiredIDs struct {
	seenBy    transport.Time
	limit     uint64
	cleanedUp vectorClock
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
	for range x.len() {
		seen, _ := x.byAge.Pop()
		seen.dot = x.first[seen.id]
		x.byAge.Push(seen)
	}
}

// oldest returns when the oldest id was first seen, or Never.
func (x *executedTable) oldest() transport.Time {
	if x.len() == 0 {
		return transport.Never
	}
	return max(x.byAge.At(0).at, x.loadedAt)
}

// forget has tick drop the ids that were seen by the given time, and whose clocks are below the limit.
// It stops at one whose record has not been cleaned up, because a copy of that might yet be run.
func (x *executedTable) forget(seenBy transport.Time, limit uint64, cleanedUp vectorClock) {
	x.expired = &expiredIDs{seenBy, limit, cleanedUp}
	x.forgetting = true
}

// raiseLimit lets the ids go that only the limit had kept, without waiting for another census.
func (x *executedTable) raiseLimit(limit uint64) {
	if x.expired != nil && limit > x.expired.limit {
		x.expired.limit = limit
		x.forgetting = true
	}
}

func (x *executedTable) isOldestExpired() bool {
	e := x.expired
	return x.oldest() <= e.seenBy && x.byAge.At(0).clock < e.limit && e.cleanedUp.has(x.byAge.At(0).dot)
}

func (x *executedTable) tick(now transport.Time) transport.Time {
	if !x.forgetting {
		return transport.Never
	}
	for n := 0; x.isOldestExpired(); n++ {
		if n == maxForgotten {
			return now.Add(forgetPause)
		}
		old, _ := x.byAge.Pop()
		delete(x.first, old.id)
	}
	x.forgetting = false
	if x.len() == 0 {
		*x = executedTable{} // A map does not shrink by itself.
	}
	return transport.Never
}
