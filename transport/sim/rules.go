package sim

import (
	"fmt"
	"slices"
)

// A rule is hardly ever checked if it is checked on less than a fifth of its
// occasions, or in less than one run of a hundred.
const (
	occasionsPerCheck = 5
	runsPerCheck      = 100
)

// RuleCount tells how seriously a rule was put to the test.
type RuleCount struct {
	// Checked and Excused count the calls of [World.Checked] and [World.Excused].
	Checked int64 `json:"checked"`
	Excused int64 `json:"excused"`
	// Runs counts the runs in which it was checked at least once.
	Runs int `json:"runs"`
}

// String gives the counts, and the share of the occasions that were checked.
func (c RuleCount) String() string {
	share := 100 * c.Checked / max(c.Checked+c.Excused, 1)
	return fmt.Sprintf("checked %d times (%d%%) in %d runs, excused %d times", c.Checked, share, c.Runs, c.Excused)
}

func (c RuleCount) plus(other RuleCount) RuleCount {
	return RuleCount{c.Checked + other.Checked, c.Excused + other.Excused, c.Runs + other.Runs}
}

func (c RuleCount) hardlyEverIn(runs int) bool {
	return c.Checked*occasionsPerCheck < c.Checked+c.Excused || c.Runs == 0 || c.Runs*runsPerCheck < runs
}

// Checked counts one occasion on which one of the scenario's Rules was in force, so
// that a wrong result would have been a violation.
func (w *World) Checked(rule string) { w.countRule(rule, RuleCount{Checked: 1}) }

// Excused counts one occasion on which one of the scenario's Rules applied, but a
// wrong result would have been let pass, usually because of [World.Touched].
func (w *World) Excused(rule string) { w.countRule(rule, RuleCount{Excused: 1}) }

func (w *World) countRule(rule string, occasion RuleCount) {
	i := slices.Index(w.scenario.Rules, rule)
	if i < 0 {
		w.fail(fmt.Errorf("bad scenario: Scenario.Rules does not list %q", rule))
		return
	}
	w.rules[i] = w.rules[i].plus(occasion)
}

// ruleCounts returns those of the rules that have come up, or nil.
func (w *World) ruleCounts() (counts map[string]RuleCount) {
	for i, count := range w.rules {
		if count == (RuleCount{}) {
			continue
		}
		if count.Checked > 0 {
			count.Runs = 1
		}
		if counts == nil {
			counts = make(map[string]RuleCount, len(w.rules))
		}
		counts[w.scenario.Rules[i]] = count
	}
	return counts
}
