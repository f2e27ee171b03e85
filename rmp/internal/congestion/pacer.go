package congestion

import (
	"time"

	"github.com/stepnet/stepnet/transport"
)

const (
	// burstTime is how much sending a pause can save up: enough to make up for a late timer. It
	// also sizes the bursts that a transport hands to the kernel for segmentation offload.
	burstTime = 2 * granularity
	// minBurst is what a pause can save up however slow the flow is.
	minBurst = 2 * Datagram
	// sparseBurst takes its place for a flow that is not held back, so that a few messages leave at once.
	sparseBurst = 4 * Datagram
	// initialBurst does so until the first congestion. It is TCP's initial window.
	initialBurst = 10 * Datagram
	// minWait keeps a fast flow from waking for each datagram.
	minWait = granularity / 4
)

// pacer is a token bucket that spreads datagrams over time. A token is a byte.
type pacer struct {
	tokens     int64
	refilledAt transport.Time
}

func (p *pacer) refill(now transport.Time, rate, leastBurst int64) {
	earned := bytesIn(min(now.Sub(p.refilledAt), time.Second), rate)
	if earned <= 0 {
		return // a time too short to earn a token counts towards the next refill
	}
	// A datagram may leave on its first token, so the bucket holds one datagram less than the burst.
	capacity := max(bytesIn(burstTime, rate), leastBurst) - Datagram + 1
	p.tokens = min(p.tokens+earned, capacity)
	p.refilledAt = now
}

// spend bounds the debt, because probes are sent without asking.
func (p *pacer) spend(bytes int64) { p.tokens = max(p.tokens-bytes, -2*Datagram) }

// wait returns how long it takes until there is a token.
func (p *pacer) wait(rate int64) time.Duration {
	return max(timeFor(1-p.tokens, rate), minWait)
}

// bytesIn returns what a rate carries in a time. It counts at most ten seconds, so it cannot overflow.
func bytesIn(d time.Duration, rate int64) int64 {
	return rate * min(d, 10*time.Second).Microseconds() / 1e6
}

func timeFor(bytes, rate int64) time.Duration {
	return time.Duration(ceilDiv(bytes*int64(time.Second), rate))
}

func rateOf(bytes int64, d time.Duration) int64 { return bytes * 1e6 / max(d.Microseconds(), 1) }
