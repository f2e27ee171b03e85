package sim

import (
	"cmp"
	"reflect"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/stepnet/stepnet/transport/sim/internal/ballast"
)

const (
	// A shrink stops after so many runs or machine steps: work, not time, so that
	// its result is the same on any computer.
	maxShrinkRuns  = 6000
	maxShrinkSteps = 20_000_000
	// smallPlan is a size that is not worth a search through other seeds.
	smallPlan = 4
	reseeds   = 8
	// smallList bounds the edits that are tried on one item at a time.
	smallList = 32
)

// Shrink returns a smaller plan that breaks the same rule as p: fewer commands,
// faults and nodes, shorter times, and single packet faults in place of the
// network's chances. Its seed may differ. If p passes, or has a Schedule and so is
// already the shortest, it is returned as it is.
//
// It does a bounded amount of work, at most a few thousand runs, and its result
// is the same on any computer. The exception is a scenario of programs whose runs
// differ: it then runs each plan several times.
func Shrink(s Scenario, p Plan) Plan {
	defer ballast.Hold()()
	s = s.withDefaults()
	p.Nodes = cmp.Or(p.Nodes, s.Nodes)
	first, patience := firstFailure(s, p)
	if first.Violation == nil || p.Schedule != nil || p.check(s) != nil {
		return p
	}
	k := &shrinker{scenario: s, rule: rule(first.Violation), percent: 45, patience: patience}
	p = p.clone()
	p.sortActions()
	k.best = failure{Plan: p, failsAt: first.Violation.At}
	if !k.failsWithin(1+repeatProbes*patience, p, nil) {
		return p // the scenario does not repeat itself
	}
	k.reduce()
	chancy := k.best
	k.pinAndReduce()
	// What is left may be needed only to keep the timing of this one seed.
	if pinned := k.best; pinned.Size() > smallPlan {
		k.best, k.reseeds, k.percent = chancy, reseeds, 65
		k.reduce()
		k.reseeds, k.percent = 0, 85
		k.pinAndReduce()
		if k.best.Size() >= pinned.Size() {
			k.best = pinned
		}
	}
	k.percent = 100
	k.pinJitter()
	k.simplify()
	k.reduce()
	k.endFaultsAtFailure()
	return k.best.Plan
}

// rule is what two violations share if they are the same: the text up to the
// colon, or all the first line of a panic, without its numbers.
func rule(v *Violation) string {
	text := v.Err.Error()
	name, _, _ := strings.Cut(text, ":")
	if name == "panic" {
		name, _, _ = strings.Cut(text, "\n")
	}
	return withoutDigits(name)
}

func withoutDigits(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsDigit(r) {
			return -1
		}
		return r
	}, text)
}

// failure is a plan that breaks the rule, and what its run showed.
type failure struct {
	Plan
	failsAt time.Duration
	struck  []PacketFault
	pins    map[packetKey]pin
}

type shrinker struct {
	scenario    Scenario
	rule        string
	best        failure
	reseeds     int
	runs, steps int
	percent     int // of the work that may be done by now
	patience    int // see firstFailure
	// lastPins are those of the latest run, failed or not.
	lastPins map[packetKey]pin
}

func (k *shrinker) spent() bool {
	return k.runs >= maxShrinkRuns/100*k.percent || k.steps >= maxShrinkSteps/100*k.percent
}

// runOnce makes p the best plan if it breaks the rule. Anchored faults, if there are
// any, take the place of its Packets.
func (k *shrinker) runOnce(p Plan, anchored []anchoredFault) bool {
	if anchored != nil {
		p.Packets = nil
	}
	w := newWorld(k.scenario, p)
	w.pins = &pins{anchored: anchored, actions: p.Actions, found: make(map[packetKey]pin)}
	w.enclose(func() {
		w.start()
		// A run that is well past the time of the known failure is not worth finishing.
		if horizon := k.best.failsAt + max(k.best.failsAt/2, p.Duration/4); horizon < p.Duration {
			w.runTo(horizon, nil)
		} else {
			w.Finish()
		}
	})
	if w.runtime != nil {
		w.result.Steps *= programStepCost
	}
	k.runs, k.steps, k.lastPins = k.runs+1, k.steps+w.result.Steps, w.pins.found
	v := w.result.Violation
	if v == nil || rule(v) != k.rule {
		return false
	}
	p.Actions = slices.DeleteFunc(slices.Clone(p.Actions), func(a Action) bool { return a.At > v.At })
	if !p.Network.chancy() {
		p.Packets = w.pins.struck
	}
	k.best = failure{Plan: p, failsAt: v.At, struck: w.pins.struck, pins: w.pins.found}
	return true
}

// try keeps the best plan with edit applied, if that still breaks the rule.
func (k *shrinker) try(edit func(p *Plan)) bool {
	return k.tryRetimed(edit, func(t time.Duration) time.Duration { return t })
}

// tryEarlier tries all that happens from some time on earlier by d.
func (k *shrinker) tryEarlier(from, d time.Duration) bool {
	retime := func(t time.Duration) time.Duration {
		if t >= from {
			return t - d
		}
		return min(t, from-d)
	}
	return k.tryRetimed(func(p *Plan) {
		p.Duration = retime(p.Duration)
		for i := range p.Actions {
			p.Actions[i].At = retime(p.Actions[i].At)
		}
	}, retime)
}

func (k *shrinker) tryRetimed(edit func(p *Plan), retime func(time.Duration) time.Duration) bool {
	if k.spent() {
		return false
	}
	p := k.best.clone()
	edit(&p)
	if reflect.DeepEqual(p, k.best.Plan) {
		return false
	}
	if k.run(p, nil) || k.runAnchored(p, retime) {
		return true
	}
	for range k.reseeds {
		p.Seed++
		if !k.spent() && k.run(p, nil) {
			return true
		}
	}
	return false
}

// runAnchored follows a run of p that passed. It runs p again with its packet
// faults found by each kind of anchor that may strike other packets than they did.
func (k *shrinker) runAnchored(p Plan, retime func(time.Duration) time.Duration) bool {
	if p.Network.chancy() || p.Nodes != k.best.Nodes {
		return false
	}
	byNumber := k.lastPins
	for _, choose := range []func(pin) anchor{
		func(p pin) anchor { return p.bySending },
		func(p pin) anchor { return p.byAction },
	} {
		var anchored []anchoredFault
		moved := false
		for _, f := range p.Packets {
			a := choose(k.best.pins[f.key()])
			a.since = retime(a.since)
			anchored = append(anchored, anchoredFault{a, f})
			hit, ok := byNumber[f.key()]
			moved = moved || !ok || choose(hit) != a
		}
		if moved && k.run(p, anchored) {
			return true
		}
	}
	return false
}

// reduce removes whatever it can, until nothing more goes.
func (k *shrinker) reduce() {
	for size := -1; size != k.best.Size()+k.best.Nodes; {
		size = k.best.Size() + k.best.Nodes
		k.calmNetwork()
		removeChunks(k, func(p *Plan) *[]string { return &p.Options })
		removeChunks(k, func(p *Plan) *[]PacketFault { return &p.Packets })
		removeChunks(k, func(p *Plan) *[]Action { return &p.Actions })
		removeChunks(k, func(p *Plan) *[]NAT { return &p.NATs })
		removeChunks(k, func(p *Plan) *[]Host { return &p.Hosts })
		for i := k.best.Nodes - 1; i >= 0 && k.best.Nodes > k.scenario.Nodes; i-- {
			k.try(func(p *Plan) { p.removeNode(i) })
		}
	}
}

// removeChunks is delta debugging: halves first, then ever smaller pieces. It
// goes from the end, where a removal disturbs least.
func removeChunks[T any](k *shrinker, list func(*Plan) *[]T) {
	length := func() int { return len(*list(&k.best.Plan)) }
	for chunk := length(); chunk > 0; chunk = min((chunk+1)/2, chunk-1, length()) {
		for end := length(); end > 0; end = min(end-chunk, length()) {
			k.try(func(p *Plan) { *list(p) = slices.Delete(*list(p), max(end-chunk, 0), end) })
		}
	}
}

// pinAndReduce replaces the network's chances by the faults that it dealt, which
// gives the same run, and then removes those that do not matter.
func (k *shrinker) pinAndReduce() {
	k.best.Packets = k.best.struck
	k.best.Network.clearChances()
	for _, kind := range []Fault{Corruption, Replay, Duplication, Reordering, Loss} {
		k.removePackets(func(f PacketFault) bool { return f.Fault == kind })
	}
	for _, path := range k.faultedPaths() {
		k.removePackets(func(f PacketFault) bool { return f.From == path.from && f.To == path.to })
	}
	if k.best.Size() > smallList {
		k.muteLosses()
	}
	k.reduce()
	k.muteLosses()
	k.simplify()
	k.reduce()
}

// pinJitter replaces jitter that matters by the few delays that do, unless they
// turn out to be many.
func (k *shrinker) pinJitter() {
	before := k.best
	if before.Network.Jitter == 0 || k.scenario.Streams {
		return
	}
	w := newWorld(k.scenario, before.Plan)
	w.pins = &pins{actions: before.Actions, found: make(map[packetKey]pin), withJitter: true}
	w.complete()
	p := before.clone()
	p.Packets, p.Network.Jitter, p.Network.Spread = w.pins.struck, 0, Uniform
	if !k.run(p, nil) {
		return // jitter goes on after the faults, and delays do not
	}
	k.reduce()
	if k.best.Size() > before.Size()+smallPlan {
		k.best = before
	}
}

func (k *shrinker) removePackets(match func(PacketFault) bool) {
	k.try(func(p *Plan) { p.Packets = slices.DeleteFunc(p.Packets, match) })
}

func (k *shrinker) faultedPaths() (paths []packetKey) {
	seen := make(map[packetKey]bool)
	for _, f := range k.best.Packets {
		if path := (packetKey{from: f.From, to: f.To}); !seen[path] {
			seen[path], paths = true, append(paths, path)
		}
	}
	return paths
}

// endFaultsAtFailure makes the saved plan quick to replay once the bug is fixed.
func (k *shrinker) endFaultsAtFailure() {
	if p, end := k.best.clone(), k.best.failsAt.Truncate(time.Second)+time.Second; end < p.Duration {
		p.Duration = end
		k.run(p, nil)
	}
}
