package sim_test

import (
	"context"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// The digests are constants, so every process, platform and GOMAXPROCS that runs
// this test has to agree. A change here changes what every user's seeds mean.
func TestSeedsKeepTheirMeaning(t *testing.T) {
	for _, c := range []struct {
		scenario sim.Scenario
		want     uint64
	}{
		{payments, 0x515c23eff0840e66},
		{auditScenario(), 0x2271b0563ee313ce},
		{everyPacketFault(), 0xeb5deaeb293345f3},
	} {
		for _, workers := range []int{1, 8} {
			if got := (sim.Campaign{Seeds: 60, Workers: workers}).Run(t.Context(), c.scenario).Digest; got != c.want {
				t.Errorf("%s on %d workers: digest %#x, want %#x", c.scenario.Name, workers, got, c.want)
			}
		}
	}
}

func everyPacketFault() sim.Scenario {
	s := chatter(1, func([]string) error { return nil })
	s.Faults = ^sim.Fault(0)
	inner := s.New
	s.New = func(w *sim.World) sim.System {
		system := inner(w)
		start := system.Start
		// Answers carry the time of each arrival into the digest.
		system.Start = func(n *sim.Node) (machine, error) {
			m, err := start(n)
			if p, ok := m.(*puppet); ok {
				p.reply = func(transport.Addr) []packet { return []packet{{To: sim.Stranger, Msg: slices.Clone(p.lastLent)}} }
			}
			return m, err
		}
		return system
	}
	return s
}

func TestTracingDoesNotChangeARun(t *testing.T) {
	for _, s := range []sim.Scenario{auditScenario(), everyPacketFault()} {
		for seed := range uint64(30) {
			if plain, traced := sim.Run(s, s.Plan(seed)), sim.Trace(s, s.Plan(seed)); plain.Digest != traced.Digest {
				t.Errorf("%s, seed %d: the traced run differs", s.Name, seed)
			}
		}
	}
}

func TestPartsOfACampaignAddUp(t *testing.T) {
	run := func(first uint64, seeds int) sim.Report {
		return sim.Campaign{FirstSeed: first, Seeds: seeds}.Run(t.Context(), payments)
	}
	whole, a, b := run(0, 100), run(0, 37), run(37, 63)
	sum := sim.Report{
		Seeds: a.Seeds + b.Seeds, Steps: a.Steps + b.Steps, Digest: a.Digest + b.Digest,
		Failed: slices.Concat(a.Failed, b.Failed), Reached: map[string]int{},
	}
	if diff := cmp.Diff(whole, sum); diff != "" || len(whole.Failed) == 0 {
		t.Errorf("%d failed; (-whole +parts):\n%s", len(whole.Failed), diff)
	}
}

func TestCampaignCountsSituationsAndCanBeStopped(t *testing.T) {
	s := auditScenario()
	s.Situations = []string{"link closed", "never"}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	report := sim.Campaign{Seeds: 1000, Workers: 1, Progress: func(done int) {
		if done == 20 {
			cancel()
		}
	}}.Run(ctx, s)
	if n := report.Reached["link closed"]; report.Seeds != 20 || n < 10 || n > 20 || !slices.Equal(report.Missed, []string{"never"}) {
		t.Errorf("got %+v", report)
	}
}

func faultsOf(p sim.Plan) (faults sim.Fault) {
	n := p.Network
	for fault, on := range map[sim.Fault]bool{
		sim.Loss: n.Loss > 0, sim.BurstLoss: n.BurstLoss > 0, sim.Duplication: n.Duplicate > 0,
		sim.Reordering: n.Reorder > 0, sim.Bottleneck: n.BytesPerSecond > 0, sim.Corruption: n.Corrupt > 0,
		sim.Replay: n.Replay > 0, sim.ClockSkew: len(p.Clocks) > 0,
	} {
		if on {
			faults |= fault
		}
	}
	for _, a := range p.Actions {
		faults |= a.Fault
	}
	return faults
}

func TestSeedsPickAmongTheScenariosFaults(t *testing.T) {
	const all = 2*sim.Kill - sim.Loss
	for _, c := range []struct {
		streams       bool
		allowed, want sim.Fault
	}{
		{false, sim.NoFaults, 0},
		{false, 0, sim.DefaultFaults &^ sim.Break},
		{false, all, all &^ sim.Break},
		{true, sim.PacketFaults | sim.LinkFaults, sim.Bottleneck | sim.LinkFaults},
	} {
		s := sim.Scenario{Streams: c.streams, Faults: c.allowed}
		some, every := sim.Fault(0), all
		for seed := range uint64(300) {
			faults := faultsOf(s.Plan(seed))
			some, every = some|faults, every&faults
		}
		if some != c.want || every != 0 {
			t.Errorf("allowed %v: drew %v, and %v every time", c.allowed, some, every)
		}
	}
}
