package sim

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/stepnet/stepnet/transport/sim/internal/ballast"
)

// Campaign is a range of seeds to run.
type Campaign struct {
	// So many Seeds are run, counting up from FirstSeed.
	FirstSeed uint64
	Seeds     int
	// Workers is how many runs go on at once. The default is GOMAXPROCS.
	Workers int
	// Progress, if set, is told after each run how many are done. Calls do not
	// overlap.
	Progress func(done int)
}

// Report is what came of a campaign. It does not depend on the workers.
type Report struct {
	// Seeds counts the runs, and Steps their calls of Step and Tick.
	Seeds int
	Steps int64
	// Digest is a sum over the seeds, so the digests of the parts of a split
	// campaign add up, modulo 2^64, to that of the whole.
	Digest uint64
	// Failed lists the seeds with a violation, in order.
	Failed []uint64
	// Reached counts, for each situation, the seeds in which it occurred.
	Reached map[string]int
	// Missed lists the scenario's situations that never occurred.
	Missed []string
	// Rules has the counts of each of the scenario's Rules, summed over the seeds.
	Rules map[string]RuleCount
	// Unchecked lists the rules that were hardly ever checked: on less than a fifth
	// of their occasions, or in less than one seed of a hundred.
	Unchecked []string
}

// Run runs the seeds. If ctx ends first, the report covers the first
// Report.Seeds of them.
func (c Campaign) Run(ctx context.Context, s Scenario) Report {
	defer ballast.Hold()()
	var (
		report  = Report{Reached: make(map[string]int)}
		next    atomic.Int64
		mu      sync.Mutex
		workers sync.WaitGroup
	)
	if len(s.Rules) > 0 {
		report.Rules = make(map[string]RuleCount)
	}
	if c.Workers <= 0 {
		c.Workers = runtime.GOMAXPROCS(0)
	}
	for range min(c.Workers, c.Seeds) {
		workers.Go(func() {
			// A seed that is taken is run, so an early end leaves no gap.
			for ctx.Err() == nil {
				i := next.Add(1) - 1
				if i >= int64(c.Seeds) {
					return
				}
				seed := c.FirstSeed + uint64(i)
				result := Run(s, s.Plan(seed))
				mu.Lock()
				report.add(seed, result)
				if c.Progress != nil {
					c.Progress(report.Seeds)
				}
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	slices.Sort(report.Failed)
	for _, situation := range s.Situations {
		if report.Reached[situation] == 0 {
			report.Missed = append(report.Missed, situation)
		}
	}
	for _, rule := range s.Rules {
		if report.Rules[rule].hardlyEverIn(report.Seeds) {
			report.Unchecked = append(report.Unchecked, rule)
		}
	}
	return report
}

func (r *Report) add(seed uint64, result Result) {
	r.Seeds++
	r.Steps += int64(result.Steps)
	r.Digest += mix(seed, result.Digest)
	if result.Violation != nil {
		r.Failed = append(r.Failed, seed)
	}
	for _, situation := range result.Reached {
		r.Reached[situation]++
	}
	for rule, count := range result.Rules {
		r.Rules[rule] = r.Rules[rule].plus(count)
	}
}
