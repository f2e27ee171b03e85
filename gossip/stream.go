package gossip

import (
	"slices"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/transport"
)

// entry is a record in the log.
type entry struct {
	record
	// at names the record.
	at dot
	// awaits is the index of the first entry of prev that is not met, while there is one.
	awaits int
	ran    bool
}

// entryOverhead is about what an entry takes in memory besides its data.
const entryOverhead = 160

// awaited returns the number of the record that a waiting entry needs next.
func (e *entry) awaited() uint64 { return e.prev[e.awaits].need().seq }

// stream is all that a replica knows of one origin.
type stream struct {
	origin origin
	// Records up to base have been cleaned up. The rest follow without a gap.
	base    uint64
	entries fifo.Long[*entry]
	// floor is the origin's entry in the floor. No timestamp shows a counter up to it.
	floor uint64
	// applied is the origin's entry in the value timestamp.
	applied uint64
	// journaled is the last record that has gone to the store.
	journaled uint64
	// waiting has the entries, of any origin, that wait for a record of this one.
	waiting waitHeap

	// endedBy is set once a census has found records of the origin missing. It is a
	// time by which the origin had been replaced. It is not stored.
	endedBy transport.Time
	// sealed means that no further record of the origin exists anywhere.
	sealed bool
}

// have is the origin's entry in the replica timestamp.
func (s *stream) have() uint64 { return s.base + uint64(s.entries.Len()) }

// entry returns record number seq, which must be in the log.
func (s *stream) entry(seq uint64) *entry { return s.entries.At(int(seq - s.base - 1)) }

// blocks reports whether something that depends on record number seq must wait.
func (s *stream) blocks(seq uint64) bool { return s.have() < seq && !s.sealed }

// awaitsSeal reports whether no further record of the origin exists, while updates
// that were lost with it may still be retried.
func (s *stream) awaitsSeal() bool { return s.endedBy != 0 && !s.sealed }

// page returns the records from first to last, or as many as fit in room bytes.
func (s *stream) page(first, last uint64, room int) []record {
	records := make([]record, s.pageEnd(first, last, room)-first)
	for i := range records {
		records[i] = s.entry(first + uint64(i)).record
	}
	return records
}

// pageEnd returns the number of the record that follows a page from first to at
// most last.
func (s *stream) pageEnd(first, last uint64, room int) uint64 {
	budget := pageBudget{room: room}
	for seq := first; seq <= last; seq++ {
		budget.add(&s.entry(seq).record)
		if budget.isExceeded() {
			return seq
		}
	}
	return last + 1
}

// waitHeap orders the entries that wait for one origin by the record they await.
// It implements [container/heap.Interface].
type waitHeap []*entry

func (h *waitHeap) Len() int           { return len(*h) }
func (h *waitHeap) Less(i, j int) bool { return (*h)[i].awaited() < (*h)[j].awaited() }
func (h *waitHeap) Swap(i, j int)      { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }

func (h *waitHeap) Push(x any) {
	if e, ok := x.(*entry); ok {
		*h = append(*h, e)
	}
}

func (h *waitHeap) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	*h = slices.Delete(*h, last, last+1)
	return e
}
