package sim

import "slices"

// This file keeps a search within what its scenario permits.

const (
	// maxSearchFaults and maxSearchPackets bound the timed faults and the faults of
	// single packets in a plan, which would otherwise grow with each generation.
	maxSearchFaults  = 48
	maxSearchPackets = 800
	// tuneProbes is how often Tune is asked about a move. Tune draws at random, so it
	// forbids only what it takes out every time.
	tuneProbes = 4
)

// admits reports whether a search may add an action to a plan.
func (s *Scenario) admits(g *generator, p *Plan, a Action) bool {
	commands := countActions(p, func(b Action) bool { return b.Command != "" })
	kills := countActions(p, func(b Action) bool { return b.Fault == Kill })
	switch {
	case a.At >= p.Duration, p.checkAction(*s, a) != nil:
		return false
	case a.Command != "" && commands >= s.MaxCommands:
		return false
	case a.Command == "" && len(p.Actions)-commands >= maxSearchFaults:
		return false
	case a.Fault == Kill && kills+1 >= p.Nodes:
		return false // someone has to survive
	}

	// Times are not compared, since the shrinker moves actions too.
	same := func(b Action) bool {
		return sameKind(a, b) && a.Node == b.Node && a.For == b.For && a.By == b.By &&
			slices.Equal(a.Args, b.Args) && slices.Equal(a.Peers, b.Peers)
	}
	ofItsKind := func(b Action) bool { return sameKind(a, b) }
	before := countActions(p, ofItsKind)
	probe := *p
	probe.Actions = append(slices.Clip(p.Actions), a)
	return s.survivesTune(g, probe, func(tuned *Plan) bool {
		return slices.ContainsFunc(tuned.Actions, same) && countActions(tuned, ofItsKind) > before
	})
}

func sameKind(a, b Action) bool { return a.Command == b.Command && a.Fault == b.Fault }

func countActions(p *Plan, match func(Action) bool) (count int) {
	for _, a := range p.Actions {
		if match(a) {
			count++
		}
	}
	return count
}

// allowedPacketFaults returns the faults that a search may deal to single packets of
// a plan: those whose chance Tune does not always set to zero.
func (s *Scenario) allowedPacketFaults(g *generator, p *Plan) Fault {
	var allowed Fault
	for _, fault := range []Fault{Loss, Duplication, Reordering, Replay} {
		probe := *p
		*probe.Network.chanceOf(fault) = 0.1
		if s.usableFaults()&fault != 0 && s.survivesTune(g, probe, func(tuned *Plan) bool { return *tuned.Network.chanceOf(fault) > 0 }) {
			allowed |= fault
		}
	}
	return allowed
}

func (n *Network) chanceOf(fault Fault) *float64 {
	switch fault {
	case Duplication:
		return &n.Duplicate
	case Reordering:
		return &n.Reorder
	case Replay:
		return &n.Replay
	default:
		return &n.Loss
	}
}

// survivesTune reports whether Tune sometimes leaves a plan as intact wants it.
func (s *Scenario) survivesTune(g *generator, p Plan, intact func(tuned *Plan) bool) bool {
	if s.Tune == nil {
		return true
	}
	p.Packets = nil // a drawn plan has none
	for range tuneProbes {
		tuned := p.clone()
		s.Tune(&tuned, g.intN)
		if intact(&tuned) {
			return true
		}
	}
	return false
}
