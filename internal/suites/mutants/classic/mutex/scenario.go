package mutex

import (
	"fmt"

	"github.com/stepnet/stepnet/internal/suites/mutants/classic"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// Scenario checks that no two nodes hold the lock at once, and that each who asks gets it.
func Scenario() sim.Scenario {
	return sim.Scenario{Name: "mutex", Faults: classic.Faults, Commands: []sim.Command{{Name: "lock"}}, New: newSystem}
}

func newSystem(w *sim.World) sim.System {
	nodes := make([]*node, len(w.Nodes()))
	return sim.System{
		Start: func(n *sim.Node) (transport.Machine[[]byte], error) {
			stored, err := classic.Load[state](n)
			m := &node{state: stored["state"], peers: classic.Addrs(w), rand: n.Rand()}
			m.Last.Node = int64(n.Index())
			nodes[n.Index()] = m
			return transport.Encode(m, classic.Codec[message]{}), err
		},
		Command: func(n *sim.Node, _ string, _ []int) error {
			nodes[n.Index()].wanted = true
			return nil
		},
		Observe: func(*sim.Node) error {
			var holders []*sim.Node
			for i, n := range w.Nodes() {
				if nodes[i] != nil && n.Up() && nodes[i].phase == holding {
					holders = append(holders, n)
				}
			}
			if len(holders) > 1 {
				return fmt.Errorf("mutual exclusion: %v hold the lock", holders)
			}
			return nil
		},
		Settled: func() error {
			for i, n := range nodes {
				if n.wanted || n.phase != resting {
					return fmt.Errorf("progress: n%d is not done with the lock", i)
				}
			}
			return nil
		},
	}
}
