package sim

import (
	"slices"
	"time"
)

// storm makes a plan in which as much as possible interleaves. Things interleave only if
// they take about as long as each other, and a seed draws each time by itself. A storm
// draws one scale, and spaces its commands and delays its packets by that much.
//
// It has no faults at random times. Those mostly keep a system from making progress, so
// that no operation gets to where a check could see what came of it. Its faults are ambushes.
type storm struct {
	scenario *Scenario
	random   *generator
	plan     Plan
	scale    time.Duration
	ambushes []ambush
	echo     echo
}

func newStorm(s *Scenario, g *generator) *storm {
	t := &storm{scenario: s, random: g, plan: s.drawUntuned(g, g.next())}
	t.plan.Network.clearChances()
	t.plan.Actions = slices.DeleteFunc(t.plan.Actions, func(a Action) bool { return a.Fault != Narrow })
	return t
}

// race has the scale of a round trip. Messages arrive in every order, and no timeout fires.
func (t *storm) race() {
	g := t.random
	t.setScale(t.plan.Network.roundTrip() * pick[time.Duration](g, 2, 8))
	t.setChances(pick(g, 0.25, 0.5, 0.5), pick(g, 0, 0.8, 0.8), 0)
	pick(g, t.restartOne, t.restartOne, t.restartAny, t.restartMidway, t.restartMidway, func() {})()
}

// lag has the scale of a timeout. Most messages also arrive a second time, rounds later,
// while enough of them are prompt for operations to end.
func (t *storm) lag() {
	g := t.random
	t.setScale(t.plan.Duration / pick[time.Duration](g, 3, 3, 8, 8, 20))
	t.setChances(pick(g, 0.4, 0.6), pick(g, 0, 0.5, 1, 1), pick(g, 0, 0, 0.15))
	pick(g, t.restartAny, t.restartMidway, func() {}, func() {})()
}

// churn isolates whichever node is leading the others, again and again, for long enough
// that another takes over.
func (t *storm) churn() {
	g := t.random
	t.setScale(t.plan.Duration / pick[time.Duration](g, 8, 24))
	t.setChances(pick(g, 0, 0.2), pick(g, 0, 0.5), pick(g, 0, 0.2))
	t.ambush(ambush{
		node: Any, onlyBroadcasts: true, chance: pick(g, 0.15, 0.5, 0.5), repeatsCommand: g.intN(2) == 0,
		fault: Partition, length: t.plan.Duration / pick[time.Duration](g, 4, 6, 10),
		delay:   t.plan.Network.roundTrip() * pick[time.Duration](g, 0, 2),
		packets: pick(g, 0, Loss, Loss),
	})
	pick(g, t.restartAny, t.restartAll, t.restartAll, func() {}, func() {})()
}

// restartOne restarts one node after most of what it sends, and so briefly that it misses
// no reply. The others go on as if nothing had happened, which shows whether the node had
// stored what it told them.
func (t *storm) restartOne() {
	t.restart(ambush{node: t.random.intN(t.plan.Nodes), chance: pick(t.random, 1, 0.5)})
}

// restartAny does that to every node, now and then.
func (t *storm) restartAny() {
	t.restart(ambush{node: Any, chance: pick(t.random, 0.05, 0.1, 0.3)})
}

// restartMidway restarts a node while its broadcast is on its way, and gives it its last
// command again, as a user would. Two of its incarnations then do the same thing at once,
// which shows whether anyone can tell them apart.
func (t *storm) restartMidway() {
	t.restart(ambush{
		node: Any, onlyBroadcasts: true, chance: pick(t.random, 0.15, 0.4, 0.4), repeatsCommand: true,
		packets: pick(t.random, Loss, Reordering, Reordering, Reordering), hold: t.packetDelay(2),
	})
}

// restartAll cuts the power of all nodes once a broadcast has been answered by those whom it
// reached. What they had agreed on is then only on their disks, and on no more than it must be.
func (t *storm) restartAll() {
	t.restart(ambush{
		node: Any, onlyBroadcasts: true, afterWrites: true, chance: 0.5, everyone: true,
		delay: 2 * t.plan.Network.roundTrip(), packets: Loss,
	})
}

func (t *storm) restart(a ambush) {
	a.fault = Crash
	a.length = t.plan.Network.roundTrip() / 16
	t.ambush(a)
}

func (t *storm) ambush(a ambush) {
	if t.scenario.Faults&a.fault != 0 {
		t.ambushes = append(t.ambushes, a)
	}
}

func (t *storm) setScale(about time.Duration) { t.scale = t.random.scaled(about*4/3, 1) }

func (t *storm) packetDelay(scales time.Duration) time.Duration {
	return min(scales*t.scale, t.scenario.MaxPacketAge)
}

func (t *storm) setChances(reorder, duplicate, loss float64) {
	n := &t.plan.Network
	usable := t.scenario.usableFaults()
	if usable&Reordering != 0 && reorder > 0 {
		n.Reorder = reorder
		n.ReorderDelay = t.packetDelay(1)
	}
	if usable&Loss != 0 {
		n.Loss = loss
	}
	t.echo = echo{chance: duplicate, delay: t.packetDelay(2)}
}

// prepare draws a storm of one of the three kinds. Tune treats its plan as it would a seed's.
func (t *storm) prepare(a *attempt) {
	pick(t.random, t.race, t.race, t.lag, t.lag, t.lag, t.churn, t.churn)()
	if len(t.scenario.Commands) > 0 {
		t.addCommands()
	}
	t.scenario.tune(t.random, &t.plan)
	a.plan = t.plan
	a.ambushes = t.ambushes
	a.echo = t.echo
}

// addCommands gives nearly as many commands as the scenario allows, in a few bursts. The
// rest are left for the ambushes.
func (t *storm) addCommands() {
	g, p := t.random, &t.plan
	count := max(1, t.scenario.MaxCommands*3/4)
	bursts := pick(g, 3, 8)
	slot := p.Duration / time.Duration(bursts)
	gap := t.scale / pick[time.Duration](g, 1, 2, 6)
	length := min(gap*time.Duration(count)/time.Duration(bursts), slot)
	starts := make([]time.Duration, bursts)
	for i := range starts {
		starts[i] = slot*time.Duration(i) + g.upTo((slot-length)/2)
	}

	deck := t.scenario.drawDeck(g)
	for range count {
		c := pick(g, deck...)
		at := min(pick(g, starts...)+g.upTo(length), p.Duration-1).Truncate(time.Microsecond)
		p.Actions = append(p.Actions, Action{At: at, Node: g.intN(p.Nodes), Command: c.Name, Args: c.drawArgs(g)})
	}
}
