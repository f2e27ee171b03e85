package congestion

import (
	"time"
)

const (
	// outgrownRounds is for how long a queue must have doubled before the flow drains it without a beat.
	outgrownRounds = 4
	// All flows together keep commonQueue thousandths of the target, and each adds ownQueue bytes. The
	// addition counts for more in a small window than in a large one, so the flows' windows even out.
	commonQueue = 600
	ownQueue    = 2 * Datagram
	// leastShare bounds what a drain can show: the flow has at least one part in so many of the link.
	leastShare = 16
	// drainSamples is how many round trips a drain measures.
	drainSamples = 4
)

// queueBound is an upper bound on the window. It is the larger of two: the window that brings the
// queue to its target, and the one that takes half of the link. So a flow that is alone keeps the
// queue short, and a flow beside one that fills the queue gives way, but only down to half.
//
// To know the link's capacity, the flow now and then drains its own bytes from the queue, like BBR's
// ProbeRTT. The part of the delay that goes with them is its share of the link. Flows that drain on the
// same beat measure as one, so together they claim one half.
type queueBound struct {
	state  boundState
	window int64
	// capacity is the link's rate. Before the first drain it is unknown, and there is no bound.
	capacity estimate
	// drainedQueue is the queue that the last drain found.
	drainedQueue time.Duration

	queuedRounds int // how many in a row have met a queue
	drains       int
	// baseInDoubt makes the next drain a deep one, which looks for the base and not the capacity.
	baseInDoubt bool
	drain       drain
}

type boundState uint8

const (
	// following adjusts the bound once a round.
	following boundState = iota
	// draining waits for the bytes in flight to fall to what the path holds without a queue.
	draining
	// sampling sends a few datagrams into what is left of the queue.
	sampling
	// awaiting waits for their round trips.
	awaiting
)

// drain is one measurement of the link's capacity.
type drain struct {
	window int64
	base   time.Duration // when it began
	// These are the flight and the round trip of the last datagram before the drain.
	inFlight int64
	before   time.Duration
	// These are the same for the samples.
	remaining int64
	after     time.Duration

	firstSample uint64 // its stamp
}

func (m *drain) lastSample() uint64 { return m.firstSample + drainSamples - 1 }

// capacity returns the rate at which the bytes that the flow withdrew account for the fall in delay.
// The best of several samples gains part of a datagram by luck, which would hold a small window down for good.
func (m *drain) capacity() int64 {
	rate := rateOf(m.inFlight, m.before)
	return min(max(rateOf(m.inFlight-m.remaining+Datagram/2, m.before-m.after), rate), leastShare*rate)
}

// scale returns bytes times a/b.
func scale(bytes int64, a, b time.Duration) int64 {
	return bytes * a.Microseconds() / max(b.Microseconds(), 1)
}

// onRound follows a round in which the flow was held back.
func (q *queueBound) onRound(inUse int64, shortest time.Duration, d *delays, f *flight) {
	if q.state != following {
		return
	}
	q.queuedRounds++
	if shortest-d.base < d.target()/2 {
		q.queuedRounds = 0
	}
	switch {
	case q.queuedRounds >= 2 && (q.drains == 0 || q.baseInDoubt),
		q.queuedRounds >= outgrownRounds && q.outgrown(shortest-d.base):
		q.becomeDraining(d, f)
	case q.drains > 0 && q.queuedRounds == 0:
		q.window = max(q.window, q.boundFor(inUse, shortest, d))
	case q.drains > 0:
		q.window = q.boundFor(inUse, max(shortest, min(d.latest, d.smoothed)), d)
	}
}

// onBeat begins a drain, if there is a queue.
func (q *queueBound) onBeat(d *delays, f *flight) {
	if q.state == following && d.latest-d.base >= d.target()/2 {
		q.becomeDraining(d, f)
	}
}

// boundFor returns the bound for a flow that has this round trip with this window. As in FAST TCP, it
// goes half of the way to the window that would meet the target, since the round trip shows a change late.
func (q *queueBound) boundFor(inUse int64, rtt time.Duration, d *delays) int64 {
	// A drain leaves a round trip that may be a hundredth of the target, so the step up is bounded.
	scaled := min(scale(inUse, d.base+d.target()*commonQueue/perMille, rtt), inUse*3/2)
	atTarget := (inUse + scaled + ownQueue) / 2
	return min(max(atTarget, q.half(rtt), minWindow), maxWindow)
}

// half returns the window that takes half of the link at that round trip.
func (q *queueBound) half(rtt time.Duration) int64 { return bytesIn(rtt, q.capacity.rate) / 2 }

// outgrown reports whether a queue is over twice as long as at the last drain. A new drain would
// then measure much better, and the queue may be the result of a wrong measurement.
func (q *queueBound) outgrown(queue time.Duration) bool { return queue > 2*q.drainedQueue+minTarget }

// estimate is the median of the last three capacities, which ignores a drain that was disturbed.
type estimate struct {
	newestFirst [3]int64
	rate        int64
}

func (e *estimate) add(capacity int64) {
	a, b, c := capacity, e.newestFirst[0], e.newestFirst[1]
	e.newestFirst = [...]int64{a, b, c}
	switch {
	case b == 0:
		e.rate = a
	case c == 0:
		e.rate = (a + b) / 2
	default:
		e.rate = max(min(a, b), min(max(a, b), c))
	}
}

func (q *queueBound) becomeDraining(d *delays, f *flight) {
	q.state = draining
	// A little more than the flow's own part of the queue shows whether the base is still right. Much
	// more would empty the queue even beside another flow, and so hide that flow.
	keep := d.base - min(d.base/8, (d.latest-d.base)/4)
	if q.baseInDoubt {
		keep = d.base * 3 / 4
	}
	window := max(scale(f.peak, keep, d.latest), Datagram)
	q.drain = drain{window: window, base: d.base, inFlight: f.peak, before: d.latest, after: forever}
}

func (q *queueBound) becomeSampling(stamp uint64, inFlight int64) {
	q.state = sampling
	q.drain.firstSample = stamp
	q.drain.remaining = inFlight + Datagram
}

func (q *queueBound) becomeAwaiting() { q.state = awaiting }

// becomeFollowing ends a drain, and works out the capacity.
func (q *queueBound) becomeFollowing(d *delays) {
	m := &q.drain
	rate := rateOf(m.inFlight, m.before)
	if q.drains == 0 || (!q.baseInDoubt && m.remaining < m.inFlight) {
		// An empty queue shows that nobody else is filling it, whatever earlier drains found.
		emptied := m.after-d.base < (m.before-d.base)/4 && m.before-d.base > minTarget
		if emptied || q.outgrown(m.before-m.base) {
			q.capacity = estimate{}
		}
		capacity := m.capacity()
		if q.drains < 2 && d.depth() > minTarget {
			// This flow's start has overflowed the queue, so others are backing off. That adds to the fall.
			capacity += capacity / 2
		}
		q.capacity.add(capacity)
	}
	q.drainedQueue = m.before - m.base
	// A flow that is alone and still finds a new base has taken a queue for part of its path.
	q.baseInDoubt = m.base-m.after > d.target()/8 && 4*rate > 3*q.capacity.rate
	q.drains++
	q.queuedRounds = 0
	q.state = following
	q.window = q.boundFor(min(q.window, m.inFlight), m.before, d)
}

// limit returns the bound that is in force. A drain lasts only until its samples have left.
func (q *queueBound) limit() int64 {
	if q.state == draining || q.state == sampling || (q.state == awaiting && q.drains == 0) {
		return q.drain.window
	}
	return q.window
}

// onSent notes a transmission, with the flight that it joins.
func (q *queueBound) onSent(stamp uint64, inFlight int64) {
	switch {
	case q.state == draining && inFlight < q.drain.window:
		q.becomeSampling(stamp, inFlight)
	case q.state == sampling && stamp >= q.drain.lastSample():
		q.becomeAwaiting()
	}
}

// onRoundTrip takes in the latest round trip, which was that of this stamp.
func (q *queueBound) onRoundTrip(stamp uint64, d *delays) {
	m := &q.drain
	switch {
	case q.state == following:
	case q.state == draining || stamp < m.firstSample:
		m.before = d.latest
	default:
		m.after = min(m.after, d.latest)
		if stamp >= m.lastSample() {
			q.becomeFollowing(d)
		}
	}
}
