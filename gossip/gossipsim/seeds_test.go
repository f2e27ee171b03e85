package gossipsim

import (
	"path/filepath"
	"slices"
	"testing"

	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/transport/secure/securesim"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

func TestSeeds(t *testing.T) { simtest.Seeds(t, Scenario(), 250) }

func TestSearch(t *testing.T) { simtest.Search(t, Scenario(), 200) }

func TestPlansThatOnceFailed(t *testing.T) {
	for _, path := range must.Get(filepath.Glob("testdata/fixed-list/*.json")) {
		t.Run(filepath.Base(path), func(t *testing.T) { simtest.Replay(t, Scenario(), path) })
	}
}

func TestSeedsOnStreams(t *testing.T) {
	s := Scenario()
	s.Streams = true
	s.Options = slices.DeleteFunc(s.Options, func(o sim.Option) bool { return o.Name == optionRMP || o.Name == securesim.Option })
	simtest.Seeds(t, s, 150)
}

func TestMembersSeeds(t *testing.T) { simtest.Seeds(t, MembersScenario(), 150) }

func TestMembersSeedsThatOnceFailed(t *testing.T) {
	// The seeds give those plans without what the scenario draws about upgrades, splits and narrow paths.
	s := MembersScenario()
	s.Commands = slices.DeleteFunc(s.Commands, func(c sim.Command) bool { return c.Name == "upgrade" || c.Name == "fall-apart" })
	s.Options = s.Options[:3]
	s.Faults &^= sim.Narrow
	for name, seed := range map[string]uint64{
		"two copies of one store answer in turn":      1663,
		"a copy is told so by a joiner":               2097,
		"a copy and its original need a third":        2667,
		"a joiner admits others after it was retired": 3804,
		"a leaving replica starts again empty":        4109,
	} {
		if result := sim.Run(s, s.Plan(seed)); result.Violation != nil {
			t.Errorf("%s: %v", name, result.Violation)
		}
	}
}

func TestMembersPlansThatOnceFailed(t *testing.T) {
	for _, path := range must.Get(filepath.Glob("testdata/*.json")) {
		t.Run(filepath.Base(path), func(t *testing.T) { simtest.Replay(t, MembersScenario(), path) })
	}
}
