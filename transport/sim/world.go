package sim

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// World is a run in progress. A scenario gets it to look around; a script makes
// one with [NewWorld] and steps it by hand.
type World struct {
	scenario Scenario
	plan     Plan
	network  Network
	system   System

	now      time.Duration
	queue    queue
	nodes    []*Node
	byAddr   map[transport.Addr]*Node
	nats     []*nat
	cuts     []*Action
	endings  []func() // of the faults in force
	calm     bool
	traps    []*Trap
	fates    map[packetKey][]PacketFault
	lastLink transport.LinkID
	workload luck

	result  Result
	tracing bool
	// struck lists the packet faults so far, if recording.
	struck    []PacketFault
	recording bool
}

// Result is what came of a run.
type Result struct {
	// Violation is nil if the run passed.
	Violation *Violation
	// Digest sums up every packet and write. Equal plans give equal digests.
	Digest uint64
	// Steps counts the calls of Step and Tick.
	Steps int
	// Reached lists the situations that occurred, in order of first occurrence.
	Reached []string
	// Trace is all that happened, in order, if the run was traced.
	Trace []Event
}

// Violation is a broken invariant, or a broken rule of the contract.
type Violation struct {
	At  time.Duration
	Err error
}

func (v *Violation) Error() string { return fmt.Sprintf("at %v: %v", v.At, v.Err) }

func (v *Violation) Unwrap() error { return v.Err }

// ErrUnsettled is wrapped by the violation of a system that did not settle.
var ErrUnsettled = errors.New("not settled")

// Run carries out a plan.
func Run(s Scenario, p Plan) Result { return newWorld(s, p).start().Finish() }

// Trace is Run with Result.Trace filled in.
func Trace(s Scenario, p Plan) Result { return NewWorld(s, p).Finish() }

// NewWorld boots the nodes of a traced run, to be stepped by hand. If the plan
// has no number of nodes, the scenario's is taken.
func NewWorld(s Scenario, p Plan) *World {
	w := newWorld(s, p)
	w.tracing = true
	return w.start()
}

func newWorld(s Scenario, p Plan) *World {
	s = s.withDefaults()
	if p.Nodes == 0 {
		p.Nodes = s.Nodes
	}
	return &World{scenario: s, plan: p, network: p.Network.withDefaults(), workload: newLuck(p.Seed, luckWorkload)}
}

func (w *World) start() *World {
	if err := w.plan.check(w.scenario); err != nil {
		w.fail(fmt.Errorf("bad plan: %w", err))
		return w
	}
	defer w.catch()
	w.buildNetwork()
	w.system = w.scenario.New(w)
	for _, n := range w.nodes {
		n.Restart()
	}
	for _, a := range w.plan.Actions {
		w.schedule(kindAction, a.At, func() {
			if !w.calm {
				w.act(a)
			}
		}).node = w.nodes[a.Node]
	}
	return w
}

// Nodes returns the nodes, by number.
func (w *World) Nodes() []*Node { return w.nodes }

// Node returns node number i.
func (w *World) Node(i int) *Node { return w.nodes[i] }

// NodeAt returns the node whose own address is addr, or nil.
func (w *World) NodeAt(addr transport.Addr) *Node { return w.byAddr[addr] }

// Plan returns the plan that is running. Do not modify it.
func (w *World) Plan() Plan { return w.plan }

// Option reports whether the plan turns the named option on.
func (w *World) Option(name string) bool { return slices.Contains(w.plan.Options, name) }

// Elapsed returns the true time since the run began.
func (w *World) Elapsed() time.Duration { return w.now }

// Calm reports whether the faults have stopped.
func (w *World) Calm() bool { return w.calm }

// Random draws a number below n, for a workload's own choices.
func (w *World) Random(n int) int { return w.workload.intN(n) }

// Reach reports that one of the scenario's situations has occurred.
func (w *World) Reach(situation string) {
	if !slices.Contains(w.result.Reached, situation) {
		w.result.Reached = append(w.result.Reached, situation)
	}
}

// After calls f once d has passed. An error is a violation.
func (w *World) After(d time.Duration, f func() error) { w.after(d, func() { w.fail(f()) }) }

// Apply carries out a command or begins a fault now, whatever its At.
func (w *World) Apply(a Action) {
	if w.result.Violation != nil {
		return
	}
	if err := w.plan.checkAction(w.scenario, a); err != nil {
		w.fail(fmt.Errorf("bad action: %q: %w", a, err))
		return
	}
	defer w.catch()
	w.act(a)
}

// Heal ends every timed fault now. Crashed nodes restart.
func (w *World) Heal() {
	defer w.catch()
	w.record(Event{Kind: EventHeal, Node: Any, Text: "faults end"})
	for _, n := range w.nodes {
		n.doom = Action{}
	}
	for len(w.endings) > 0 {
		end := w.endings[0]
		w.endings = w.endings[1:]
		end()
	}
}

// RunFor advances the time by d, or to a violation, which it returns.
func (w *World) RunFor(d time.Duration) error {
	w.runTo(w.now+d, nil)
	return w.Err()
}

// RunUntil advances the time until done reports true. It is a violation if that
// takes longer than limit.
func (w *World) RunUntil(limit time.Duration, done func() bool) error {
	if !w.runTo(w.now+limit, done) {
		w.fail(fmt.Errorf("awaited condition: not met within %v", limit))
	}
	return w.Err()
}

// Err returns the violation that ended the run, if there is one.
func (w *World) Err() error {
	if w.result.Violation == nil {
		return nil
	}
	return w.result.Violation
}

// Result returns what has come of the run so far.
func (w *World) Result() Result { return w.result }

// Finish runs the rest of the plan, stops the faults and waits for the system
// to settle.
func (w *World) Finish() Result {
	w.follow(w.plan.Schedule)
	w.runTo(w.plan.Duration, nil)
	if w.Err() == nil {
		w.awaitSettled()
	}
	return w.result
}

func (w *World) awaitSettled() {
	defer w.catch()
	w.calm = true
	w.traps = nil
	w.Heal()
	if w.system.Calm != nil {
		w.fail(w.system.Calm())
	}
	s := &w.scenario
	deadline, since := w.now+s.Settle, never
	for w.RunFor(max(min(s.Settle/100, s.Linger), time.Millisecond)) == nil {
		var err error
		if w.system.Settled != nil {
			err = w.system.Settled()
		}
		switch {
		case err == nil:
			if since = min(since, w.now); w.now-since >= s.Linger {
				return
			}
		case w.now >= deadline:
			w.fail(fmt.Errorf("%w %v after the faults, %w", ErrUnsettled, s.Settle, err))
		default:
			since = never
		}
	}
}

// runTo reports whether done ended it.
func (w *World) runTo(end time.Duration, done func() bool) bool {
	defer w.catch()
	for w.result.Violation == nil {
		if done != nil && done() {
			return true
		}
		if len(w.queue.heap) == 0 || w.queue.heap[0].at > end {
			w.now = max(w.now, end)
			break
		}
		next := w.queue.remove(0)
		w.now = max(w.now, next.at)
		w.fire(next)
	}
	return false
}

func (w *World) fire(next entry) {
	switch e := next.event; e.kind {
	case kindPacket:
		w.arrive(e) // which recycles it in its own time
		return
	case kindWake:
		e.node.wake(next.at)
	case kindStream:
		e.stream.advance()
	case kindAction, kindInput, kindTimer:
		e.run()
	}
	w.queue.recycle(next.event)
}

func (w *World) schedule(kind eventKind, at time.Duration, run func()) *event {
	e := w.queue.alloc(kind)
	e.run = run
	w.queue.push(at, e)
	return e
}

func (w *World) after(d time.Duration, run func()) { w.schedule(kindTimer, w.now+d, run) }

func (w *World) act(a Action) {
	n := w.nodes[a.Node]
	n.remember(uint64(a.At))
	if a.Command == "" {
		if w.tracing {
			w.record(Event{Kind: EventFault, Node: a.Node, Text: a.String(), Action: new(a)})
		}
		w.strike(a)
		return
	}
	n.Do(func(transport.Now) error {
		if w.tracing {
			w.record(Event{Kind: EventCommand, Node: a.Node, Text: a.String(), Action: new(a)})
		}
		return w.system.Command(n, a.Command, a.Args)
	})
}

func (w *World) fail(err error) {
	if err != nil && w.result.Violation == nil {
		w.record(Event{Kind: EventViolation, Node: Any, Text: err.Error()})
		w.result.Violation = &Violation{At: w.now, Err: err}
	}
}

func (w *World) catch() {
	if r := recover(); r != nil {
		w.fail(fmt.Errorf("panic: %v\n%s", r, debug.Stack()))
	}
}
