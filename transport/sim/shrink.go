package sim

import (
	"errors"
	"slices"
	"strings"
	"time"
	"unicode"
)

const (
	// A shrink stops after so many runs or machine steps: work, not time, so that
	// its result is the same on any computer.
	maxShrinkRuns  = 6000
	maxShrinkSteps = 40_000_000
	// smallPlan is a size that is not worth a search through other seeds.
	smallPlan = 6
	reseeds   = 12
)

// Shrink returns a smaller plan that breaks the same rule as p: fewer commands,
// faults and nodes, and single packet faults in place of the network's luck. If
// p passes, it is returned as it is.
func Shrink(s Scenario, p Plan) Plan {
	first := Run(s, p)
	if first.Violation == nil || p.Schedule != nil {
		return p
	}
	k := &shrinker{scenario: s.withDefaults(), best: p, rule: rule(first.Violation)}
	k.cutTail(first.Violation.At)
	k.reduce()
	chancy := k.best
	k.pinPackets()
	// What is left may be needed only to keep the timing of this one seed.
	if pinned := k.best; pinned.Size() > smallPlan {
		k.best, k.reseeds = chancy, reseeds
		k.reduce()
		k.reseeds = 0
		if k.pinPackets(); k.best.Size() >= pinned.Size() && !k.best.Network.chancy() {
			k.best = pinned
		}
	}
	k.simplifyActions()
	k.reduce()
	return k.best
}

// rule is what two violations share if they are the same.
func rule(v *Violation) string {
	name, _, _ := strings.Cut(v.Err.Error(), ":")
	return strings.Map(func(r rune) rune {
		if unicode.IsDigit(r) {
			return -1
		}
		return r
	}, name)
}

type shrinker struct {
	scenario    Scenario
	best        Plan
	rule        string
	reseeds     int
	runs, steps int
}

// try keeps the best plan with edit applied, if that still fails.
func (k *shrinker) try(edit func(p *Plan)) bool {
	p := k.best.clone()
	edit(&p)
	for range 1 + k.reseeds {
		if k.runs >= maxShrinkRuns || k.steps >= maxShrinkSteps {
			break
		}
		result := Run(k.scenario, p)
		k.runs, k.steps = k.runs+1, k.steps+result.Steps
		if v := result.Violation; v != nil && rule(v) == k.rule {
			k.best = p
			if !errors.Is(v, ErrUnsettled) {
				k.best.Actions = slices.DeleteFunc(p.Actions, func(a Action) bool { return a.At > v.At })
			}
			return true
		}
		p.Seed++
	}
	return false
}

func (k *shrinker) cutTail(at time.Duration) {
	k.try(func(p *Plan) {
		p.Actions = slices.DeleteFunc(p.Actions, func(a Action) bool { return a.At > at })
	})
}

// reduce removes whatever it can, until nothing more goes.
func (k *shrinker) reduce() {
	for size := -1; size != k.best.Size()+k.best.Nodes; {
		size = k.best.Size() + k.best.Nodes
		k.calmNetwork()
		removeChunks(k, func(p *Plan) *[]Action { return &p.Actions })
		removeChunks(k, func(p *Plan) *[]PacketFault { return &p.Packets })
		removeChunks(k, func(p *Plan) *[]string { return &p.Options })
		removeChunks(k, func(p *Plan) *[]NAT { return &p.NATs })
		for i := k.best.Nodes - 1; i >= 0 && k.best.Nodes > k.scenario.Nodes; i-- {
			k.try(func(p *Plan) { p.removeNode(i) })
		}
	}
}

// removeChunks is delta debugging: halves first, then ever smaller pieces.
func removeChunks[T any](k *shrinker, list func(*Plan) *[]T) {
	for chunk := len(*list(&k.best)); chunk > 0; chunk /= 2 {
		for end := len(*list(&k.best)); end > 0; end = min(end-chunk, len(*list(&k.best))) {
			k.try(func(p *Plan) { *list(p) = slices.Delete(*list(p), max(end-chunk, 0), end) })
		}
	}
}

func (k *shrinker) calmNetwork() {
	for _, calm := range []func(n *Network){
		func(n *Network) { *n = Network{MTU: n.MTU} },
		(*Network).clearChances,
		func(n *Network) { n.Corrupt = 0 },
		func(n *Network) { n.Replay = 0 },
		func(n *Network) { n.Duplicate = 0 },
		func(n *Network) { n.Reorder, n.ReorderDelay = 0, 0 },
		func(n *Network) { n.BurstLoss, n.BurstLength = 0, 0 },
		func(n *Network) { n.Loss = 0 },
		func(n *Network) { n.BytesPerSecond, n.QueueBytes = 0, 0 },
		func(n *Network) { n.Jitter, n.Spread = 0, Uniform },
		func(n *Network) { n.Batch = 0 },
		func(n *Network) { n.StreamBuffer = 0 },
	} {
		calmer := k.best.Network
		if calm(&calmer); calmer != k.best.Network {
			k.try(func(p *Plan) { p.Network = calmer })
		}
	}
	if len(k.best.Clocks) > 0 {
		k.try(func(p *Plan) { p.Clocks = nil })
	}
}

func (n *Network) clearChances() {
	n.Loss, n.BurstLoss, n.Duplicate, n.Replay, n.Reorder, n.Corrupt = 0, 0, 0, 0, 0, 0
	n.BurstLength, n.DuplicateDelay, n.ReorderDelay = 0, 0, 0
}

func (n *Network) chancy() bool {
	return n.Loss+n.BurstLoss+n.Duplicate+n.Replay+n.Reorder+n.Corrupt > 0
}

// pinPackets replaces the network's luck by the faults that it dealt, which
// gives the same run, and then removes those that do not matter.
func (k *shrinker) pinPackets() {
	if !k.best.Network.chancy() {
		return
	}
	w := newWorld(k.scenario, k.best)
	w.recording = true
	w.start().Finish()
	k.best.Packets = w.struck
	k.best.Network.clearChances()
	k.removePacketGroups()
	k.reduce()
}

// removePacketGroups tries whole paths. Removing a fault renumbers the later
// packets of the nodes it touched, so faults go more easily by path than by time.
func (k *shrinker) removePacketGroups() {
	var tried []packetKey
	for _, f := range slices.Clone(k.best.Packets) {
		if key := (packetKey{from: f.From, to: f.To}); !slices.Contains(tried, key) {
			tried = append(tried, key)
			k.try(func(p *Plan) {
				p.Packets = slices.DeleteFunc(p.Packets, func(g PacketFault) bool { return g.From == f.From && g.To == f.To })
			})
		}
	}
}

func (k *shrinker) simplifyActions() {
	for i := 0; i < len(k.best.Actions); i++ {
		edit := func(change func(a *Action)) bool {
			return i < len(k.best.Actions) && k.try(func(p *Plan) { change(&p.Actions[i]) }) && i < len(k.best.Actions)
		}
		a := k.best.Actions[i]
		if a.Fault&(CrashMidSend|SyncFaults|Wipe) != 0 {
			edit(func(a *Action) { a.Fault = Crash })
		}
		for j, arg := range a.Args {
			if arg > 0 && !edit(func(a *Action) { a.Args[j] = 0 }) {
				for ; arg > 1 && edit(func(a *Action) { a.Args[j] /= 2 }); arg /= 2 {
				}
			}
		}
		for j := len(a.Peers) - 1; j >= 0; j-- {
			edit(func(a *Action) { a.Peers = slices.Delete(a.Peers, j, j+1) })
		}
	}
}

// removeNode drops all that concerns node i and renumbers those above it.
func (p *Plan) removeNode(i int) {
	renumber := func(nodes ...*int) {
		for _, n := range nodes {
			if *n > i {
				*n--
			}
		}
	}
	without := func(nodes []int) []int {
		nodes = slices.DeleteFunc(nodes, func(n int) bool { return n == i })
		for j := range nodes {
			renumber(&nodes[j])
		}
		return nodes
	}
	p.Nodes--
	if len(p.Clocks) > 0 {
		p.Clocks = slices.Delete(p.Clocks, i, i+1)
	}
	p.Actions = slices.DeleteFunc(p.Actions, func(a Action) bool { return a.Node == i })
	for j := range p.Actions {
		renumber(&p.Actions[j].Node)
		p.Actions[j].Peers = without(p.Actions[j].Peers)
	}
	p.Packets = slices.DeleteFunc(p.Packets, func(f PacketFault) bool { return f.From == i || f.To == i })
	for j := range p.Packets {
		renumber(&p.Packets[j].From, &p.Packets[j].To)
	}
	for j := range p.NATs {
		p.NATs[j].Nodes = without(p.NATs[j].Nodes)
	}
}
