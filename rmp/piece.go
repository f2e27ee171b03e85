package rmp

import (
	"cmp"
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// A segment that has left cannot be cut anew, because a copy of it may still arrive. So if the
// path narrows, it is sent again in pieces, which the receiver joins into the same segment.

const (
	// segmentPieces is enough for each piece to fit the narrowest path.
	segmentPieces = 3
	maxPieceBytes = (MaxDatagramBytes - segmentHeader + segmentPieces - 1) / segmentPieces
	// maxPartials bounds the segments of one session that lack pieces.
	maxPartials = 32
)

// pieceSpan returns where a piece lies in a segment of size bytes.
func pieceSpan(size, index int) (from, to int) {
	return size * index / segmentPieces, size * (index + 1) / segmentPieces
}

// sendPieces sends one transmission of a segment as several datagrams. A queue that is nearly
// full takes only the first of them, so each probe begins with another piece.
func (s *sender) sendPieces(seq uint64) {
	seg := s.segment(seq)
	for i := range segmentPieces {
		index := (s.probes + i) % segmentPieces
		from, to := pieceSpan(int(seg.size), index)
		head, tail := s.outbox.span(seg.position+uint64(from), to-from)
		piece := packet{kind: kindPiece, session: s.key, seq: uint32(seq), stamp: uint32(seg.stamp), size: uint16(seg.size), index: byte(index)}
		s.env.out.sendWithBody(s.peer.path(), &piece, head, tail)
	}
}

// partial is a segment of which some pieces have arrived, perhaps from several transmissions.
type partial struct {
	seq     uint64
	payload []byte // a buffer of the receivePool
	arrived [segmentPieces]bool
}

// onPiece keeps a piece, and takes in its segment if that is complete.
func (t *sessionTable) onPiece(now transport.Time, from transport.Addr, piece *packet) verdict {
	segment := packet{kind: kindSegment, flags: flagUrgent, session: piece.session, seq: piece.seq, stamp: piece.stamp}
	r := t.lookup(piece.session)
	if r == nil {
		return t.onSegment(now, from, &segment) // which answers with a RESET
	}
	seq := widen(piece.seq, r.next)
	if seq >= r.edge || r.has(seq) {
		return t.onSegment(now, from, &segment) // as a probe, since only the SACK is lacking
	}
	// The segment that is next is let in even so, since it may be the one that frees memory.
	if t.pool.full() && seq != r.next {
		return dropOverflow
	}
	part := r.partialFor(seq, int(piece.size))
	if part == nil {
		return dropOverflow
	}
	if len(part.payload) != int(piece.size) {
		return dropMalformed
	}
	start, _ := pieceSpan(len(part.payload), int(piece.index))
	copy(part.payload[start:], piece.payload)
	part.arrived[piece.index] = true
	if slices.Contains(part.arrived[:], false) {
		return accepted
	}
	// The buffer must not count against the segment's own admission.
	var whole [MaxDatagramBytes]byte
	segment.payload = append(whole[:0], part.payload...)
	r.dropPartials(func(other uint64) bool { return other == seq })
	return t.onSegment(now, from, &segment)
}

// partialFor finds or adds a partial. When there are too many, the earliest segments are
// preferred, because they hold up the rest. It returns nil if seq is not among those.
func (r *receiver) partialFor(seq uint64, size int) *partial {
	i, found := slices.BinarySearchFunc(r.partials, seq, func(p partial, seq uint64) int { return cmp.Compare(p.seq, seq) })
	if found {
		return &r.partials[i]
	}
	if i == maxPartials {
		return nil
	}
	if len(r.partials) == maxPartials {
		latest := r.partials[maxPartials-1].seq
		r.dropPartials(func(other uint64) bool { return other == latest })
	}
	r.partials = slices.Insert(r.partials, i, partial{seq: seq, payload: r.pool.getBuffer()[:size]})
	return &r.partials[i]
}

// dropPartials frees those whose numbers match.
func (r *receiver) dropPartials(match func(seq uint64) bool) {
	r.partials = slices.DeleteFunc(r.partials, func(p partial) bool {
		if !match(p.seq) {
			return false
		}
		r.pool.putBuffer(p.payload)
		return true
	})
}
