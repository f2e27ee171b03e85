package congestion

import (
	"time"

	"github.com/stepnet/stepnet/internal/pure/timer"
	"github.com/stepnet/stepnet/transport"
)

const (
	// maxBackground is the most loss, in thousandths, that is believed to be chance.
	maxBackground = 600
	// rememberedLosses is about how many of the latest losses give the rate.
	rememberedLosses = 256
	// The belief allows twice its rate of loss, but at most maxAllowance thousandths more. It is refuted
	// by maxExcess losses beyond that, which chance seldom gives, plus a quarter of the flight, because
	// the losses of a large flight are found in batches.
	maxAllowance = 100
	maxExcess    = 16
	// A refuted belief is not taken up again for a time that doubles between these.
	minDoubt = 4 * time.Second
	maxDoubt = 32 * time.Second
)

// background is the belief that a path loses datagrams by chance, at a rate that does not depend on
// the flow's. The flow then ignores that loss and speeds up, which puts the belief to the test. If the
// loss came from a link that other flows keep full, it now rises, and the belief is refuted.
//
// The test is a cumulative sum (CUSUM) of the losses beyond what the believed rate allows.
type background struct {
	believed bool
	// besideQueue means that the loss came with a queue. The rate is then free, but the window still yields.
	besideQueue  bool
	judged, lost int64
	excess       int64 // in thousandths of a loss

	refutations int
	doubtUntil  transport.Time
}

func (b *background) rate() int64 { return perMille * b.lost / max(b.judged, 1) }

func (b *background) ignoresLoss() bool { return b.believed && !b.besideQueue }

// believe takes up the belief that a tally suggests, unless there is reason to doubt it.
func (b *background) believe(now transport.Time, t *tally) {
	if now < b.doubtUntil || t.lost < leastEvidence || t.lossRate() > maxBackground {
		return
	}
	if now > b.doubtUntil.Add(maxDoubt) {
		b.refutations = 0
	}
	b.believed = true
	b.besideQueue = t.mostlyQueued()
	b.judged, b.lost, b.excess = t.judged, t.lost, 0
}

// judge counts a transmission, which earns the allowance for one.
func (b *background) judge() {
	if b.believed {
		b.judged++
		rate := b.rate()
		b.excess = max(b.excess-rate-min(rate, maxAllowance), 0)
	}
}

// onLost reports whether this loss refutes the belief. One that the window answers does not count against it.
func (b *background) onLost(now transport.Time, answered bool, flightBytes int64) (refuted bool) {
	b.lost++
	if !answered {
		b.excess += perMille
	}
	b.judge()
	if b.lost > rememberedLosses {
		b.judged /= 2
		b.lost /= 2
	}
	if b.excess <= (maxExcess+flightBytes/Datagram/4)*perMille && b.rate() <= maxBackground {
		return false
	}
	b.believed = false
	b.doubtUntil = now.Add(timer.Backoff(minDoubt, maxDoubt, b.refutations))
	b.refutations++
	return true
}
