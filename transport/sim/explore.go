package sim

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport/sim/internal/ballast"
)

// Bounds limit an exploration. Each counts moves on one path.
type Bounds struct {
	// From is when the exploration begins. Until then the plan runs by the clock,
	// to set the scene; its later actions may happen at any point.
	From time.Duration
	// Steps bounds the moves of every kind together. The default is 8.
	Steps int
	// These bound the timers that fire ahead of other events, and the faults. The
	// default is none. A crash is a Kill if the scenario has that fault and no Crash.
	Timers, Drops, Duplicates, Crashes int
	// MaxRuns ends the search early. The default is 100,000.
	MaxRuns int
	// MergeCommuting follows only one of the orders that give every node the same
	// inputs at the same times. That is much faster, and misses nothing unless an
	// invariant depends on the order of events at different nodes.
	MergeCommuting bool
}

// Exploration is what [Explore] found.
type Exploration struct {
	// Violation is nil if none was found. Otherwise Plan replays it, and no
	// violation within the bounds takes fewer moves.
	Violation *Violation
	Plan      Plan
	// Exhausted means that every path within the bounds was tried, and passed.
	Exhausted bool
	// Truncated means that Steps cut some path short. If it is false as well as
	// Exhausted true, more steps would find nothing new.
	Truncated bool
	// Runs counts the paths that were replayed.
	Runs int
}

// Explore tries, breadth first, every order in which a small plan's messages,
// actions and timers can happen, with every choice of drops, duplicates and
// crashes. After each sequence of moves, the run goes on undisturbed and must
// settle. It works by replay, so it needs nothing more from a machine than [Run]
// does. The plan's network should have no chances of its own.
func Explore(s Scenario, p Plan, b Bounds) Exploration {
	defer ballast.Hold()()
	b.Steps, b.MaxRuns = cmp.Or(max(b.Steps, 0), 8), cmp.Or(max(b.MaxRuns, 0), 100_000)
	p.Nodes, p.Duration = cmp.Or(p.Nodes, s.withDefaults().Nodes), max(p.Duration, b.From)
	for _, a := range p.Actions {
		p.Duration = max(p.Duration, a.At)
	}
	x := explorer{Bounds: b, scenario: s, plan: p, seen: make(map[uint64]bool)}
	for paths := [][]move{nil}; len(paths) > 0; paths = paths[1:] {
		if x.found.Runs == b.MaxRuns {
			return x.found
		}
		path := paths[0]
		next := x.visit(path)
		if x.found.Violation != nil {
			return x.found
		}
		if len(path) == b.Steps {
			x.found.Truncated = x.found.Truncated || len(next) > 0
			continue
		}
		// Paths beyond MaxRuns would never run; one of them shows that it was hit.
		for _, m := range next[:min(len(next), max(0, b.MaxRuns-x.found.Runs-len(paths)+2))] {
			paths = append(paths, append(slices.Clip(path), m))
		}
	}
	x.found.Exhausted = true
	return x.found
}

type explorer struct {
	Bounds
	scenario Scenario
	plan     Plan
	seen     map[uint64]bool
	found    Exploration
}

// visit replays a path, lets the run end, and returns the moves that extend it.
func (x *explorer) visit(path []move) []move {
	x.found.Runs++
	w := newWorld(x.scenario, x.plan)
	w.exploring, w.plan.Schedule = true, nil
	schedule := &Schedule{from: x.From, moves: path}
	if !w.start().follow(schedule) {
		w.fail(errors.New("unrepeatable run: the same moves gave another state; " + unrepeatableHint))
	}
	if x.isKnown(w, path) {
		return nil
	}
	next := slices.DeleteFunc(w.moves(), func(m move) bool { return !x.allows(path, m) })
	w.exploring = false
	x.found.Violation = w.Finish().Violation
	if x.found.Violation != nil {
		x.found.Plan = x.plan
		x.found.Plan.Schedule = schedule
	}
	return next
}

const unrepeatableHint = "does something depend on map order, a real clock or shared state?"

// isKnown reports whether an earlier path led to the same state with the same
// budget. Paths come in order of length, so that one had as many steps left.
func (x *explorer) isKnown(w *World, path []move) bool {
	defer w.catch()
	var state uint64
	switch {
	case w.Err() != nil:
		return false
	case w.system.Fingerprint != nil:
		state = hashString(0, w.system.Fingerprint())
	case x.MergeCommuting:
		for _, n := range w.nodes {
			state = mix(state, n.history)
		}
	default:
		return false
	}
	state = mix(state, w.state())
	for _, kind := range []moveKind{moveTimer, moveDrop, moveDuplicate, moveCrash} {
		state = mix(state, uint64(countMoves(path, kind)))
	}
	known := x.seen[state]
	x.seen[state] = true
	return known
}

func (b Bounds) allows(path []move, m move) bool {
	var limit int
	switch m.Kind {
	case moveTimer:
		limit = b.Timers
	case moveDrop:
		limit = b.Drops
	case moveDuplicate:
		limit = b.Duplicates
	case moveCrash:
		limit = b.Crashes
	case moveStep:
		return true
	}
	return countMoves(path, m.Kind) < limit
}

func countMoves(path []move, kind moveKind) (n int) {
	for _, m := range path {
		if m.Kind == kind {
			n++
		}
	}
	return n
}
