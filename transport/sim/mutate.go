package sim

import (
	"slices"
	"time"
)

// mutator changes plans before a search runs them.
type mutator struct {
	scenario *Scenario
	random   *generator
}

// vary changes a drawn plan in ways that seeds do not, and thins it out for an adversary.
// Faults at random times mostly keep a system from the states in which an aimed one
// would matter, and they excuse what goes wrong.
func (m mutator) vary(p *Plan) {
	g := m.random
	if g.intN(2) == 0 {
		p.Network.clearChances()
	}
	if g.intN(3) == 0 {
		m.thin(p, -1, 1, isFault)
	}
	if countActions(p, isCommand) > m.scenario.MaxCommands*3/4 {
		m.thin(p, -1, 0.25, isCommand)
	}
	if g.intN(2) == 0 {
		m.bunch(p, drawLength(g, p.Network.roundTrip(), p.Duration/8))
	}
	if g.intN(2) == 0 {
		m.reorder(p, drawLength(g, p.Network.roundTrip(), m.scenario.MaxPacketAge))
	}
	for range g.intN(3) {
		m.crowd(p, 0)
	}
}

// repeat plays the actions that led up to a time again and again, in place of the rest of
// the plan and with other random draws. That gives a rare moment several more chances.
func (m mutator) repeat(p *Plan, upTo time.Duration) {
	const rounds = 7
	g := m.random
	p.Seed = g.next()
	p.Packets = nil
	span := g.scaled(p.Duration/3, 3)
	part := slices.DeleteFunc(slices.Clone(p.Actions), func(a Action) bool { return a.At > upTo || a.At < upTo-span })
	if len(part) == 0 {
		return
	}
	m.thin(p, upTo, 1, anyAction)
	for round := range time.Duration(rounds) {
		for _, a := range part {
			a.At += (round+1)*(span+span/4) + g.upTo(p.Network.roundTrip()).Truncate(time.Microsecond)
			m.add(p, a)
		}
	}
	p.sortActions()
}

// bunch gathers the commands into small groups, each of which lies within spread.
func (m mutator) bunch(p *Plan, spread time.Duration) {
	var start time.Duration
	room := 0
	for i, a := range p.Actions {
		switch {
		case isFault(a):
		case room == 0:
			start = a.At
			room = 1 + m.random.intN(4)
		default:
			p.Actions[i].At = min(start+m.random.upTo(spread).Truncate(time.Microsecond), a.At)
			room--
		}
	}
	p.sortActions()
}

// reorder has the network delay many packets, by up to so much, if the scenario allows.
func (m mutator) reorder(p *Plan, delay time.Duration) {
	if m.scenario.allowedPacketFaults(m.random, p)&Reordering != 0 {
		p.Network.Reorder = pick(m.random, 0.25, 0.5, 0.5)
		p.Network.ReorderDelay = min(delay, m.scenario.MaxPacketAge)
	}
}

// mutate changes what a plan does after from, mostly, so that it still leads to the
// behaviour for which it was kept.
func (m mutator) mutate(p *Plan, from time.Duration, other *Plan) {
	g := m.random
	for range 1 + g.intN(2) {
		switch g.intN(6) {
		case 0:
			m.splice(p, from, other)
		case 1:
			m.thin(p, from, 1, isFault)
		case 2:
			m.thin(p, 0, 0.25, anyAction)
			p.Packets = slices.DeleteFunc(p.Packets, func(PacketFault) bool { return g.intN(4) == 0 })
		case 3:
			m.crowd(p, from)
		case 4:
			m.stretch(p)
		default:
			m.thin(p, from, 0.5, isCommand)
		}
	}
}

func anyAction(Action) bool { return true }

func isCommand(a Action) bool { return a.Command != "" }

func isFault(a Action) bool { return a.Command == "" }

// thin removes each matching action after from with the given chance.
func (m mutator) thin(p *Plan, from time.Duration, chance float64, match func(Action) bool) {
	p.Actions = slices.DeleteFunc(p.Actions, func(a Action) bool {
		return a.At > from && match(a) && m.random.chance(chance)
	})
}

// crowd repeats a command at other nodes at the same instant, or within a few round trips.
// It favours the first command after from, since a system that has not yet decided
// anything has the most to disagree about.
func (m mutator) crowd(p *Plan, from time.Duration) {
	g := m.random
	later := slices.DeleteFunc(slices.Clone(p.Actions), func(a Action) bool { return a.At < from || isFault(a) })
	if len(later) == 0 {
		return
	}
	model := pick(g, later[0], later[0], pick(g, later...))
	command := m.scenario.command(model.Command)
	if command == nil {
		return // the plan is bad, and its run will say so
	}
	spread := p.Network.roundTrip() * pick[time.Duration](g, 0, 0, 1, 4)
	for step := range 1 + g.intN(min(p.Nodes, maxSimultaneous)-1) {
		m.add(p, Action{
			At:      model.At + g.upTo(spread).Truncate(time.Microsecond),
			Node:    (model.Node + 1 + step) % p.Nodes,
			Command: model.Command,
			Args:    pick(g, slices.Clone(model.Args), command.drawArgs(g)),
		})
	}
	p.sortActions()
}

// splice replaces the actions after from by those of another plan, from any of its
// actions on.
func (m mutator) splice(p *Plan, from time.Duration, other *Plan) {
	m.thin(p, from, 1, anyAction)
	tail := other.clone().Actions[m.random.intN(len(other.Actions)):]
	for _, a := range tail {
		a.At += from - tail[0].At + time.Microsecond
		m.add(p, a)
	}
}

// stretch makes one fault last up to twice or half as long.
func (m mutator) stretch(p *Plan) {
	if len(p.Actions) == 0 {
		return
	}
	i := m.random.intN(len(p.Actions))
	a := p.Actions[i]
	if a.For == 0 {
		return
	}
	a.For = max(m.random.scaled(2*a.For, 2).Truncate(time.Microsecond), time.Microsecond)
	p.Actions = slices.Delete(p.Actions, i, i+1)
	m.add(p, a)
	p.sortActions()
}

func (m mutator) add(p *Plan, a Action) {
	if m.scenario.admits(m.random, p, a) {
		p.Actions = append(p.Actions, a)
	}
}
