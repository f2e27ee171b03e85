package congestion

import (
	"math/bits"
	"time"
)

const (
	// The period is the next power of two, in nanoseconds, above so many rounds within these times.
	beatRounds = 16
	minBeat    = time.Second / 4
	maxBeat    = 4 * time.Second
)

// beat tells a flow when to drain its bytes from the queue. One that drained by itself would take the
// bytes of other rmp flows for those of TCP. Each would then claim half of the link, and three would fill
// any queue. So all drain together, when the wall clock passes a multiple of a power of two.
//
// The clock only chooses the moment. If it jumps, one drain comes early.
type beat struct {
	unixNano int64
}

// passed reports whether there has been a beat since the last call. The periods are powers of two, so a
// flow with a long round trip meets the others at each of its own beats.
func (b *beat) passed(unixNano int64, rtt time.Duration) bool {
	shift := bits.Len64(uint64(min(max(beatRounds*rtt, minBeat), maxBeat)))
	last := b.unixNano
	b.unixNano = unixNano
	return unixNano>>shift != last>>shift
}
