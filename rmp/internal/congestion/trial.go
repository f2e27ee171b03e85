package congestion

import (
	"time"

	"github.com/stepnet/stepnet/transport"
)

const (
	// A tally runs from a loss until it has these counts, and has lasted a round trip and tallyTime.
	tallyLosses = 8
	tallyBytes  = 24 * Datagram
	tallyTime   = 10 * time.Millisecond
	// leastEvidence is the fewest losses that show a rate of loss.
	leastEvidence = 3
	// maxTallyGap is how much of a silence counts as time, beyond a round trip. The rest is an outage.
	maxTallyGap = 50 * time.Millisecond

	// These are loss rates in thousandths. Below rareLoss it is left to CUBIC, and beside a
	// queue also below heavyLoss.
	rareLoss  = 5
	heavyLoss = 80

	// trialRate is the rate on trial, in thousandths of the rate that got through.
	trialRate = 900
	// deepestCut bounds that share of the last limit, if the last trial cured nothing.
	deepestCut = 800
	// crampedFlight is the flight below which the rate, and not the window, holds a flow back.
	crampedFlight = 3 * Datagram / 2
	// A trial judges half as many transmissions again as the tally before it, within these.
	minTrial = 48
	maxTrial = 1000
	// It ends sooner after twice the time of that tally, within these. A tally that spans a stall is long, and its rate far too low.
	minTrialTime = 500 * time.Millisecond
	maxTrialTime = 2 * time.Second
	// limitLifetime is how long a limit outlasts the traffic that needed it.
	limitLifetime = time.Second
	// minRate keeps a flow alive whatever was measured.
	minRate = 4 * Datagram

	// A limit rises in steps that last for stepDatagrams, up to maxStepTime, and at least a round. Each is
	// larger than the last by stepIncrease thousandths. After maxSteps the limit has grown fivefold, and is lifted.
	stepDatagrams = 16
	maxStepTime   = 100 * time.Millisecond
	stepIncrease  = 5
	maxSteps      = 26
)

// lossTrial deals with frequent loss that a smaller window does not explain or cure. For a while, it
// holds the flow just below the rate that was getting through. If the loss stops, the rate was its
// cause, and stays limited, as in BBR's model of a policer. If the loss goes on, it is taken for
// the path's own background loss, unless that belief has lately been refuted.
type lossTrial struct {
	state trialState
	tally tally
	// limit is the highest rate, or zero for none.
	limit      int64
	background background

	suspect   tally  // the one that led to the trial
	fromStamp uint64 // earlier transmissions are not tallied
	// roundRate is the rate of the last round, if that was long enough to tell. A tally's average
	// is too low while the window is growing.
	roundRate int64
	// delivered is the rate that got through in the last tally, and cramped means that it was below crampedFlight a round.
	delivered int64
	cramped   bool
	// uncured means that the loss went on in the last trial.
	uncured bool

	steps     int64
	steppedAt transport.Time
	busyAt    transport.Time
}

type trialState uint8

const (
	// waiting lasts until a loss.
	waiting trialState = iota
	// counting tallies the loss at the flow's own rate.
	counting
	// trying tallies it at the rate on trial.
	trying
)

// tally counts what became of a run of transmissions.
type tally struct {
	judged, lost       int64
	queued             int64 // the losses beside a queue
	arrivedBytes       int64
	elapsed            time.Duration
	beganAt, countedAt transport.Time
}

func (t *tally) lossRate() int64 { return perMille * t.lost / max(t.judged, 1) }

func (t *tally) mostlyQueued() bool { return 2*t.queued > t.lost }

func (l *lossTrial) onArrived(stamp uint64, bytes int64) {
	l.background.judge()
	if l.state != waiting && stamp >= l.fromStamp {
		l.tally.judged++
		l.tally.arrivedBytes += bytes
	}
}

func (l *lossTrial) onLost(now transport.Time, stamp uint64, queued bool, flightBytes int64) {
	if l.background.believed && l.background.onLost(now, queued && !l.cramped, flightBytes) {
		l.limit = l.trialLimit()
		l.steps = 0
		l.becomeWaiting()
	}
	switch {
	case stamp < l.fromStamp:
	case l.state == waiting:
		l.becomeCounting(now)
	default:
		l.tally.judged++
		l.tally.lost++
		if queued {
			l.tally.queued++
		}
	}
}

// onAck draws what conclusions it can. It reports whether a trial has ended with a limit.
func (l *lossTrial) onAck(now transport.Time, rtt time.Duration, nextStamp uint64) (rateAtFault bool) {
	t := &l.tally
	t.elapsed += min(now.Sub(t.countedAt), rtt+maxTallyGap)
	t.countedAt = now
	switch {
	case l.state == trying && l.triedEnough(rtt):
		return l.endTrial(now)
	case l.state != counting:
	case t.lost >= tallyLosses && t.arrivedBytes >= tallyBytes && t.elapsed >= max(rtt, tallyTime):
		l.endCount(nextStamp, rtt)
	case t.lost < tallyLosses && t.judged*rareLoss > tallyLosses*perMille:
		if t.lost < leastEvidence {
			l.background.believed = false
		}
		l.becomeWaiting()
	}
	return false
}

func (l *lossTrial) triedEnough(rtt time.Duration) bool {
	t := &l.tally
	if t.elapsed > min(max(2*l.suspect.elapsed, minTrialTime), maxTrialTime)+2*rtt {
		return true // the rate on trial was measured wrongly, and must not hold the flow up for long
	}
	return t.judged >= minTrial && (t.judged >= min(l.suspect.judged*3/2, maxTrial) || t.lost >= tallyLosses*3/4)
}

// endCount begins a trial if the loss calls for one.
func (l *lossTrial) endCount(nextStamp uint64, rtt time.Duration) {
	t := &l.tally
	l.delivered = max(rateOf(t.arrivedBytes, t.elapsed), l.roundRate)
	l.cramped = bytesIn(rtt, l.delivered) < crampedFlight
	suspicious := t.lossRate() >= rareLoss
	if t.mostlyQueued() {
		// The queue explains it, and the window can cure it unless there is hardly any left.
		suspicious = l.cramped && t.lossRate() >= heavyLoss
	}
	if l.background.besideQueue && (!t.mostlyQueued() || !l.cramped) {
		l.background.believed = false
	}
	if suspicious && !l.background.believed {
		l.becomeTrying(nextStamp)
		return
	}
	l.becomeWaiting()
}

func (l *lossTrial) endTrial(now transport.Time) (rateAtFault bool) {
	t := &l.tally
	l.uncured = 3*t.lossRate() >= l.suspect.lossRate()
	if l.uncured {
		l.background.believe(now, t)
	}
	l.steps = 0
	if l.background.believed {
		l.limit = 0
	}
	l.becomeWaiting()
	return l.limit > 0
}

// onRound follows a round in which the flow was busy. It raises the limit, so that the flow finds out when the link has more to give.
func (l *lossTrial) onRound(now transport.Time) {
	l.busyAt = now
	if l.limit == 0 || l.state == trying {
		return
	}
	stepTime := timeFor(stepDatagrams*Datagram, l.limit)
	if now.Sub(l.steppedAt) < min(max(stepTime, tallyTime), maxStepTime) {
		return
	}
	l.steppedAt = now
	l.steps++
	l.limit += l.limit*l.steps*stepIncrease/perMille + minRate // the addition lets a slow flow catch up
	if l.steps > maxSteps {
		l.limit = 0
	}
}

// onLightRound gives up a tally, because the rate of a flow with little to send is not that of its path.
func (l *lossTrial) onLightRound() {
	if l.state == trying {
		l.limit = 0
	}
	l.becomeWaiting()
}

// expire lifts a limit that the flow has not needed for a while, and so has not tested.
func (l *lossTrial) expire(now transport.Time, rtt time.Duration) {
	if l.limit > 0 && now.Sub(l.busyAt) > limitLifetime+4*rtt {
		l.limit = 0
		l.becomeWaiting()
	}
}

// restart follows a long silence, whose losses say nothing of the path.
func (l *lossTrial) restart(nextStamp uint64) {
	l.background.believed = false
	l.fromStamp = nextStamp
	l.becomeWaiting()
}

func (l *lossTrial) becomeWaiting() { l.state = waiting }

// becomeCounting begins at a loss, because a policer has then used up its burst.
func (l *lossTrial) becomeCounting(now transport.Time) {
	l.state = counting
	l.tally = tally{beganAt: now, countedAt: now}
	l.roundRate = 0
}

func (l *lossTrial) becomeTrying(nextStamp uint64) {
	l.state = trying
	l.suspect = l.tally
	l.tally = tally{countedAt: l.suspect.countedAt}
	l.fromStamp = nextStamp
	l.limit = l.trialLimit()
}

// trialLimit returns a rate just below the one that got through. If the loss is not the rate's fault,
// less gets through at every rate, so trials in a row would soon bring the flow to a halt.
func (l *lossTrial) trialLimit() int64 {
	limit := max(l.delivered*trialRate/perMille, minRate)
	if l.uncured {
		return max(limit, l.limit*deepestCut/perMille)
	}
	return limit
}
