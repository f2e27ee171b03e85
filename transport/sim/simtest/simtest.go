// Package simtest runs simulations from go test.
//
// [Check] is a property test, [Seeds] a fixed slice of a campaign, [Search] a guided
// search, [Replay] a saved failure and [NewScript] a scenario stepped by hand. A
// failure is shrunk, told as a story and saved with a page that draws it, and the way
// to replay it.
//
// Importing it adds rapid's flags to the test binary, and these:
//
//	-sim.seeds N   run N seeds in Seeds, instead of the number it was given
//	-sim.runs N    try N plans in Search, instead of the number it was given
//	-sim.seed S    run only seed S in Seeds and Check; in Search, make search number S
//	-sim.plan F    run only the saved plan F in Seeds, Check, Search and Explore
//	-sim.dir D     save failures under D, instead of the temporary folder
//	-sim.update    rewrite the message flows in testdata
package simtest

import (
	"context"
	"flag"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/internal/ballast"
)

var (
	seedsFlag  = numberFlag("sim.seeds", 1, math.MaxInt, "the `number` of seeds for simtest.Seeds")
	runsFlag   = numberFlag("sim.runs", 1, math.MaxInt, "the `number` of runs for simtest.Search")
	seedFlag   = numberFlag("sim.seed", 0, math.MaxUint64, "the only `seed` to simulate")
	planFlag   = flag.String("sim.plan", "", "the only saved plan to simulate")
	dirFlag    = flag.String("sim.dir", "", "the folder in which failures are saved")
	updateFlag = flag.Bool("sim.update", false, "rewrite the expected message flows")
)

type number struct {
	value uint64
	given bool
}

func numberFlag(name string, least, most uint64, usage string) *number {
	n := new(number)
	flag.Func(name, usage, func(text string) error {
		value, err := strconv.ParseUint(text, 10, 64)
		if err != nil || value < least || value > most {
			return fmt.Errorf("want a whole number from %d to %d", least, most)
		}
		*n = number{value, true}
		return nil
	})
	return n
}

// Check has rapid draw plans for s, and fails the test if one breaks a rule.
// The flag -rapid.checks says how many.
func Check(t *testing.T, s sim.Scenario) {
	t.Helper()
	if runChosen(t, s) {
		return
	}
	defer ballast.Hold()()
	var failed *sim.Plan
	// Rapid shrinks by running again, so the last failure is its smallest.
	defer func() {
		if failed != nil {
			t.Log(explain(t.Name(), s, *failed))
		}
	}()
	rapid.Check(t, func(rt *rapid.T) {
		plan := Plans(s).Draw(rt, "plan")
		if result := sim.Run(s, plan); result.Violation != nil {
			failed = &plan
			rt.Fatal(result.Violation)
		}
	})
}

// Plans generates plans for s, for a rapid test of your own.
//
// Rapid draws the seed and which of its actions to keep, so it shrinks a plan by
// dropping actions. Times and the fates of packets come from the seed, because
// rapid's own draws lean towards edge values.
func Plans(s sim.Scenario) *rapid.Generator[sim.Plan] {
	return rapid.Custom(func(t *rapid.T) sim.Plan {
		plan := s.Plan(rapid.Uint64().Draw(t, "seed"))
		plan.Actions = slices.DeleteFunc(plan.Actions, func(sim.Action) bool {
			return rapid.Uint8().Draw(t, "keep") == 0
		})
		return plan
	})
}

// Seeds runs the first n seeds of s, from 1. It fails the test if one breaks a
// rule, if a second run of them differs from the first, if one of the
// scenario's situations never occurs, or if one of its Rules is hardly ever checked.
// Programs need not repeat exactly, so for them it logs how many seeds did.
func Seeds(t *testing.T, s sim.Scenario, n int) {
	t.Helper()
	if runChosen(t, s) {
		return
	}
	if seedsFlag.given {
		n = int(seedsFlag.value)
	}
	if n < 1 {
		t.Fatalf("%d seeds test nothing", n)
	}
	defer ballast.Hold()()
	report := sim.Campaign{FirstSeed: 1, Seeds: n}.Run(t.Context(), s)
	if len(report.Failed) > 0 {
		seed := report.Failed[0]
		t.Fatalf("%d of %d seeds failed, first %v\nrun one alone: %s -sim.seed=%d\n%s",
			len(report.Failed), n, report.Failed[:min(len(report.Failed), 10)], rerun(t.Name()), seed, explain(t.Name(), s, s.Plan(seed)))
	}
	if len(report.Missed) > 0 {
		t.Errorf("in %d seeds, these situations never occurred: %q", n, report.Missed)
	}
	t.Logf("%d seeds, %d steps, situations %v", report.Seeds, report.Steps, report.Reached)
	for _, rule := range s.Rules {
		if slices.Contains(report.Unchecked, rule) {
			t.Errorf("in %d seeds, the rule %q was hardly ever checked: %v", n, rule, report.Rules[rule])
		} else {
			t.Logf("rule %q: %v", rule, report.Rules[rule])
		}
	}
	if s.Runtime != nil {
		t.Log(countRepeats(s, min(n, repeatedSeeds)))
	} else if seed, differs := findUnrepeatable(t.Context(), s, min(n, repeatedSeeds)); differs {
		t.Errorf("seed %d gave two different runs: %s", seed, unrepeatableHint)
	}
}

// Search tries so many plans of s, guided by what the earlier ones showed, and fails
// the test if one breaks a rule. It makes the same search every time. It finds rare
// bugs sooner than [Seeds], but does not check the situations or the counts of rules.
func Search(t *testing.T, s sim.Scenario, runs int) {
	t.Helper()
	if *planFlag != "" {
		Replay(t, s, *planFlag)
		return
	}
	if runsFlag.given {
		runs = int(runsFlag.value)
	}
	if runs < 1 {
		t.Fatalf("%d runs test nothing", runs)
	}
	search := sim.Search{Seed: 1, Runs: runs}
	if seedFlag.given {
		search.Seed = seedFlag.value
	}
	found := search.Run(t.Context(), s)
	if found.Violation != nil {
		t.Fatalf("run %d of the search failed\n%s", found.Runs, explain(t.Name(), s, found.Plan))
	}
	t.Logf("%d runs, %d steps, %d behaviours", found.Runs, found.Steps, found.Behaviours)
}

const unrepeatableHint = "does something depend on map order, a real clock or shared state?"

// repeatedSeeds is enough for an order that leaks to show.
const repeatedSeeds = 40

func findUnrepeatable(ctx context.Context, s sim.Scenario, n int) (seed uint64, found bool) {
	for seed = 1; seed <= uint64(n) && ctx.Err() == nil; seed++ {
		if first := sim.Run(s, s.Plan(seed)); first.Digest != sim.Run(s, s.Plan(seed)).Digest {
			return seed, true
		}
	}
	return 0, false
}

// Run fails the test if the plan breaks a rule.
func Run(t *testing.T, s sim.Scenario, plan sim.Plan) sim.Result {
	t.Helper()
	result := sim.Run(s, plan)
	if result.Violation != nil {
		t.Fatalf("%v\n%s", result.Violation, explain(t.Name(), s, plan))
	}
	return result
}

// Replay runs a plan that a failure saved, as a regression test.
func Replay(t *testing.T, s sim.Scenario, path string) sim.Result {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	plan, err := sim.UnmarshalPlan(s, data)
	if err != nil {
		t.Fatalf("%s: %v", path, err)
	}
	return Run(t, s, plan)
}

// Explore fails the test unless every path within the bounds is tried and passes.
func Explore(t *testing.T, s sim.Scenario, plan sim.Plan, bounds sim.Bounds) sim.Exploration {
	t.Helper()
	if *planFlag != "" {
		Replay(t, s, *planFlag)
		t.Skip("ran the saved plan instead of exploring")
	}
	found := sim.Explore(s, plan, bounds)
	if found.Violation != nil {
		t.Fatalf("%v\n%s", found.Violation, explain(t.Name(), s, found.Plan))
	}
	if !found.Exhausted {
		t.Fatalf("no violation in %d runs, but the bounds were not exhausted: narrow them or raise MaxRuns", found.Runs)
	}
	if found.Truncated {
		t.Logf("exhausted in %d runs; some paths go on beyond the bound on steps", found.Runs)
	} else {
		t.Logf("exhausted in %d runs; every path ends within the bound on steps", found.Runs)
	}
	return found
}

func runChosen(t *testing.T, s sim.Scenario) bool {
	t.Helper()
	switch {
	case *planFlag != "":
		Replay(t, s, *planFlag)
	case seedFlag.given:
		Run(t, s, s.Plan(seedFlag.value))
	default:
		return false
	}
	return true
}
