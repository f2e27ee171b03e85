package sim

import (
	"time"

	"github.com/stepnet/stepnet/transport"
)

// Epoch is the true time at the start of every run, in Unix nanoseconds:
// 2030-01-01 00:00:00 UTC.
const Epoch int64 = 1_893_456_000 * int64(time.Second)

const (
	million     = 1_000_000
	maxDriftPPM = million / 2
	never       = time.Duration(transport.Never)
)

// Clock is how one node's clocks are wrong.
type Clock struct {
	// Offset is added to the wall clock.
	Offset time.Duration `json:"offset,omitempty"`
	// DriftPPM makes both clocks run fast, or slow, by so many millionths.
	DriftPPM int `json:"driftPPM,omitempty"`
}

// local is how much of the node's time passes in d.
func (c Clock) local(d time.Duration) time.Duration {
	if c.DriftPPM == 0 {
		return d
	}
	ppm := time.Duration(c.DriftPPM)
	return d + d/million*ppm + d%million*ppm/million
}

// global is a true time by which at least d has passed on the node.
func (c Clock) global(d time.Duration) time.Duration {
	if c.DriftPPM == 0 {
		return d
	}
	rate := time.Duration(million + c.DriftPPM)
	t := d/rate*million + d%rate*million/rate
	for c.local(t) < d {
		t++
	}
	return t
}

// Now reads the node's clocks. The monotonic one starts afresh at each boot.
func (n *Node) Now() transport.Now {
	t := n.clock.local(n.world.now)
	return transport.Now{Mono: transport.Time(t + n.monoShift), UnixNano: Epoch + int64(t+n.clock.Offset)}
}

// when converts one of the node's deadlines to the time of the world.
func (n *Node) when(deadline transport.Time) time.Duration {
	if deadline > transport.Never/4 {
		return never
	}
	return max(n.clock.global(max(time.Duration(deadline)-n.monoShift, 0)), n.world.now)
}
