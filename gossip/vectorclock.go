package gossip

import (
	"fmt"
	"slices"
	"sort"
	"strings"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// origin names one incarnation of one replica's store: the replica's index in
// the top byte, then a random number. Counters belong to an origin, so a replica
// that starts again on an empty disk reuses none. It is even, and not zero.
type origin uint64

const (
	// originBits is the width of an origin's random part.
	originBits = 56
	minOrigin  = 2
	// markBit is set in the origin of a seal mark, and in no true origin.
	markBit = 1
	// unlisted stands for the index of a replica that is in no fixed list.
	unlisted = MaxReplicas - 1
)

func newOrigin(index int, rand transport.Rand) origin {
	random := rand.Uint64() >> (64 - originBits)
	return origin(uint64(index)<<originBits | max(random&^markBit, minOrigin))
}

func (o origin) valid() bool { return o != 0 && o&markBit == 0 }

// replica returns the place of o's replica in the list.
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
func sealMark(o origin) dot { return dot{o | markBit, 1} }

// need returns the record that an entry of a timestamp waits for. For a mark, that
// is one which never comes.
func (d dot) need() dot {
	if d.origin&markBit != 0 {
		return dot{d.origin &^ markBit, maxCounter}
	}
	return d
}

func (d dot) String() string {
	if d.need() != d {
		return fmt.Sprintf("%v:sealed", d.origin)
	}
	return fmt.Sprintf("%v:%d", d.origin, d.seq)
}

// vectorClock is the type of every timestamp. It has, for each origin in ascending
// order, the last of its records that is covered. An origin that is left out counts
// as zero. Vector clocks are shared freely, so none is ever modified.
type vectorClock []dot

func (t vectorClock) search(o origin) (int, bool) {
	// Unlike slices.BinarySearchFunc, this is inlined together with its comparison.
	i := sort.Search(len(t), func(i int) bool { return t[i].origin >= o })
	return i, i < len(t) && t[i].origin == o
}

func (t vectorClock) get(o origin) uint64 {
	if i, ok := t.search(o); ok {
		return t[i].seq
	}
	return 0
}

func (t vectorClock) has(d dot) bool { return t.get(d.origin) >= d.seq }

// covers reports whether t has every record that u has.
func (t vectorClock) covers(u vectorClock) bool {
	return !slices.ContainsFunc(u, func(d dot) bool { return !t.has(d) })
}

// with returns t with one entry replaced, or removed if its counter is zero.
func (t vectorClock) with(d dot) vectorClock {
	i, found := t.search(d.origin)
	rest := t[i:]
	if found {
		rest = rest[1:]
	}
	if d.seq == 0 {
		return slices.Concat(t[:i], rest)
	}
	return slices.Concat(t[:i], vectorClock{d}, rest)
}

// including returns the least timestamp that covers t and d.
func (t vectorClock) including(d dot) vectorClock {
	if t.has(d) {
		return t
	}
	return t.with(d)
}

// merge returns the least timestamp that covers both t and u.
func (t vectorClock) merge(u vectorClock) vectorClock {
	if t.covers(u) {
		return t
	}
	return combine(t, u, func(a, b uint64) uint64 { return max(a, b) })
}

// intersect returns the greatest timestamp that both t and u cover.
func (t vectorClock) intersect(u vectorClock) vectorClock {
	return combine(t, u, func(a, b uint64) uint64 { return min(a, b) })
}

// combine applies f to the two counters of each origin.
func combine(t, u vectorClock, f func(a, b uint64) uint64) vectorClock {
	out := make(vectorClock, 0, max(len(t), len(u)))
	pairs(t, u, func(o origin, a, b uint64) {
		if seq := f(a, b); seq > 0 {
			out = append(out, dot{o, seq})
		}
	})
	return out
}

// pairs visits each origin of t or u, in order, with its two counters.
func pairs(t, u vectorClock, visit func(o origin, a, b uint64)) {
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
			t = t[1:]
			u = u[1:]
		}
	}
}

func (t vectorClock) String() string {
	parts := make([]string, len(t))
	for i, d := range t {
		parts[i] = d.String()
	}
	return "[" + strings.Join(parts, ",") + "]"
}

// newID draws a version 4 UUID.
func newID(rand transport.Rand) uuid.UUID {
	id, _ := uuid.NewRandomFromReader(rand) // A Rand never fails.
	return id
}
