package fifo

import "slices"

// chunkLen is how many values of a Long lie side by side.
const chunkLen = 256

// Long is a queue for millions of values. It never moves them all, as a Queue does when
// it grows, and it shrinks. A value that was popped stays in memory until the rest of its
// chunk has gone too. The zero value is empty and ready.
type Long[T any] struct {
	// All chunks but the last are full. Values in them never change, so clones can share them.
	chunks  [][]T
	head, n int
}

// Len returns the number of values.
func (q *Long[T]) Len() int { return q.n }

// At returns the i-th oldest value.
func (q *Long[T]) At(i int) T {
	if uint(i) >= uint(q.n) {
		panic("fifo: index out of range")
	}
	at := q.head + i
	return q.chunks[at/chunkLen][at%chunkLen]
}

// Push adds v as the newest value.
func (q *Long[T]) Push(v T) {
	last := (q.head + q.n) / chunkLen
	if last == len(q.chunks) {
		// Only the first chunk starts small, so that a short queue is cheap.
		q.chunks = append(q.chunks, make([]T, 0, min(last, 1)*chunkLen))
	}
	q.chunks[last] = append(q.chunks[last], v)
	q.n++
}

// Pop removes and returns the oldest value, if there is one.
func (q *Long[T]) Pop() (v T, ok bool) {
	if q.n == 0 {
		return v, false
	}
	v = q.At(0)
	q.head++
	q.n--
	switch {
	case q.n == 0:
		*q = Long[T]{}
	case q.head == chunkLen:
		q.chunks[0] = nil
		q.chunks = q.chunks[1:]
		q.head = 0
	}
	return v, true
}

// Clone returns a copy that shares the values. Another goroutine may use it while q changes.
func (q *Long[T]) Clone() Long[T] {
	chunks := slices.Clone(q.chunks)
	if last := len(chunks) - 1; last >= 0 {
		chunks[last] = slices.Clip(chunks[last])
	}
	return Long[T]{chunks, q.head, q.n}
}
