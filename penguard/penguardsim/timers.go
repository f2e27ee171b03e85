package penguardsim

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport/sim"
)

// The times that the manual states. A run is long enough to span each several times.
const (
	newsDelay   = 5 * time.Second / 25
	voteTimeout = 5 * time.Second
	joinTimeout = 20 * time.Second
	goneAfter   = 30 * time.Second
	// sightingTimeout is set only with optionSightingTimeout.
	sightingTimeout = 12 * time.Second
)

// batching bounds how long a node gathers input before it acts.
const batching = 20 * time.Millisecond

// atLeast and atMost bound the true length of a time on a clock that drifts by one percent.
func atLeast(d time.Duration) time.Duration { return d - d/90 }
func atMost(d time.Duration) time.Duration  { return d + d/90 + batching }

// checkTimers checks that nothing was overdue when p began its last step. A guardian
// needs no message to keep any of these times, so only a pause is an excuse.
func (r *run) checkTimers(p *phone) error {
	now := r.world.Elapsed()
	if !r.inForce(ruleInTime, r.world.Touched(sim.Pause, now-batching, now, p.node.Index())) {
		return nil
	}
	return cmp.Or(p.checkSilence(now), p.checkSilentMembers(now), p.checkWaits(now))
}

// checkSilentMembers checks that the failure detector is not late.
func (p *phone) checkSilentMembers(now time.Duration) error {
	for _, g := range p.status.Guardians {
		last := max(p.guardians[g.Name].since, p.arrivedAt[g.Name])
		if g.Name != p.name && !g.Unreachable && now-last > atMost(goneAfter) {
			return fmt.Errorf("overdue: %s takes %s for reachable, who has been silent since %v", p.name, g.Name, last)
		}
	}
	return nil
}

// checkUnreachable checks that the failure detector is not early.
func (p *phone) checkUnreachable(name string, at time.Duration) error {
	m := p.guardians[name]
	if silence := at - max(m.since, m.statusAt); silence < atLeast(goneAfter) {
		return fmt.Errorf("hasty: %s takes %s for unreachable after only %v", p.name, name, silence)
	}
	return nil
}

// checkWaits checks that news goes out, and that votes and requests end.
func (p *phone) checkWaits(now time.Duration) error {
	if p.hasNews && now-p.newsAt > atMost(newsDelay) {
		return fmt.Errorf("overdue: %s has sent no status since its news at %v", p.name, p.newsAt)
	}
	voteEnd := max(p.sent.proposedAt+atMost(voteTimeout), p.sent.votedAt+atMost(2*voteTimeout))
	if p.status.Committing && now > voteEnd {
		return fmt.Errorf("overdue: %s is in a vote that should have ended at %v", p.name, voteEnd)
	}
	if len(p.open) == 0 {
		return nil // as it is after most steps, and sorting allocates
	}
	for _, id := range slices.Sorted(maps.Keys(p.open)) {
		c := p.open[id]
		// The other commands wait their turn, for as long as other changes are voted on.
		limit := joinTimeout
		switch {
		case c.verb == "leave":
			limit = voteTimeout
		case c.verb != "accept" && p.status.Committing:
			continue
		}
		if now-c.began > atMost(limit) {
			return fmt.Errorf("overdue: %s has not ended the %s that it began at %v", p.name, c.verb, c.began)
		}
	}
	return nil
}
