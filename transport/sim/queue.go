package sim

import (
	"math/bits"
	"time"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/transport"
)

type eventKind uint8

const (
	kindPacket eventKind = iota // a datagram reaches node
	kindWake                    // node has work
	kindStream                  // the head of stream arrives
	kindAction                  // run carries out an action of the plan
	kindInput                   // run gives node a notice, or restarts it
	kindFile                    // run carries out one of node's file requests or jobs
	kindTimer                   // run does anything else
)

// event is something that will happen. Events and their buffers are recycled.
type event struct {
	kind   eventKind
	node   *Node
	run    func()
	stream *stream

	from, to transport.Addr
	sender   int
	data     []byte
	summary  summary // of the message, if the run is guided
	traced   int     // index in the trace, or -1
}

type entry struct {
	at    time.Duration
	seq   uint64 // first come, first served
	event *event
}

// earlier is 1 if a comes before b, else 0. It subtracts instead of branching,
// since no processor can predict the answer.
func (a *entry) earlier(b *entry) int {
	_, borrow := bits.Sub64(a.seq, b.seq, 0)
	_, borrow = bits.Sub64(uint64(a.at), uint64(b.at), borrow)
	return int(borrow)
}

// queue holds the events to come, in a binary heap. Many packets arrive in the order in
// which they were sent, and those wait in a lane instead, at a cost that does not grow with
// their number.
type queue struct {
	heap []entry
	lane fifo.Queue[entry] // the earliest first
	seq  uint64
	free []*event
}

func (q *queue) alloc(kind eventKind) *event {
	n := len(q.free)
	if n == 0 {
		return &event{kind: kind, traced: -1}
	}
	e := q.free[n-1]
	q.free = q.free[:n-1]
	e.kind = kind
	e.traced = -1
	e.summary = summary{}
	return e
}

// maxSpareBytes is the largest buffer that an idle event may keep.
const maxSpareBytes = 128 << 10

func (q *queue) recycle(e *event) {
	if cap(e.data) > maxSpareBytes {
		e.data = nil
	}
	e.run, e.stream, e.node, e.data = nil, nil, nil, e.data[:0]
	q.free = append(q.free, e)
}

func (q *queue) push(at time.Duration, e *event) {
	q.seq++
	next := entry{max(at, 0), q.seq, e}
	if n := q.lane.Len(); e.kind == kindPacket && (n == 0 || q.lane.At(n-1).at <= next.at) {
		q.lane.Push(next)
	} else {
		q.insert(next)
	}
}

// first returns the earliest entry, or nil.
func (q *queue) first() *entry {
	switch {
	case q.laneIsFirst():
		return q.lane.At(0)
	case len(q.heap) > 0:
		return &q.heap[0]
	}
	return nil
}

// pop takes out the earliest entry, if it is due by end.
func (q *queue) pop(end time.Duration) (_ entry, ok bool) {
	switch {
	case q.laneIsFirst() && q.lane.At(0).at <= end:
		return q.lane.Pop()
	case len(q.heap) > 0 && q.heap[0].at <= end:
		return q.remove(0), true
	}
	return entry{}, false
}

func (q *queue) laneIsFirst() bool {
	return q.lane.Len() > 0 && (len(q.heap) == 0 || q.lane.At(0).earlier(&q.heap[0]) != 0)
}

// entries returns all of them, in no order, at the indexes that remove takes.
func (q *queue) entries() []entry {
	for e, ok := q.lane.Pop(); ok; e, ok = q.lane.Pop() {
		q.insert(e)
	}
	return q.heap
}

func (q *queue) insert(e entry) {
	q.heap = append(q.heap, entry{})
	q.up(len(q.heap)-1, e)
}

// remove takes out the entry at index i of the heap, whose earliest is at zero.
func (q *queue) remove(i int) entry {
	removed, last := q.heap[i], len(q.heap)-1
	moved := q.heap[last]
	q.heap = q.heap[:last]
	if i == last {
		return removed
	}
	// Sink the hole to a leaf, then raise the moved entry from there.
	for heap, child := q.heap, 2*i+1; child < last; child = 2*i + 1 {
		if child+1 < last {
			child += heap[child+1].earlier(&heap[child])
		}
		heap[i], i = heap[child], child
	}
	q.up(i, moved)
	return removed
}

func (q *queue) up(i int, e entry) {
	for i > 0 && e.earlier(&q.heap[(i-1)/2]) != 0 {
		q.heap[i], i = q.heap[(i-1)/2], (i-1)/2
	}
	q.heap[i] = e
}
