package sim

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// Schedule dictates the order of events from a given time on. When its moves
// run out, the run goes on by the clock.
type Schedule struct {
	From  time.Duration `json:"from"`
	Moves []Move        `json:"moves"`
}

// Move is one choice of what happens next.
type Move struct {
	Kind MoveKind `json:"kind"`
	// Target counts the pending events, oldest first, or names a node to crash.
	Target int `json:"target"`
}

// MoveKind is what a move does to its target.
type MoveKind string

// The kinds of move. Only a timer advances the time.
const (
	MoveStep      MoveKind = "step" // deliver a message or notice, or take an action
	MoveTimer     MoveKind = "timer"
	MoveDrop      MoveKind = "drop" // on a stream, break the connection
	MoveDuplicate MoveKind = "duplicate"
	MoveCrash     MoveKind = "crash"
)

func (w *World) follow(s *Schedule) {
	if s == nil {
		return
	}
	w.runTo(s.From-1, nil)
	defer w.catch()
	w.now, w.network.Batch = max(w.now, s.From), 0
	w.settleAll()
	for i, m := range s.Moves {
		if w.Err() != nil {
			return
		}
		if !slices.Contains(w.moves(), m) {
			w.fail(fmt.Errorf("bad plan: move %d, %v, is not possible", i, m))
			return
		}
		w.move(m)
		w.settleAll()
	}
}

// settleAll lets nodes finish what their input began, which is not a choice.
func (w *World) settleAll() {
	for again := true; again && w.Err() == nil; {
		again = false
		for _, n := range w.nodes {
			if n.dirty && n.running() {
				n.settle()
				again = true
			}
		}
	}
	// Keep one exact wake for each node, in place of the early and stale ones.
	for i := 0; i < len(w.queue.heap); i++ {
		if w.queue.heap[i].event.kind == kindWake {
			w.queue.recycle(w.queue.remove(i).event)
			i = -1
		}
	}
	for _, n := range w.nodes {
		if n.wakeAt = never; n.running() {
			n.wakeBy(n.when(n.machine.Deadline()))
		}
	}
}

// pending lists the indexes of the queue's entries, oldest first.
func (w *World) pending() []int {
	order := make([]int, len(w.queue.heap))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(w.queue.heap[a].seq, w.queue.heap[b].seq) })
	return order
}

// moves lists what can happen next.
func (w *World) moves() []Move {
	type lane struct {
		kind eventKind
		node *Node
	}
	var moves []Move
	var taken []lane
	for target, i := range w.pending() {
		switch e := w.queue.heap[i].event; e.kind {
		case kindPacket:
			moves = append(moves, Move{MoveStep, target}, Move{MoveDrop, target}, Move{MoveDuplicate, target})
		case kindStream:
			if e.stream.frames.Len() > 0 {
				moves = append(moves, Move{MoveStep, target}, Move{MoveDrop, target})
			}
		case kindWake, kindTimer:
			moves = append(moves, Move{MoveTimer, target})
		case kindAction, kindInput:
			// One node's actions keep their order, as do its file results.
			if l := (lane{e.kind, e.node}); !slices.Contains(taken, l) {
				taken = append(taken, l)
				moves = append(moves, Move{MoveStep, target})
			}
		}
	}
	for _, n := range w.nodes {
		if n.Up() {
			moves = append(moves, Move{MoveCrash, n.index})
		}
	}
	return moves
}

func (w *World) move(m Move) {
	if m.Kind == MoveCrash {
		fault := Crash
		if w.scenario.Faults&Crash == 0 && w.scenario.Faults&Kill != 0 {
			fault = Kill
		}
		w.act(Action{At: w.now, Node: m.Target, Fault: fault, For: w.network.Latency})
		return
	}
	i := w.pending()[m.Target]
	if e := w.queue.heap[i].event; m.Kind == MoveDuplicate {
		w.dispatch(w.duplicate(e, Duplication), w.network.Latency)
		return
	}
	next := w.queue.remove(i)
	switch e := next.event; {
	case m.Kind == MoveTimer:
		w.now = max(w.now, next.at)
		w.fire(next)
	case m.Kind == MoveStep:
		w.fire(next)
	case e.kind == kindStream:
		e.stream.moving = false
		e.stream.reset(transport.ErrLinkReset)
	default:
		w.mark(e, Loss)
		w.lose(e, "lost")
	}
}
