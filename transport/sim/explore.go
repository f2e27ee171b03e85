package sim

import (
	"cmp"
	"hash/maphash"
	"slices"
	"time"
)

// Bounds limit an exploration. Each counts moves on one path.
type Bounds struct {
	// From is when the exploration begins. Until then the plan runs by the clock,
	// to set the scene; its later actions may happen at any point.
	From time.Duration
	// Steps bounds the moves of every kind together. The default is 8.
	Steps                              int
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
	Runs      int
}

// Explore tries, breadth first, every order in which a small plan's messages,
// actions and timers can happen, with every choice of drops, duplicates and
// crashes. After each sequence of moves, the run goes on undisturbed and must
// settle. It works by replay, so it needs nothing more from a machine than [Run]
// does. The plan's network should have no chances of its own.
func Explore(s Scenario, p Plan, b Bounds) Exploration {
	b.Steps, b.MaxRuns = cmp.Or(b.Steps, 8), cmp.Or(b.MaxRuns, 100_000)
	p.Duration = max(p.Duration, b.From)
	for _, a := range p.Actions {
		p.Duration = max(p.Duration, a.At)
	}
	var found Exploration
	seen, hashSeed := make(map[uint64]bool), maphash.MakeSeed()
	for paths := [][]Move{nil}; len(paths) > 0; paths = paths[1:] {
		if found.Runs == b.MaxRuns {
			return found
		}
		found.Runs++
		path := paths[0]
		p.Schedule = &Schedule{From: b.From, Moves: path}
		w := newWorld(s, p).start()
		w.follow(p.Schedule)
		if state, ok := w.state(b, path, hashSeed); ok {
			if seen[state] {
				continue
			}
			seen[state] = true
		}
		next := slices.DeleteFunc(w.moves(), func(m Move) bool { return !b.allows(path, m) })
		w.plan.Schedule = nil
		if found.Violation = w.Finish().Violation; found.Violation != nil {
			found.Plan = p
			return found
		}
		if len(path) == b.Steps {
			found.Truncated = found.Truncated || len(next) > 0
			continue
		}
		// Paths beyond MaxRuns would never run; one of them shows that it was hit.
		for _, m := range next[:min(len(next), max(0, b.MaxRuns+2-found.Runs-len(paths)))] {
			paths = append(paths, append(slices.Clip(path), m))
		}
	}
	found.Exhausted = true
	return found
}

func (b Bounds) allows(path []Move, m Move) bool {
	limit, bounded := b.limits()[m.Kind]
	return !bounded || countMoves(path, m.Kind) < limit
}

func (b Bounds) limits() map[MoveKind]int {
	return map[MoveKind]int{MoveTimer: b.Timers, MoveDrop: b.Drops, MoveDuplicate: b.Duplicates, MoveCrash: b.Crashes}
}

func countMoves(path []Move, kind MoveKind) (n int) {
	for _, m := range path {
		if m.Kind == kind {
			n++
		}
	}
	return n
}

// state hashes all that decides the future of a run, if there is a way to know
// the state of the machines.
func (w *World) state(b Bounds, path []Move, seed maphash.Seed) (uint64, bool) {
	state := uint64(w.now)
	switch {
	case w.Err() != nil:
		return 0, false
	case w.system.Fingerprint != nil:
		state = mix(state, maphash.String(seed, w.system.Fingerprint()))
	case b.MergeCommuting:
		for _, n := range w.nodes {
			state = mix(state, n.history)
		}
	default:
		return 0, false
	}
	for _, n := range w.nodes {
		state = mix(mix(state, uint64(n.boots)), uint64(n.wakeAt))
	}
	for _, kind := range []MoveKind{MoveTimer, MoveDrop, MoveDuplicate, MoveCrash} {
		state = mix(state, uint64(countMoves(path, kind)))
	}
	var pending uint64 // a sum, since their order does not matter
	for _, next := range w.queue.heap {
		pending += next.hash(seed)
	}
	return mix(state, pending), true
}

func (next entry) hash(seed maphash.Seed) uint64 {
	e := next.event
	h := uint64(e.kind)
	if e.node != nil {
		h = mix(h, uint64(e.node.index))
	}
	switch e.kind {
	case kindPacket:
		return mix(mix(h, maphash.String(seed, string(e.from))), maphash.Bytes(seed, e.data))
	case kindStream:
		s := e.stream
		h = mix(uint64(s.node.index), maphash.String(seed, string(s.link.Peer)))
		for i := range s.frames.Len() {
			if h = mix(h, uint64(s.frames.At(i).kind)); s.frames.At(i).message != nil {
				h = mix(h, maphash.Bytes(seed, s.frames.At(i).message.data))
			}
		}
		return h
	default:
		return mix(h, uint64(next.at))
	}
}
