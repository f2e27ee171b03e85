package sim

import (
	"bytes"
	"cmp"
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

// follow reports whether every move was possible. One that is not is skipped, so
// that a saved plan still runs once the protocol has been mended.
func (w *World) follow(s *Schedule) (possible bool) {
	if s == nil {
		return true
	}
	possible = true
	w.runTo(s.From-1, nil)
	defer w.catch()
	batch, seq := w.network.Batch, w.seq
	w.now, w.network.Batch = max(w.now, s.From), 0
	w.settleAll()
	for _, m := range s.Moves {
		if w.Err() != nil {
			break
		}
		if !slices.Contains(w.moves(), m) {
			possible = false
			continue
		}
		w.move(m)
		w.settleAll()
	}
	w.network.Batch, w.scheduleSeqs = batch, [2]int{seq, w.seq}
	return possible
}

// settleAll lets nodes finish what their input began, which is not a choice.
func (w *World) settleAll() {
	for again, rounds := true, 0; again && w.Err() == nil; rounds++ {
		if again = false; rounds > maxIdleTicks {
			w.fail(errStagnant)
		}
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
		if n.wakes = n.wakes[:0]; n.running() {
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
	var moves []Move
	var offered []*event
	for target, i := range w.pending() {
		e := w.queue.heap[i].event
		if slices.ContainsFunc(offered, e.waitsFor) {
			continue
		}
		offered = append(offered, e)
		for _, kind := range e.moveKinds() {
			moves = append(moves, Move{kind, target})
		}
	}
	for _, n := range w.nodes {
		if n.Up() {
			moves = append(moves, Move{MoveCrash, n.index})
		}
	}
	return moves
}

// waitsFor reports whether there is no choice of e before an older event. One
// node's actions keep their order, as do its file requests, and of two equal
// datagrams it makes no difference which goes first.
func (e *event) waitsFor(older *event) bool {
	if e.kind != older.kind || e.node != older.node {
		return false
	}
	return e.kind == kindAction || e.kind == kindFile ||
		(e.kind == kindPacket && e.from == older.from && e.to == older.to && bytes.Equal(e.data, older.data))
}

func (e *event) moveKinds() []MoveKind {
	switch s := e.stream; {
	case e.kind == kindPacket:
		return []MoveKind{MoveStep, MoveDrop, MoveDuplicate}
	case e.kind == kindWake || e.kind == kindTimer:
		return []MoveKind{MoveTimer}
	case e.kind != kindStream:
		return []MoveKind{MoveStep}
	case s.frames.Len() == 0:
		return nil
	default:
		// A drop stands for the timeout of a stream that cannot move.
		if peer := s.node.world.byAddr[s.link.Peer]; s.earlier(peer) != nil || s.blocked(peer) {
			return []MoveKind{MoveDrop}
		}
		return []MoveKind{MoveStep, MoveDrop}
	}
}

func (w *World) move(m Move) {
	if m.Kind == MoveCrash {
		w.crashMove(w.nodes[m.Target])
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
		if w.now = max(w.now, next.at); e.kind == kindWake {
			e.node.Logf("timer fires")
		}
		w.fire(e)
	case m.Kind == MoveStep:
		w.fire(e)
	case e.kind == kindStream:
		if head := e.stream.frames.At(0).message; head != nil {
			w.mark(head, Loss)
		}
		e.stream.moving = false
		e.stream.reset(transport.ErrLinkReset)
	default:
		w.mark(e, Loss)
		w.lose(e, "lost")
	}
}

// crashMove makes the restart a step, so that it needs no bound on timers.
func (w *World) crashMove(n *Node) {
	a := Action{At: w.now, Node: n.index, Fault: Crash, For: w.network.Latency}
	if w.scenario.Faults&Crash == 0 && w.scenario.Faults&Kill != 0 {
		a.Fault, a.For = Kill, 0
	}
	w.record(Event{Kind: EventFault, Node: a.Node, Text: a.String(), Action: &a})
	if restart := n.crash(a); restart != nil {
		restart.kind, restart.node = kindInput, n
	}
}
