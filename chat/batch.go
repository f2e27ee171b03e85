package chat

import (
	"encoding/binary"
	"slices"
)

// A batch is one or more messages of one sender, each after its length. It is
// numbered, ordered and resent as a whole, so only the sender and the final
// reader do work for each message.

func appendToBatch(batch, data []byte) []byte {
	return append(binary.AppendUvarint(batch, uint64(len(data))), data...)
}

// splitBatch takes the first message off a batch.
func splitBatch(batch []byte) (data, rest []byte, ok bool) {
	size, n := binary.Uvarint(batch)
	if n <= 0 || size > uint64(len(batch)-n) {
		return nil, nil, false
	}
	end := n + int(size)
	return batch[n:end:end], batch[end:], true
}

func validBatch(batch []byte) bool {
	ok := len(batch) > 0
	for ok && len(batch) > 0 {
		_, batch, ok = splitBatch(batch)
	}
	return ok
}

// spares are buffers of batches that are done with. Reusing them leaves the
// application's copy as the only garbage.
type spares [][]byte

// take returns an empty buffer for size bytes, and not for many more, since the
// limits count lengths.
func (s *spares) take(size int) []byte {
	if last := len(*s) - 1; last >= 0 {
		buf := (*s)[last]
		(*s)[last], *s = nil, (*s)[:last]
		if size <= cap(buf) && cap(buf) <= 2*size+entryBytes {
			return buf[:0]
		}
	}
	return slices.Grow([]byte(nil), size)
}

func (s *spares) copyOf(batch []byte) []byte { return append(s.take(len(batch)), batch...) }

func (s *spares) give(buf []byte) {
	if buf != nil && cap(buf) <= 2*frameBytes && len(*s) < maxInFlight {
		*s = append(*s, buf)
	}
}
