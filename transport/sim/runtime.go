package sim

import (
	"errors"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// Runtime lets goroutines take part in one run, with a clock of their own that the
// world keeps in step with. Package simprog supplies it, and a scenario of machines
// needs none. All its functions are required.
type Runtime struct {
	// Enclose calls run, which carries out the whole run. An error is a violation.
	Enclose func(run func()) error
	// New takes the place of Scenario.New.
	New func() System
	// Sleep lets the goroutines work until the given time, or until one of them has
	// made a machine due. It returns the time that it reached.
	Sleep func(until time.Duration) (time.Duration, error)
	// Break resets the connections between two nodes.
	Break func(a, b *Node)
}

// PendingCrash returns the kind of crash that waits for the node's next write or
// batch of packets, or zero.
func (n *Node) PendingCrash() Fault { return n.pendingCrash.Fault }

// complete carries out the whole run.
func (w *World) complete() Result {
	w.enclose(func() { w.start().Finish() })
	return w.Result()
}

// enclose calls run, which starts the world and is the last to advance it.
func (w *World) enclose(run func()) {
	switch {
	case w.scenario.Runtime == nil:
		run()
	case w.plan.Schedule != nil || len(w.plan.NATs) > 0:
		w.fail(errors.New("bad plan: programs cannot follow a schedule or be behind a NAT"))
	case len(w.plan.Hosts) > 0:
		w.fail(errors.New("bad plan: programs cannot share a host"))
	default:
		w.runtime = new(w.scenario.Runtime(w))
		w.scenario.New = func(*World) System { return w.runtime.New() }
		w.fail(w.runtime.Enclose(run))
	}
}

// sleep lets the runtime's goroutines work until the next event, or until end. It
// reports whether they did something first, which may have brought an earlier event.
//
// What they did takes effect here and not through the queue. Otherwise a crash at the
// same instant could undo a commit that has already returned.
func (w *World) sleep(end time.Duration) (interrupted bool) {
	if first := w.queue.first(); first != nil {
		end = min(end, first.at)
	}
	now, err := w.runtime.Sleep(end)
	if now > w.now {
		w.now, w.stagnant = now, 0
	}
	for i, n := range w.nodes {
		if n.running() && n.machine.Deadline() == transport.Due {
			if !interrupted {
				keepCommits(w.nodes[i+1:])
			}
			n.runUntilIdle()
			interrupted = true
		}
	}
	w.fail(err)
	return interrupted || now < end || err != nil
}

// keepCommits makes durable what programs have committed, while they wait for their turn.
// System.Observe is called for other nodes meanwhile, and it may apply a crash.
func keepCommits(nodes []*Node) {
	for _, n := range nodes {
		if n.running() && n.pendingCrash.Fault&SyncFaults == 0 {
			n.commit()
		}
	}
}

const (
	// programStepCost is how many steps of a machine take as long as one of a program.
	programStepCost = 20
	// repeatProbes is how often the shrinker runs a plan of programs, to learn whether it repeats.
	repeatProbes = 8
)

// firstFailure runs the plan that is to be shrunk. If its runs differ, it also says
// how many passing runs it takes to believe that a plan passes.
func firstFailure(s Scenario, p Plan) (failed Result, patience int) {
	failed = Run(s, p)
	if s.Runtime == nil {
		return failed, 0
	}
	failures, repeats := 0, true
	for range repeatProbes {
		again := Run(s, p)
		repeats = repeats && again.Digest == failed.Digest && (again.Violation == nil) == (failed.Violation == nil)
		if again.Violation == nil {
			continue
		}
		failures++
		if failed.Violation == nil {
			failed = again
		}
	}
	if repeats {
		return failed, 0
	}
	return failed, 1 + repeatProbes/max(failures, 1)
}

// run makes p the best plan if it breaks the rule. Where runs differ, it must do so
// twice, or the shrinker would drift towards plans that hardly ever fail.
func (k *shrinker) run(p Plan, anchored []anchoredFault) bool {
	if k.patience == 0 {
		return k.runOnce(p, anchored)
	}
	before := k.best
	if !k.failsWithin(k.patience, p, anchored) {
		return false
	}
	k.best = before
	return k.failsWithin(k.patience, p, anchored)
}

func (k *shrinker) failsWithin(runs int, p Plan, anchored []anchoredFault) bool {
	for range runs {
		if k.runOnce(p, anchored) {
			return true
		}
	}
	return false
}
