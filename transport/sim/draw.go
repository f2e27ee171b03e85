package sim

import (
	"slices"
	"time"
)

// Plan draws the run for a seed. The seed also picks which of the scenario's
// faults are on: a few faults at full strength find bugs that all of them
// together would drown.
func (s Scenario) Plan(seed uint64) Plan {
	s = s.withDefaults()
	g := newGenerator(seed, forPlan)
	p := s.drawUntuned(&g, seed)
	s.tune(&g, &p)
	return p
}

func (s Scenario) tune(g *generator, p *Plan) {
	if s.Tune != nil {
		s.Tune(p, g.intN)
	}
	p.sortActions()
}

func (s Scenario) drawUntuned(g *generator, seed uint64) Plan {
	p := Plan{Seed: seed, Nodes: s.Nodes + g.intN(s.MaxNodes-s.Nodes+1), Duration: s.Duration}
	for _, option := range s.Options {
		if option.Percent > 0 && g.intN(100) < option.Percent {
			p.Options = append(p.Options, option.Name)
		}
	}
	on := s.drawFaultSet(g)
	p.Network = s.drawNetwork(g, on)
	if on&ClockSkew != 0 {
		for range p.Nodes {
			p.Clocks = append(p.Clocks, Clock{Offset: drawShift(g), DriftPPM: g.intN(20_001) - 10_000})
		}
	}
	s.drawCommands(g, &p)
	s.drawFaults(g, &p, on)
	if s.usableFaults()&Narrow != 0 {
		drawNarrowings(g, &p)
	}
	return p
}

func (s Scenario) drawFaultSet(g *generator) Fault {
	var on Fault
	share := pick(g, 0.2, 0.5, 0.5, 0.8)
	for f := Loss; f <= Kill; f <<= 1 {
		if g.chance(share) {
			on |= f
		}
	}
	return on & s.usableFaults()
}

// usableFaults returns those of the scenario's faults that its kind of link can have.
func (s *Scenario) usableFaults() Fault {
	if s.Streams {
		return s.Faults &^ (Loss | BurstLoss | Duplication | Reordering | Corruption | Replay | Rebind | Narrow)
	}
	if s.Runtime != nil {
		return s.Faults // programs make connections out of datagrams
	}
	return s.Faults &^ Break
}

func (s Scenario) drawNetwork(g *generator, on Fault) Network {
	const ms = time.Millisecond
	n := Network{
		Latency: pick(g, ms/10, ms, ms, 5*ms, 20*ms),
		Spread:  pick(g, Uniform, Exponential, LongTail),
		Batch:   pick(g, 0, 0, ms/10, 2*ms),
	}
	n.Jitter = pick(g, 0, n.Latency/10, n.Latency/4)
	if s.Streams {
		n.Jitter = pick(g, 0, n.Latency/4, 2*n.Latency)
		n.StreamBuffer = pick(g, 0, 0, 16<<10, 256)
	}
	if on&Loss != 0 {
		n.Loss = pick(g, 0.01, 0.05, 0.1, 0.2, 0.4)
	}
	if on&BurstLoss != 0 {
		n.BurstLoss, n.BurstLength = pick(g, 0.02, 0.1, 0.25), g.scaled(s.Duration/16, 6).Round(ms)
	}
	if on&(Duplication|Replay) != 0 {
		n.DuplicateDelay = pick(g, 4*n.Latency, s.MaxPacketAge/10, s.MaxPacketAge)
	}
	if on&Duplication != 0 {
		n.Duplicate = pick(g, 0.02, 0.1, 0.3)
	}
	if on&Replay != 0 {
		n.Replay = pick(g, 0.02, 0.1)
	}
	if on&Reordering != 0 {
		n.Reorder, n.ReorderDelay = pick(g, 0.02, 0.1, 0.4), pick(g, 2*n.Latency, 50*ms, s.MaxPacketAge/8)
	}
	if on&Corruption != 0 {
		n.Corrupt = pick(g, 0.01, 0.1)
	}
	if on&Bottleneck != 0 {
		n.BytesPerSecond, n.QueueBytes = pick(g, 250_000, 1_250_000, 12_500_000), pick(g, 16<<10, 128<<10)
	}
	return n
}

func (s Scenario) drawCommands(g *generator, p *Plan) {
	if len(s.Commands) == 0 {
		return
	}
	deck := s.drawDeck(g)
	for range 1 + max(g.intN(s.MaxCommands), g.intN(s.MaxCommands)) {
		c := pick(g, deck...)
		p.Actions = append(p.Actions, Action{At: drawTime(g, p), Node: g.intN(p.Nodes), Command: c.Name, Args: c.drawArgs(g)})
	}
}

// drawDeck has a run lean towards some commands, for the same reason as with faults.
func (s Scenario) drawDeck(g *generator) []Command {
	var deck []Command
	for _, c := range s.Commands {
		deck = append(deck, slices.Repeat([]Command{c}, max(c.Weight, 1)*pick(g, 1, 1, 4))...)
	}
	return deck
}

func (c *Command) drawArgs(g *generator) (args []int) {
	for _, bound := range c.Args {
		args = append(args, g.intN(bound))
	}
	return args
}

func (s Scenario) drawFaults(g *generator, p *Plan, on Fault) {
	var kinds []Fault
	for f := Partition; f <= Kill; f <<= 1 {
		if on&f != 0 {
			kinds = append(kinds, f)
		}
	}
	if len(kinds) == 0 {
		return
	}
	kills := 0
	for range 1 + g.intN(8) {
		a := Action{At: drawTime(g, p), Node: g.intN(p.Nodes), Fault: pick(g, kinds...)}
		switch a.Fault {
		case ClockJump:
			a.By = drawShift(g)
		case Kill:
			kills++
			if kills >= p.Nodes {
				continue // someone has to survive
			}
		case Break, Rebind:
		default:
			a.For = max(g.scaled(s.Duration, pick(g, 3, 9)).Round(time.Millisecond), time.Millisecond)
		}
		if a.Fault.hasPeers() {
			a.Peers = drawPeers(g, p.Nodes, a)
		}
		p.Actions = append(p.Actions, a)
	}
}

// drawNarrowings gives half of all plans small MTUs, from the start or from later on.
func drawNarrowings(g *generator, p *Plan) {
	for range pick(g, 0, 0, 0, 1, 2, 3) {
		// These are what UDP carries on links of 1,280 and 1,420 bytes, over IPv6 and IPv4.
		a := Action{Node: g.intN(p.Nodes), Fault: Narrow, Args: []int{pick(g, 1232, 1252, 1372, 1392)}}
		if g.intN(4) > 0 {
			a.At = drawTime(g, p)
		}
		if g.intN(4) == 0 {
			a.For = max(g.scaled(p.Duration, 3).Round(time.Millisecond), time.Millisecond)
		}
		p.Actions = append(p.Actions, a)
	}
}

// drawTime often lands beside an earlier action, because bugs need things to
// happen at once.
func drawTime(g *generator, p *Plan) time.Duration {
	at := g.upTo(p.Duration)
	if len(p.Actions) > 0 && g.intN(2) == 0 {
		at = pick(g, p.Actions...).At + g.upTo(pick(g, 0, 4*p.Network.Latency, p.Duration/20))
	}
	const grain = 100 * time.Microsecond
	return max(0, min(at, p.Duration-grain).Truncate(grain))
}

func drawPeers(g *generator, nodes int, a Action) []int {
	var peers []int
	share := pick(g, 0.4, 1.0)
	if a.Fault == Partition {
		share = pick(g, 0.0, 0.4)
	}
	for i := range nodes {
		if i != a.Node && g.chance(share) {
			peers = append(peers, i)
		}
	}
	if len(peers) == 0 && a.Fault != Partition && nodes > 1 {
		peers = []int{(a.Node + 1 + g.intN(nodes-1)) % nodes}
	}
	return peers
}

func drawShift(g *generator) time.Duration {
	scale := pick(g, time.Second, time.Minute, time.Hour, 366*24*time.Hour)
	return (g.upTo(2*scale) - scale).Round(time.Millisecond)
}
