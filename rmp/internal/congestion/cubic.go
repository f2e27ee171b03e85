package congestion

import (
	"sort"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// The factors are in thousandths.
const (
	// beta is the share of the window that congestion leaves. With the RFC's 700, a path with a
	// shallow queue would be idle for too much of the time.
	beta = 875
	// alpha is the Reno-friendly increase, in datagrams for each round. The RFC's formula gives 200 for
	// this beta. A flow under the queueBound grows for only part of the time, and needs more to keep up with Linux.
	alpha = 300
	// steepness is C, in datagrams for each second cubed.
	steepness = 400
	// searchGrowth is the least share by which the window grows in a round between slow start and the
	// next congestion. The bursts of slow start overflow a shallow queue long before the link is full.
	searchGrowth = 100
	// slowStartBeta is lower, as the window has doubled since the loss began.
	slowStartBeta = 500
	// maxCurveTime keeps the cube from overflowing. By then the curve is above any window.
	maxCurveTime = 100 * time.Second
)

// cubic is the window of RFC 9438. After a decrease it follows a cubic curve in time, which is
// flat at the window that met congestion, or Reno's straight line if that is higher.
type cubic struct {
	window    int64
	slowStart bool
	searching bool // only slow start has met congestion

	epochAt   transport.Time // when the curve began
	plateau   int64          // W_max in the RFC
	toPlateau time.Duration  // K
	reno      int64          // W_est
}

// curve returns how far from its plateau the window is at so much time from it.
func curve(t time.Duration) int64 {
	ms := min(t, maxCurveTime).Milliseconds()
	return ms * ms * ms / perMille * steepness / perMille * Datagram / (perMille * perMille)
}

// decrease keeps so many thousandths of the window that was in use, and begins a new curve.
func (c *cubic) decrease(now transport.Time, inUse, keep int64) {
	c.window = max(inUse*keep/perMille, minWindow)
	c.searching = c.slowStart
	c.slowStart = false
	c.reno = c.window
	plateau := min(inUse, c.window*perMille/beta)
	if plateau < c.plateau {
		// Fast convergence: congestion came sooner than last time, so leave room for a new flow.
		plateau = (plateau + c.window) / 2
	}
	c.aimAt(now, plateau)
}

// aimAt begins a curve from the present window to that plateau.
func (c *cubic) aimAt(now transport.Time, plateau int64) {
	c.epochAt = now
	c.plateau = plateau
	c.toPlateau = time.Millisecond * time.Duration(sort.Search(int(maxCurveTime.Milliseconds()), func(ms int) bool {
		return curve(time.Duration(ms)*time.Millisecond) >= c.plateau-c.window
	}))
}

// increase grows the window for bytes that have arrived.
func (c *cubic) increase(now transport.Time, arrived int64, rtt time.Duration) {
	if c.slowStart {
		c.add(arrived)
		return
	}
	c.reno += ceilDiv(alpha*Datagram*arrived, perMille*c.window)
	target := min(c.plateau+curve(now.Sub(c.epochAt)+rtt-c.toPlateau), c.window*3/2)
	growth := max((target-c.window)*arrived/c.window, c.reno-c.window, 0)
	if c.searching {
		growth = max(growth, arrived*searchGrowth/perMille)
	}
	c.add(growth)
}

func (c *cubic) add(bytes int64) { c.window = min(c.window+bytes, maxWindow) }

// pause leaves out of the curve a time in which the window was not in full use.
func (c *cubic) pause(d time.Duration) { c.epochAt = c.epochAt.Add(d) }

func ceilDiv(a, b int64) int64 { return (a + b - 1) / b }
