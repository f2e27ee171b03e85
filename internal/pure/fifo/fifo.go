// Package fifo has first-in, first-out queues, of values and of bytes.
package fifo

// Queue holds values in order of arrival, in a ring buffer. The zero value is empty and ready.
// It grows as needed: its owner enforces the limit.
type Queue[T any] struct {
	ring    []T // its length is zero or a power of two
	head, n int
}

// Len returns the number of values.
func (q *Queue[T]) Len() int { return q.n }

// At points to the i-th oldest value, until the next Push or Pop.
func (q *Queue[T]) At(i int) *T {
	if uint(i) >= uint(q.n) {
		panic("fifo: index out of range")
	}
	return &q.ring[(q.head+i)&(len(q.ring)-1)]
}

// Push adds v as the newest value.
func (q *Queue[T]) Push(v T) {
	if q.n == len(q.ring) {
		q.grow()
	}
	q.ring[(q.head+q.n)&(len(q.ring)-1)] = v
	q.n++
}

// Pop removes and returns the oldest value, if there is one.
func (q *Queue[T]) Pop() (T, bool) {
	var zero T
	if q.n == 0 {
		return zero, false
	}
	v := q.ring[q.head]
	q.ring[q.head] = zero
	q.head = (q.head + 1) & (len(q.ring) - 1)
	q.n--
	return v, true
}

func (q *Queue[T]) grow() {
	ring := make([]T, max(4, 2*len(q.ring)))
	n := copy(ring, q.ring[q.head:])
	copy(ring[n:], q.ring[:q.head])
	q.ring, q.head = ring, 0
}
