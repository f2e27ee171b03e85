package sim

import (
	"context"
	"runtime"

	"github.com/stepnet/stepnet/transport/sim/internal/ballast"
)

// Search looks for a violation as a coverage-guided fuzzer does. It keeps the plans
// that showed new behaviour and mutates them, and it aims faults and commands at the
// moments when chosen kinds of message are sent.
//
// It needs nothing in a scenario that a [Campaign] does not. It uses only the
// scenario's Faults and Commands, within MaxCommands and MaxPacketAge, and it makes
// no move that the scenario's Tune always takes out of a plan.
type Search struct {
	// Seed picks one search of many. The same seed gives the same search.
	Seed uint64
	// Runs is how many plans it may try.
	Runs int
	// Workers is how many runs go on at once, at most eight. The default is GOMAXPROCS.
	Workers int
	// Progress, if set, is told after each run how many are done.
	Progress func(done int)
}

// Findings is what came of a search. It does not depend on the workers.
type Findings struct {
	// Violation is nil if every run passed. Otherwise the search stopped there, and
	// Plan is an ordinary plan that replays it.
	Violation *Violation
	Plan      Plan
	// Runs counts the plans that were tried, and Steps their calls of Step and Tick.
	Runs  int
	Steps int64
	// Behaviours counts the distinct things that the runs showed. While it keeps
	// growing with Runs, a longer search is worthwhile.
	Behaviours int
	// Digest sums up all the runs.
	Digest uint64
	// Reached counts, for each situation, the runs in which it occurred.
	Reached map[string]int
}

// searchLag is how many runs are in progress. Each attempt is made from what was
// learned up to so many runs before it, whichever of them have finished by then. That
// is what keeps a search independent of the number and the speed of its workers.
const searchLag = 8

// Run searches until a plan breaks a rule, the runs are used up, or ctx ends.
func (s Search) Run(ctx context.Context, scenario Scenario) Findings {
	defer ballast.Hold()()
	scenario = scenario.withDefaults()
	if s.Workers <= 0 {
		s.Workers = runtime.GOMAXPROCS(0)
	}
	found := Findings{Reached: make(map[string]int)}
	known := newCorpus(scenario, s.Seed)
	workers := startWorkers(scenario, min(s.Workers, searchLag))
	defer workers.stop()

	for begun := 0; found.Runs < s.Runs && found.Violation == nil && ctx.Err() == nil; {
		for ; begun < min(s.Runs, found.Runs+searchLag); begun++ {
			workers.begin(known.nextAttempt())
		}
		run := workers.oldest()
		known.learn(run)
		found.add(run)
		found.Behaviours = len(known.byBehaviour)
		if s.Progress != nil {
			s.Progress(found.Runs)
		}
	}
	return found
}

func (f *Findings) add(run guidedRun) {
	f.Runs++
	f.Steps += int64(run.result.Steps)
	f.Digest = mix(f.Digest, run.result.Digest)
	for _, situation := range run.result.Reached {
		f.Reached[situation]++
	}
	if run.result.Violation != nil {
		f.Violation = run.result.Violation
		f.Plan = run.plan
	}
}

// guidedRun is what came of an attempt.
type guidedRun struct {
	// plan includes the moves that were made during the run.
	plan       Plan
	result     Result
	behaviours []sighting
	labels     int // how many kinds of occasion came up
}

// runAttempt runs a plan while an adversary adds to it.
func runAttempt(s Scenario, a attempt) guidedRun {
	w := newWorld(s, a.plan)
	w.guide = newGuide(w, a)
	result := w.complete()
	plan := w.plan.clone()
	plan.sortActions()
	if result.Violation != nil {
		// A check that reads the plan at the start did not see the later moves, which
		// may excuse what it found. Only what the finished plan does counts.
		result = Run(s, plan)
	}
	return guidedRun{plan, result, w.guide.behaviours.sightings, len(w.guide.adversary.tactics)}
}
