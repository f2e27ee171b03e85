package gossip

import "slices"

// rope is a long run of bytes, kept in pieces. Allocating one buffer for a large snapshot can
// use up the garbage collector's margin, and then every goroutine waits for a whole collection.
type rope struct {
	pieces [][]byte
	// ends has the offset that follows each piece.
	ends []int
}

func ropeOf(data []byte) (r rope) {
	r.add(data)
	return r
}

func (r *rope) len() int {
	if len(r.ends) == 0 {
		return 0
	}
	return r.ends[len(r.ends)-1]
}

// add keeps the pieces, which must not change any more.
func (r *rope) add(pieces ...[]byte) {
	for _, piece := range pieces {
		r.ends = append(r.ends, r.len()+len(piece))
		r.pieces = append(r.pieces, piece)
	}
}

// slice returns up to size bytes from offset on. They may be the rope's own.
func (r *rope) slice(offset, size int) []byte {
	size = min(size, r.len()-offset)
	if size == 0 {
		return nil
	}
	i, _ := slices.BinarySearch(r.ends, offset+1)
	first := r.pieces[i][len(r.pieces[i])-(r.ends[i]-offset):]
	if len(first) >= size {
		return first[:size:size]
	}
	joined := append(make([]byte, 0, size), first...)
	for i++; len(joined) < size; i++ {
		piece := r.pieces[i]
		joined = appendPiece(joined, piece[:min(len(piece), size-len(joined))])
	}
	return joined
}

func (r *rope) bytes() []byte { return r.slice(0, r.len()) }

// appendPiece is a call of its own, at which a long copy can be interrupted. Otherwise a garbage
// collection would wait for the whole copy, and other goroutines with it.
//
//go:noinline
func appendPiece(dst, piece []byte) []byte { return append(dst, piece...) }
