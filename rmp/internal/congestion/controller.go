package congestion

import (
	"time"

	"github.com/stepnet/stepnet/transport"
)

const (
	// Datagram is what the longest datagram costs, with its IP and UDP headers.
	Datagram = 1428

	initialWindow = 16 * Datagram
	// minWindow admits three datagrams. With two, most losses would take a timeout to find.
	minWindow = 11 * Datagram / 4
	maxWindow = 8192 * Datagram
	// smallWindow is one that a delayed acknowledgement would leave idle.
	smallWindow = 8 * Datagram

	// The pace is so many thousandths of a window for each round trip.
	paceGain          = 1100
	slowStartPaceGain = 2000
	// newcomerDrains is for how many drains a flow counts as new to its link.
	newcomerDrains = 4
	// lossyGrowth, times the background loss rate, is the share by which the window grows in a round.
	lossyGrowth = 10

	// granularity is how late a real timer may fire. A shorter round trip is paced as if it were this long.
	granularity = time.Millisecond

	perMille = 1000
	forever  = time.Duration(transport.Never)
)

// Controller is the congestion control of one sender. Transmissions are known by their stamps, which
// rise. Report each to Sent, and later to either Arrived or Lost.
type Controller struct {
	cubic  cubic
	bound  queueBound
	trial  lossTrial
	beat   beat
	pacer  pacer
	delays delays
	flight flight
	round  round

	// recoveryEnd is the first stamp since the last decrease. Earlier transmissions met
	// the old window, and their fate says nothing about the new one.
	recoveryEnd uint64
	// arrived counts the bytes that the window has yet to grow for.
	arrived int64
	// undoWindow is the window before the decreases that a trial may yet show to have been needless.
	undoWindow int64
	// wasHeldBack is heldBack of the round before.
	wasHeldBack bool
}

// flight is the transmissions that have neither arrived nor been lost.
type flight struct {
	bytes     int64
	peak      int64 // what bytes was after the last transmission
	nextStamp uint64
}

// round is what has happened in about one round trip.
type round struct {
	beganAt  transport.Time
	endStamp uint64        // the round ends when this stamp is echoed
	arrived  int64         // in bytes
	shortest time.Duration // of its round trips
	// heldBack means that the controller has made the sender wait. A window that is not in full
	// use has not been tested, and must not grow.
	heldBack bool
}

// New returns a controller that knows nothing of its path.
func New() Controller {
	return Controller{
		cubic:  cubic{window: initialWindow, slowStart: true},
		bound:  queueBound{window: maxWindow},
		pacer:  pacer{tokens: initialBurst},
		delays: delays{base: forever, period: forever},
		round:  round{shortest: forever},
	}
}

// Open gives the round trip of the handshake, by which the first flight is paced.
func (c *Controller) Open(rtt time.Duration) {
	c.delays.latest = rtt
	c.delays.smoothed = rtt
}

// Restart forgets the path after a long silence, and starts again from the smallest window. It keeps
// a rate limit, because a policer that other flows have emptied causes such silences too.
func (c *Controller) Restart() {
	f, trial, smoothed := c.flight, c.trial, c.delays.smoothed
	*c = New()
	c.flight = f
	c.trial = trial
	c.trial.restart(f.nextStamp)
	c.Open(smoothed)
	c.cubic.window = minWindow
	c.recoveryEnd = f.nextStamp
}

// Tick tells the controller the wall clock's time. Call it before each series of calls to Admit.
func (c *Controller) Tick(unixNano int64) {
	if c.beat.passed(unixNano, c.delays.smoothed) && c.heldBack() {
		c.bound.onBeat(&c.delays, &c.flight)
	}
}

// InFlight returns the bytes that have been sent, and have neither arrived nor been lost.
func (c *Controller) InFlight() int { return int(c.flight.bytes) }

func (c *Controller) window() int64 { return min(c.cubic.window, c.bound.limit()) }

// usualWindow is the window outside a drain.
func (c *Controller) usualWindow() int64 { return min(c.cubic.window, c.bound.window) }

func (c *Controller) heldBack() bool { return c.round.heldBack || c.wasHeldBack }

// busy reports whether the flow sends enough to cause loss.
func (c *Controller) busy() bool { return c.heldBack() || c.flight.peak > sparseBurst }

// rate returns the pace: enough above a window for each round trip that it smooths the flow
// without limiting it.
func (c *Controller) rate() int64 {
	gain := int64(paceGain)
	if c.cubic.slowStart {
		gain = slowStartPaceGain
	}
	// A peer that was paused leaves the smoothed round trip too long for many samples.
	rtt := max(min(c.delays.smoothed, 2*c.delays.latest), granularity)
	rate := max(rateOf(c.usualWindow()*gain/perMille, rtt), minRate)
	if c.trial.limit > 0 {
		return min(rate, c.trial.limit)
	}
	return rate
}

// Admit asks to send a datagram. It returns now if one may leave, or else the time to ask again,
// which is Never if it takes an acknowledgement.
func (c *Controller) Admit(now transport.Time) transport.Time {
	if c.flight.bytes+Datagram/2 > c.window() {
		c.round.heldBack = true
		return transport.Never
	}
	if now > c.pacer.refilledAt {
		c.trial.expire(now, c.delays.smoothed)
		c.pacer.refill(now, c.rate(), c.leastBurst())
	}
	if c.pacer.tokens > 0 {
		return now
	}
	// A wait for the pacer with most of the window free only smooths a burst, unless the pace is the limit.
	if c.flight.bytes >= c.window()/2 || c.delays.smoothed < burstTime || c.trial.limit > 0 {
		c.round.heldBack = true
	}
	return now.Add(c.pacer.wait(c.rate()))
}

func (c *Controller) leastBurst() int64 {
	switch {
	case c.heldBack():
		return minBurst
	case c.cubic.slowStart:
		return initialBurst
	}
	return sparseBurst
}

// ProbeGap returns how long a silence the rate limit explains. A probe leaves without asking, so
// one that came sooner would break the limit.
func (c *Controller) ProbeGap() time.Duration {
	if c.trial.limit == 0 {
		return 0
	}
	return timeFor(2*Datagram, c.trial.limit)
}

// Crowded reports whether the flow was last seen competing for room in a queue.
func (c *Controller) Crowded() bool { return c.heldBack() && c.delays.queued() }

// HasSpareRoom reports whether the flow is using little of a path that has room.
func (c *Controller) HasSpareRoom() bool {
	return !c.heldBack() && c.flight.bytes < c.window()/2 && c.trial.limit == 0
}

// NeedsPromptAcks reports whether the window is so small that a delayed acknowledgement would stall the flow.
func (c *Controller) NeedsPromptAcks() bool { return c.window() < smallWindow }

// Sent records a transmission, whether or not it was admitted.
func (c *Controller) Sent(now transport.Time, stamp uint64, bytes int) {
	if c.flight.bytes == 0 && !c.round.heldBack {
		c.trial.tally.countedAt = now // the time without anything to send says nothing of the path's rate
	}
	c.bound.onSent(stamp, c.flight.bytes)
	c.pacer.spend(int64(bytes))
	c.flight.bytes += int64(bytes)
	c.flight.peak = c.flight.bytes
	c.flight.nextStamp = stamp + 1
}

// RoundTrip takes in the round trip of a transmission, and the smoothed round trip that results.
func (c *Controller) RoundTrip(now transport.Time, stamp uint64, latest, smoothed time.Duration) {
	c.delays.sample(now, latest, smoothed)
	c.round.shortest = min(c.round.shortest, latest)
	drains := c.bound.drains
	c.bound.onRoundTrip(stamp, &c.delays)
	earlyDrainEnded := c.bound.drains > drains && c.bound.drains < newcomerDrains
	if earlyDrainEnded && !c.cubic.slowStart && c.cubic.window < c.bound.window {
		c.catchUp(now)
	}
}

// Arrived records that a transmission has reached the receiver.
func (c *Controller) Arrived(stamp uint64, bytes int) {
	c.flight.bytes -= int64(bytes)
	c.round.arrived += int64(bytes)
	c.trial.onArrived(stamp, int64(bytes))
	if stamp >= c.recoveryEnd {
		c.arrived += int64(bytes)
	}
}

// Lost records that a transmission is lost, and decreases the window if that means congestion.
func (c *Controller) Lost(now transport.Time, stamp uint64, bytes int) {
	c.flight.bytes -= int64(bytes)
	if !c.busy() {
		return // so little has not caused it
	}
	queued := c.delays.queued()
	if queued && !c.trial.background.ignoresLoss() {
		c.delays.onOverflow()
	}
	c.trial.onLost(now, stamp, queued, c.flight.peak)
	switch {
	case stamp < c.recoveryEnd:
	case queued && c.trial.background.ignoresLoss():
		// The loss may be chance, so give up no more than empties the queue.
		c.decrease(now, max(scale(perMille, c.delays.base, c.delays.latest), beta))
	case queued && c.bound.drains > 0:
		c.decreaseWithinBound(now)
	case queued && c.cubic.slowStart:
		c.decrease(now, slowStartBeta)
	case queued:
		c.decrease(now, beta)
	case c.trial.background.ignoresLoss(), c.trial.state == trying, c.cubic.slowStart:
		// These are left to a trial.
	default:
		undo := max(c.undoWindow, c.usualWindow())
		c.decrease(now, beta)
		c.undoWindow = undo
	}
}

func (c *Controller) decrease(now transport.Time, keep int64) {
	c.cubic.decrease(now, c.usualWindow(), keep)
	c.recoveryEnd = c.flight.nextStamp
	c.arrived = 0
	c.undoWindow = 0
}

// decreaseWithinBound takes the place of decrease once the flow knows the link's capacity.
func (c *Controller) decreaseWithinBound(now transport.Time) {
	// The bound lags behind a queue that is growing, and would be too low a start.
	c.bound.window = max(c.bound.window, c.bound.half(c.delays.latest))
	c.decrease(now, beta)
	if c.bound.drains <= newcomerDrains {
		c.catchUp(now)
	}
}

// catchUp aims at the bound. A newcomer to a queue that is already full meets loss at once, and
// so leaves slow start far below its share. Two CUBIC flows would take minutes to even out.
func (c *Controller) catchUp(now transport.Time) {
	whenFull := c.bound.half(c.delays.full)
	c.cubic.aimAt(now, min(max(c.bound.window, whenFull), 2*c.cubic.window))
}

// Acknowledged ends the reports that one acknowledgement has caused. It has echoed that stamp.
func (c *Controller) Acknowledged(now transport.Time, stamp uint64) {
	rateAtFault := c.trial.onAck(now, c.delays.smoothed, c.flight.nextStamp)
	switch {
	case rateAtFault && c.cubic.slowStart:
		c.cubic.window = min(c.cubic.window, bytesIn(max(c.delays.smoothed, granularity), c.trial.limit))
		c.decrease(now, perMille)
	case rateAtFault:
		c.undoWindow = 0
	case c.trial.state == trying:
		// What was saved up at the old rate would spoil the trial.
		c.pacer.tokens = min(c.pacer.tokens, bytesIn(burstTime, c.trial.limit))
	case c.trial.background.ignoresLoss():
		c.cubic.window = max(c.cubic.window, c.undoWindow)
		c.undoWindow = 0
		c.delays.full = 0 // the losses were no overflows
	}
	c.increase(now)
	if stamp >= c.round.endStamp && c.round.shortest != forever {
		c.endRound(now)
	}
}

// mayGrow reports whether CUBIC's window is what holds the flow back.
func (c *Controller) mayGrow() bool {
	switch {
	case !c.heldBack(), c.cubic.window > c.bound.window, c.trial.state == trying:
		return false
	case c.bound.drains == 0 && c.delays.latest-c.delays.base > 4*c.delays.target():
		return false // the first drain is about to set a bound
	}
	rateLimited := c.trial.limit > 0 && c.rate() == c.trial.limit && c.flight.peak < c.window()/2
	return !rateLimited
}

func (c *Controller) increase(now transport.Time) {
	arrived := c.arrived
	c.arrived = 0
	if !c.mayGrow() {
		return
	}
	c.cubic.increase(now, arrived, c.delays.smoothed)
	if c.trial.background.ignoresLoss() && !c.cubic.slowStart && !c.delays.queued() {
		// TCP can use little of such a path, so there is nobody to keep in step with.
		c.cubic.add(arrived * min(lossyGrowth*c.trial.background.rate(), perMille/2) / perMille)
	}
}

func (c *Controller) endRound(now transport.Time) {
	r := &c.round
	c.trial.roundRate = 0
	if r.shortest >= tallyTime && r.beganAt >= c.trial.tally.beganAt {
		c.trial.roundRate = rateOf(r.arrived, max(now.Sub(r.beganAt), r.shortest))
	}
	if c.busy() {
		c.trial.onRound(now)
	} else {
		c.trial.onLightRound()
	}
	if !c.heldBack() {
		c.cubic.pause(now.Sub(max(r.beganAt, c.cubic.epochAt)))
	}
	if r.heldBack && c.wasHeldBack {
		c.bound.onRound(c.usualWindow(), r.shortest, &c.delays, &c.flight)
	}
	c.wasHeldBack = r.heldBack
	c.round = round{beganAt: now, endStamp: c.flight.nextStamp, shortest: forever}
}
