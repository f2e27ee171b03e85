package rmp

import (
	"time"

	"github.com/stepnet/stepnet/transport"
)

// Congestion control backs off from loss, as TCP does, but only from loss that
// the flow causes. Two signs tell that from a path that is simply lossy:
//
//   - A queue: every round trip of a round is well above the path's shortest.
//     Any loss then counts.
//   - More loss than the background, for buffers too shallow to show as delay.
//     The background is what remains just after backing off, and in quiet rounds.
//
// With a queue the window grows by one datagram a round, which together with
// backing off by a fraction shares a bottleneck evenly. Without one its growth
// doubles each round, and starts slowly again near where it last met congestion.
const (
	datagramCost  = MaxDatagramBytes + packetCost
	minWindow     = 2 * datagramCost
	initialWindow = 16 * datagramCost
	// Background loss is counted in thousandths, and believed up to this much.
	perMille      = 1000
	maxBackground = 350
	// keepPerMille is the share of the window that congestion leaves.
	keepPerMille = 700
	// stepTime is the round trip at which growth is one datagram a round. Slower
	// paths grow by more, or they would take minutes to even out.
	stepTime = 50 * time.Millisecond
	// backgroundSample is about how many transmissions the estimate spans.
	backgroundSample = 512
	// queueNoise is delay that scheduling alone can cause.
	queueNoise = time.Millisecond
	// minRTTLife is how long the shortest round trip is trusted, up to twice over,
	// since paths change.
	minRTTLife = 15 * time.Second
	// burstTime is how much sending a pause can save up: more than a late timer.
	burstTime = 2 * granularity
	forever   = time.Duration(transport.Never)
)

type congestion struct {
	window   int
	step     int
	ceiling  int // the window at the last congestion, until it is passed
	starting bool

	// Each is the shortest round trip of some period.
	minRTT, recentRTT, roundRTT, lastRoundRTT time.Duration
	recentEnd                                 transport.Time

	// A round ends when the stamp roundEnd is echoed.
	roundEnd       uint64
	sent, lostNow  int
	limited        bool
	probation      bool   // the first round after backing off
	countFrom      uint64 // earlier stamps were sent before backing off
	seen, seenLost int    // the background

	tokens   int
	refillAt transport.Time
}

func newCongestion() congestion {
	return congestion{
		window: initialWindow, step: datagramCost, starting: true, roundEnd: firstNumber,
		minRTT: forever, recentRTT: forever, roundRTT: forever, tokens: initialWindow,
	}
}

func (c *congestion) restart(nextStamp uint64) {
	*c = newCongestion()
	c.window, c.countFrom, c.roundEnd = minWindow, nextStamp, nextStamp
}

func (c *congestion) observe(now transport.Time, stamp uint64, rtt time.Duration) {
	if now >= c.recentEnd {
		c.minRTT, c.recentRTT, c.recentEnd = c.recentRTT, forever, now.Add(minRTTLife)
	}
	c.minRTT, c.recentRTT = min(c.minRTT, rtt), min(c.recentRTT, rtt)
	if stamp >= c.countFrom {
		c.roundRTT = min(c.roundRTT, rtt)
	}
}

// queued reports whether the last whole round met a queue.
func (c *congestion) queued() bool {
	return c.lastRoundRTT-c.minRTT > max(c.minRTT/8, queueNoise)
}

func (c *congestion) delivered(stamp uint64, cost int) {
	if stamp < c.countFrom {
		return
	}
	if c.sent++; c.starting && c.limited {
		c.window = min(c.window+cost, maxWindow*datagramCost)
	}
}

func (c *congestion) lost(stamp, nextStamp uint64) {
	if stamp < c.countFrom {
		return
	}
	c.sent++
	c.lostNow++
	background := maxBackground
	if !c.probation {
		background = min(perMille*c.seenLost/max(c.seen, 1), maxBackground)
	}
	// Over three standard deviations, and one packet, above what is expected.
	expected := int64(background * c.sent)
	excess := int64(perMille*(c.lostNow-1)) - expected
	switch excessive := excess > 0 && excess*excess > 9*perMille*expected; {
	case c.starting && (excessive || c.queued()):
		c.backOff(nextStamp, perMille/2) // it has doubled since the loss began
	case excessive || (c.queued() && expected < perMille):
		c.backOff(nextStamp, keepPerMille)
	case c.queued():
		// The loss may be chance, so give up no more than drains the queue.
		c.backOff(nextStamp, max(int(perMille*c.minRTT/c.lastRoundRTT), keepPerMille))
	}
}

func (c *congestion) backOff(nextStamp uint64, keep int) {
	c.ceiling, c.step = c.window, datagramCost
	c.window = max(c.window/perMille*keep, minWindow)
	c.roundRTT, c.lastRoundRTT = forever, 0
	c.starting, c.probation, c.limited = false, true, false
	c.countFrom, c.roundEnd = nextStamp, nextStamp+uint64(c.window/datagramCost)
	c.sent, c.lostNow = 0, 0
}

func (c *congestion) endRound(echoed, nextStamp uint64) {
	if echoed < c.roundEnd {
		return
	}
	if c.roundRTT != forever {
		c.lastRoundRTT = c.roundRTT
	}
	for c.seen, c.seenLost = c.seen+c.sent, c.seenLost+c.lostNow; c.seen > max(backgroundSample, 2*c.sent); {
		c.seen, c.seenLost = c.seen/2, c.seenLost/2
	}
	c.starting = c.starting && !c.queued()
	if c.limited && !c.starting {
		c.grow()
	}
	c.roundEnd, c.roundRTT = nextStamp, forever
	c.sent, c.lostNow, c.limited, c.probation = 0, 0, false, false
}

func (c *congestion) grow() {
	if nearCeiling := c.ceiling > 0 && c.window+c.step > c.ceiling*9/10; nearCeiling || c.queued() {
		if c.step = datagramCost * int(min(max(c.lastRoundRTT/stepTime, 1), 4)); nearCeiling {
			c.ceiling = 0
		}
	}
	c.window = min(c.window+c.step, maxWindow*datagramCost)
	c.step = max(min(2*c.step, c.window/4), datagramCost)
}

// pace is how many bytes to spread over a round trip: enough above the window
// that pacing smooths the flow without limiting it.
func (c *congestion) pace() int64 {
	if c.starting {
		return int64(c.window) * 2
	}
	return int64(c.window) * 5 / 4
}

func (c *congestion) refill(now transport.Time, rtt time.Duration) {
	rtt = max(rtt, time.Microsecond)
	earned := func(d time.Duration) int { return int(c.pace() * int64(min(d, rtt)) / int64(rtt)) }
	if gain := earned(now.Sub(c.refillAt)); gain > 0 {
		c.tokens = max(c.tokens, min(c.tokens+gain, max(earned(burstTime), 2*minWindow)))
		c.refillAt = now
	}
}

// admit reports whether a segment may leave, and if not, how long to wait.
func (c *congestion) admit(inFlight int, rtt time.Duration) (time.Duration, bool) {
	switch {
	case inFlight >= c.window:
		c.limited = true
		return forever, false
	case c.tokens <= 0 && rtt > burstTime:
		c.limited = c.limited || inFlight >= c.window/2
		return time.Duration(int64(datagramCost-c.tokens) * int64(rtt) / c.pace()), false
	}
	return 0, true
}

func (c *congestion) spend(cost int) { c.tokens = max(c.tokens-cost, -datagramCost) }

// spare reports whether the flow is using little of a path without a queue.
func (c *congestion) spare(inFlight int) bool { return inFlight < c.window/2 && !c.queued() }
