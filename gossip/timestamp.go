package gossip

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// origin names one incarnation of one replica's store: the replica's index in
// the top byte, then a random number. Counters belong to an origin, so a replica
// that starts again on an empty disk reuses none. It is even, and not zero.
type origin uint64

const originBits = 56

func newOrigin(index int, rand transport.Rand) origin {
	return origin(uint64(index)<<originBits | max(rand.Uint64()>>(64-originBits)&^1, 2))
}

func (o origin) valid() bool { return o != 0 && o&1 == 0 }

func (o origin) replica() int { return int(o >> originBits) }

func (o origin) String() string { return fmt.Sprintf("r%d.%03x", o.replica(), uint64(o)>>1&0xfff) }

// dot names one record: the seq-th that an origin accepted, from 1.
type dot struct {
	origin origin
	seq    uint64
}

// sealMark is the entry of a timestamp that takes the place of o's lost records.
// Like them, it is satisfied only where o is sealed. So whoever has seen an update
// that waited for them still depends on all that the update depended on.
func sealMark(o origin) dot { return dot{o | 1, 1} }

// need returns the record that an entry of a timestamp waits for. For a mark, that
// is one which never comes.
func (d dot) need() dot {
	if d.origin&1 == 1 {
		return dot{d.origin &^ 1, maxCounter}
	}
	return d
}

func (d dot) String() string {
	if d.need() != d {
		return fmt.Sprintf("%v:sealed", d.origin)
	}
	return fmt.Sprintf("%v:%d", d.origin, d.seq)
}

// timestamp is a vector timestamp: for each origin, in ascending order, the last
// of its records that is covered. An origin that is left out counts as zero.
// Timestamps are shared freely, so none is ever modified.
type timestamp []dot

func (t timestamp) search(o origin) (int, bool) {
	return slices.BinarySearchFunc(t, o, func(d dot, o origin) int { return cmp.Compare(d.origin, o) })
}

func (t timestamp) get(o origin) uint64 {
	if i, ok := t.search(o); ok {
		return t[i].seq
	}
	return 0
}

func (t timestamp) has(d dot) bool { return t.get(d.origin) >= d.seq }

func (t timestamp) covers(u timestamp) bool {
	return !slices.ContainsFunc(u, func(d dot) bool { return !t.has(d) })
}

// with returns t with one entry replaced.
func (t timestamp) with(d dot) timestamp {
	i, found := t.search(d.origin)
	rest := t[i:]
	if found {
		rest = rest[1:]
	}
	if d.seq == 0 {
		return slices.Concat(t[:i], rest)
	}
	return slices.Concat(t[:i], timestamp{d}, rest)
}

// including returns the least timestamp that covers t and d.
func (t timestamp) including(d dot) timestamp {
	if t.has(d) {
		return t
	}
	return t.with(d)
}

func (t timestamp) merge(u timestamp) timestamp {
	if t.covers(u) {
		return t
	}
	return combine(t, u, func(a, b uint64) uint64 { return max(a, b) })
}

// combine applies f to the two counters of each origin.
func combine(t, u timestamp, f func(a, b uint64) uint64) timestamp {
	out := make(timestamp, 0, max(len(t), len(u)))
	pairs(t, u, func(o origin, a, b uint64) {
		if seq := f(a, b); seq > 0 {
			out = append(out, dot{o, seq})
		}
	})
	return out
}

// pairs visits each origin of t or u, in order, with its two counters.
func pairs(t, u timestamp, visit func(o origin, a, b uint64)) {
	for len(t) > 0 || len(u) > 0 {
		switch {
		case len(u) == 0 || (len(t) > 0 && t[0].origin < u[0].origin):
			visit(t[0].origin, t[0].seq, 0)
			t = t[1:]
		case len(t) == 0 || u[0].origin < t[0].origin:
			visit(u[0].origin, 0, u[0].seq)
			u = u[1:]
		default:
			visit(t[0].origin, t[0].seq, u[0].seq)
			t, u = t[1:], u[1:]
		}
	}
}

func (t timestamp) String() string {
	parts := make([]string, len(t))
	for i, d := range t {
		parts[i] = d.String()
	}
	return "[" + strings.Join(parts, ",") + "]"
}

// newID draws a version 4 UUID.
func newID(rand transport.Rand) uuid.UUID {
	id, _ := uuid.NewRandomFromReader(rand) // a Rand never fails
	return id
}
