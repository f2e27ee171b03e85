package sim

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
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
	runtime  *Runtime // nil unless the nodes are programs

	now      time.Duration
	queue    queue
	nodes    []*Node
	byAddr   map[transport.Addr]*Node
	nats     map[string]*nat // by outer host
	cuts     []*cut
	closing  map[nodePair][]*stream // closed in good order, oldest first
	endings  []func()               // of the faults in force
	calm     bool
	traps    []*Trap
	fates    map[packetKey][]PacketFault
	workload generator
	stagnant int // events since the last step or change of time

	result         Result
	rules          []RuleCount // in the order of the scenario's
	incidents      incidentLog
	tracing        bool
	seq            int // of the trace
	tracedNotes    int
	tracedMessages int
	scheduleSeqs   [2]int // before and after the moves of a schedule
	pins           *pins  // for the shrinker
	exploring      bool
	guide          *guide // for a search
	acting         *Node  // the node that was last given a turn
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
	// Rules has the counts of those of the scenario's Rules that came up.
	Rules map[string]RuleCount
	// Trace is all that happened, in order, if the run was traced. It holds the
	// first million messages.
	Trace []Event
	// Disk has the writes and syncs of a traced run, up to a million. They are numbered
	// together with Trace, by their Seq.
	Disk []Event
}

// Events returns Trace and Disk as one list, in order.
func (r Result) Events() []Event {
	events := slices.Concat(r.Trace, r.Disk)
	slices.SortStableFunc(events, func(a, b Event) int { return cmp.Compare(a.Seq, b.Seq) })
	return events
}

// Violation is a broken invariant, or a broken rule of the contract.
type Violation struct {
	// At is the true time since the run began.
	At  time.Duration
	Err error
}

func (v *Violation) Error() string { return fmt.Sprintf("at %v: %v", v.At, v.Err) }

func (v *Violation) Unwrap() error { return v.Err }

var errStagnant = errors.New("busy loop: time stands still, as if Observe or After kept calling Do or After")

// Run carries out a plan.
func Run(s Scenario, p Plan) Result { return newWorld(s, p).complete() }

// Trace is Run with Result.Trace filled in.
func Trace(s Scenario, p Plan) Result { return newTracedWorld(s, p).complete() }

// NewWorld boots the nodes of a traced run, to be stepped by hand. If the plan
// has no number of nodes, the scenario's is taken.
func NewWorld(s Scenario, p Plan) *World { return newTracedWorld(s, p).start() }

func newTracedWorld(s Scenario, p Plan) *World {
	w := newWorld(s, p)
	w.tracing = true
	return w
}

func newWorld(s Scenario, p Plan) *World {
	s = s.withDefaults()
	if p.Nodes == 0 {
		p.Nodes = s.Nodes
	}
	return &World{
		scenario: s, plan: p, network: p.Network.withDefaults(),
		workload: newGenerator(p.Seed, forWorkload), rules: make([]RuleCount, len(s.Rules)),
	}
}

func (w *World) start() *World {
	if err := w.plan.check(w.scenario); err != nil {
		w.fail(fmt.Errorf("bad plan: %w", err))
		return w
	}
	if w.scenario.Runtime != nil && w.runtime == nil {
		w.fail(errors.New("bad scenario: programs cannot be stepped by hand or explored"))
		return w
	}
	if w.scenario.New == nil {
		w.fail(errors.New("bad scenario: Scenario.New is nil"))
		return w
	}
	defer w.catch()
	w.buildNetwork()
	w.placeHosts()
	for i, clock := range w.plan.Clocks {
		if clock != (Clock{}) {
			w.beginIncident(Action{Fault: ClockSkew, Node: i})
		}
	}
	w.system = w.scenario.New(w)
	if w.system.Start == nil {
		w.fail(errors.New("bad scenario: System.Start is nil"))
	}
	for _, n := range w.nodes {
		n.Restart()
	}
	for _, a := range w.plan.Actions {
		w.queue.push(a.At, w.actionEvent(a))
	}
	if w.guide != nil {
		// Actions that are added later take their places in the queue just behind these.
		const room = 1 << 32
		w.guide.adversary.lastSeq = w.queue.seq + 1
		w.queue.seq += room
	}
	return w
}

func (w *World) actionEvent(a Action) *event {
	e := w.queue.alloc(kindAction)
	e.node = w.nodes[a.Node]
	e.run = func() {
		if !w.calm {
			w.act(a)
		}
	}
	return e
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
	if w.acting != nil {
		w.acting.noteMilestone(classSituation, situation)
	}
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
		n.pendingCrash = Action{}
	}
	for len(w.endings) > 0 {
		end := w.endings[0]
		w.endings = w.endings[1:]
		end()
	}
}

// RunFor advances the time by d, or to a violation, which it returns.
func (w *World) RunFor(d time.Duration) error {
	w.runTo(w.in(d), nil)
	return w.Err()
}

// RunUntil advances the time until done reports true. It is a violation if that
// takes longer than limit.
func (w *World) RunUntil(limit time.Duration, done func() bool) error {
	if !w.runTo(w.in(limit), done) {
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
func (w *World) Result() Result {
	result := w.result
	result.Rules = w.ruleCounts()
	return result
}

// Finish runs the rest of the plan, stops the faults and waits for the system
// to settle.
func (w *World) Finish() Result {
	w.follow(w.plan.Schedule)
	w.plan.Schedule = nil
	w.runTo(w.plan.Duration, nil)
	if w.Err() == nil {
		w.awaitSettled()
	}
	return w.Result()
}

func (w *World) awaitSettled() {
	defer w.catch()
	w.calm = true
	for _, t := range w.traps {
		t.Release()
	}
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
			since = min(since, w.now)
			if w.now-since >= s.Linger {
				return
			}
		case w.now >= deadline:
			w.fail(fmt.Errorf("not settled %v after the faults, %w", s.Settle, err))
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
		if w.runtime != nil && w.sleep(end) {
			continue
		}
		next, ok := w.queue.pop(end)
		if !ok {
			w.now = max(w.now, end)
			break
		}
		if next.at > w.now {
			w.now, w.stagnant = next.at, 0
		} else if w.stagnant++; w.stagnant > maxTicks+len(w.nodes) {
			w.fail(errStagnant)
		}
		w.fire(next.event)
	}
	return false
}

func (w *World) fire(e *event) {
	switch e.kind {
	case kindPacket:
		w.arrive(e) // which recycles it in its own time
		return
	case kindWake:
		e.node.wake()
	case kindStream:
		e.stream.advance()
	case kindAction, kindInput, kindFile, kindTimer:
		e.run()
	}
	w.queue.recycle(e)
}

func (w *World) schedule(kind eventKind, at time.Duration, run func()) *event {
	e := w.queue.alloc(kind)
	e.run = run
	w.queue.push(at, e)
	return e
}

func (w *World) after(d time.Duration, run func()) *event { return w.schedule(kindTimer, w.in(d), run) }

// in is the time after d, without overflow.
func (w *World) in(d time.Duration) time.Duration { return w.now + min(d, never-1-w.now) }

func (w *World) act(a Action) {
	n := w.nodes[a.Node]
	n.remember(inputAction, uint64(a.At))
	if a.Command == "" {
		if w.tracing {
			w.record(Event{Kind: EventFault, Node: a.Node, Text: a.String(), Action: new(a)})
		}
		if w.guide != nil {
			w.guide.milestone(n, classFault, a.Fault.String())
		}
		w.strike(a)
		return
	}
	n.Do(func(transport.Now) error {
		if w.tracing {
			w.record(Event{Kind: EventCommand, Node: a.Node, Text: a.String(), Action: new(a)})
		}
		n.noteMilestone(classCommand, a.Command)
		if w.system.Command == nil {
			return errors.New("bad scenario: System.Command is nil")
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
		w.fail(fmt.Errorf("panic: %v%s", r, panicStack()))
	}
}

// panicStack lists the calls from the simulator to a panic. It leaves out
// addresses, so that equal runs give equal violations.
func panicStack() string {
	var b strings.Builder
	var calls [32]uintptr
	const skipped = 3 // Callers, panicStack and catch
	frames := runtime.CallersFrames(calls[:runtime.Callers(skipped, calls[:])])
	for more := true; more; {
		var f runtime.Frame
		f, more = frames.Next()
		if !strings.HasPrefix(f.Function, "runtime.") {
			fmt.Fprintf(&b, "\n\t%s (%s:%d)", filepath.Base(f.Function), f.File, f.Line)
		}
		more = more && !strings.Contains(f.Function, "/sim.(*World).")
	}
	return b.String()
}
