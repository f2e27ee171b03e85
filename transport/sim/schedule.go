package sim

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// Schedule is an order of events that [Explore] chose. When its moves run out,
// the run goes on by the clock.
type Schedule struct {
	from  time.Duration
	moves []move
}

// Len counts the moves.
func (s *Schedule) Len() int { return len(s.moves) }

// move is one choice of what happens next.
type move struct {
	Kind moveKind `json:"kind"`
	// Target counts the pending events, oldest first, or names a node to crash.
	Target int `json:"target"`
}

// moveKind is what a move does to its target.
type moveKind string

// The kinds of move. Only a timer advances the time.
const (
	moveStep      moveKind = "step" // deliver a message or notice, or take an action
	moveTimer     moveKind = "timer"
	moveDrop      moveKind = "drop" // on a stream, break the connection
	moveDuplicate moveKind = "duplicate"
	moveCrash     moveKind = "crash"
)

// follow reports whether every move was possible. One that is not is skipped, so
// that a saved plan still runs once the protocol has been mended.
func (w *World) follow(s *Schedule) (possible bool) {
	if s == nil {
		return true
	}
	possible = true
	w.runTo(s.from-1, nil)
	defer w.catch()
	batch, seq := w.network.Batch, w.seq
	w.now, w.network.Batch = max(w.now, s.from), 0
	w.runAllUntilIdle()
	for _, m := range s.moves {
		if w.Err() != nil {
			break
		}
		if !slices.Contains(w.moves(), m) {
			possible = false
			continue
		}
		w.makeMove(m)
		w.runAllUntilIdle()
	}
	w.network.Batch, w.scheduleSeqs = batch, [2]int{seq, w.seq}
	return possible
}

// runAllUntilIdle lets nodes finish what their input began, which is not a choice.
func (w *World) runAllUntilIdle() {
	for again, rounds := true, 0; again && w.Err() == nil; rounds++ {
		again = false
		if rounds > maxIdleTicks {
			w.fail(errStagnant)
		}
		for _, n := range w.nodes {
			if n.dirty && n.running() {
				n.runUntilIdle()
				again = true
			}
		}
	}
	// Keep one exact wake for each node, in place of the early and stale ones.
	for i := 0; i < len(w.queue.entries()); i++ {
		if w.queue.entries()[i].event.kind == kindWake {
			w.queue.recycle(w.queue.remove(i).event)
			i = -1
		}
	}
	for _, n := range w.nodes {
		n.wakes = n.wakes[:0]
		if n.running() {
			n.wakeBy(n.when(n.machine.Deadline()))
		}
	}
}

// pending lists the indexes of the queue's entries, oldest first.
func (w *World) pending() []int {
	order := make([]int, len(w.queue.entries()))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(w.queue.entries()[a].seq, w.queue.entries()[b].seq) })
	return order
}

// moves lists what can happen next.
func (w *World) moves() []move {
	var moves []move
	var offered []*event
	for target, i := range w.pending() {
		e := w.queue.entries()[i].event
		if slices.ContainsFunc(offered, e.waitsFor) {
			continue
		}
		offered = append(offered, e)
		for _, kind := range e.moveKinds() {
			moves = append(moves, move{kind, target})
		}
	}
	for _, n := range w.nodes {
		if n.Up() {
			moves = append(moves, move{moveCrash, n.index})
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

func (e *event) moveKinds() []moveKind {
	switch s := e.stream; {
	case e.kind == kindPacket:
		return []moveKind{moveStep, moveDrop, moveDuplicate}
	case e.kind == kindWake || e.kind == kindTimer:
		return []moveKind{moveTimer}
	case e.kind != kindStream:
		return []moveKind{moveStep}
	case s.frames.Len() == 0:
		return nil
	default:
		// A drop stands for the timeout of a stream that cannot move.
		if peer := s.peer; s.earlier(peer) != nil || s.blocked(peer) {
			return []moveKind{moveDrop}
		}
		return []moveKind{moveStep, moveDrop}
	}
}

func (w *World) makeMove(m move) {
	if m.Kind == moveCrash {
		w.crashMove(w.nodes[m.Target])
		return
	}
	i := w.pending()[m.Target]
	if e := w.queue.entries()[i].event; m.Kind == moveDuplicate {
		w.packetIncident(e, Duplication, w.network.Latency)
		w.dispatch(w.duplicate(e, Duplication), w.network.Latency)
		return
	}
	next := w.queue.remove(i)
	switch e := next.event; {
	case m.Kind == moveTimer:
		w.jumpTo(next.at)
		if e.kind == kindWake {
			e.node.Logf("timer fires")
		}
		w.fire(e)
	case m.Kind == moveStep:
		w.fire(e)
	case e.kind == kindStream:
		if head := e.stream.frames.At(0).message; head != nil {
			w.mark(head, Loss)
		}
		if peer := e.stream.peer; peer != nil {
			w.instantIncident(Action{Fault: Break, Node: e.stream.node.index, Peers: []int{peer.index}})
		}
		e.stream.moving = false
		e.stream.reset(transport.ErrLinkReset)
	default:
		w.packetIncident(e, Loss, 0)
		w.mark(e, Loss)
		w.lose(e, "lost")
	}
}

// jumpTo advances the time past events that are still pending. To a check, each of them
// is a fault: a message that is delayed, or a node that sleeps through its deadline.
func (w *World) jumpTo(at time.Duration) {
	for _, i := range w.pending() {
		late := w.queue.entries()[i]
		if late.at >= at {
			continue
		}
		delay := incident{fault: Reordering, from: w.now, to: at}
		switch e := late.event; {
		case e.kind == kindPacket:
			delay.node = e.sender
			delay.peers = []int{e.node.index}
		case e.kind == kindStream && e.stream.remote != nil:
			delay.node = e.stream.node.index
			delay.peers = []int{e.stream.remote.node.index}
		case e.kind == kindStream:
			delay = incident{fault: Pause, node: e.stream.node.index, from: w.now, to: at}
		case e.node != nil && e.kind != kindAction:
			delay = incident{fault: Pause, node: e.node.index, from: max(w.now, late.at), to: at}
		default:
			continue
		}
		w.incidents.timed = append(w.incidents.timed, &delay)
	}
	w.now = max(w.now, at)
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
