package highest_test

import (
	"fmt"
	"strings"
	"testing"

	"example.com/outside/highest"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

func auction(faults sim.Fault) sim.Scenario {
	return sim.Scenario{
		Name:     "highest",
		Faults:   sim.DefaultFaults | faults,
		Commands: []sim.Command{{Name: "bid", Args: []int{1000}}},
		New:      newSystem,
	}
}

func newSystem(w *sim.World) sim.System {
	nodes, shown := make([]*highest.Node, len(w.Nodes())), make([]uint64, len(w.Nodes()))
	var best uint64
	return sim.System{
		Start: func(n *sim.Node) (transport.Machine[[]byte], error) {
			next := w.Node((n.Index() + 1) % len(nodes))
			nodes[n.Index()] = highest.New([]transport.Addr{next.Addr()}, n.Records())
			return nodes[n.Index()], nil
		},
		Command: func(n *sim.Node, _ string, args []int) error {
			nodes[n.Index()].Bid(uint64(args[0]))
			return nil
		},
		Observe: func(n *sim.Node) error {
			now := nodes[n.Index()].Best
			if now < shown[n.Index()] {
				return fmt.Errorf("rising: %v fell from %d to %d", n, shown[n.Index()], now)
			}
			shown[n.Index()], best = now, max(best, now)
			return nil
		},
		Settled: func() error {
			for i, node := range nodes {
				if node.Best != best {
					return fmt.Errorf("agreement: n%d has %d, not %d", i, node.Best, best)
				}
			}
			return nil
		},
	}
}

func TestBidsSurviveCrashes(t *testing.T) { simtest.Check(t, auction(sim.CrashFaults|sim.SyncFaults)) }

// The protocol has no defence against a lost disk, and the simulator must say so.
func TestLostDiskIsFoundAndShrunk(t *testing.T) {
	s := auction(sim.Wipe)
	report := sim.Campaign{FirstSeed: 1, Seeds: 50}.Run(t.Context(), s)
	if len(report.Failed) == 0 {
		t.Fatal("no seed failed")
	}
	plan := sim.Shrink(s, s.Plan(report.Failed[0]))
	if story := sim.Story(s, plan); plan.Size() != 2 || !strings.Contains(story, "rising: ") {
		t.Errorf("want a bid, a wipe and a fall, got:\n%s", story)
	}
}
