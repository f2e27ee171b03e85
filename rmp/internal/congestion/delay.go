package congestion

import (
	"time"

	"github.com/stepnet/stepnet/transport"
)

const (
	// basePeriod is how long the shortest round trip is trusted, up to twice over, since paths change.
	basePeriod = 15 * time.Second
	// queueNoise is delay that scheduling alone often causes.
	queueNoise = 250 * time.Microsecond
	// In a deep queue, the target is a tenth of the base round trip, within these.
	minTarget = 10 * time.Millisecond
	maxTarget = 20 * time.Millisecond
)

// delays is what round trips say about the path's queue.
type delays struct {
	latest, smoothed time.Duration
	// base is the shortest of this period and the one before, and is taken to have met no queue.
	base         time.Duration
	period       time.Duration // the shortest of this period
	periodEndsAt transport.Time
	// full is about the round trip at which the queue overflows, or zero if it never has.
	full time.Duration
}

func (d *delays) sample(now transport.Time, latest, smoothed time.Duration) {
	if now >= d.periodEndsAt {
		d.full += min(d.depth(), time.Second) // the path may have a deeper queue by now
		d.base = d.period
		d.period = forever
		d.periodEndsAt = now.Add(basePeriod)
	}
	d.latest, d.smoothed = latest, smoothed
	d.base = min(d.base, latest)
	d.period = min(d.period, latest)
}

// onOverflow follows a loss beside a queue.
func (d *delays) onOverflow() {
	d.full += (d.latest - d.full) / 4
	if d.depth() < (d.latest-d.base)/2 {
		d.full = d.latest
	}
}

// depth returns about how long the queue is when it overflows, or zero if that is not known.
func (d *delays) depth() time.Duration { return max(d.full-d.base, 0) }

// target returns the queue that a flow may keep by itself. It leaves most of a shallow queue free,
// because a TCP flow that finds no room for its repairs waits for ever longer timeouts.
func (d *delays) target() time.Duration {
	target := min(max(d.base/10, minTarget), maxTarget)
	if d.depth() > 0 {
		return min(target, max(d.depth()/3, granularity))
	}
	return target
}

// queued reports whether datagrams are meeting a queue, however short.
func (d *delays) queued() bool {
	return min(d.latest, d.smoothed)-d.base > max(d.base/8, queueNoise)
}
