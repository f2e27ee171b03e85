package register

import (
	"fmt"
	"math"

	"github.com/stepnet/stepnet/internal/suites/mutants/classic"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// Scenario checks that reads and writes are linearizable, and that each of them ends.
func Scenario() sim.Scenario {
	commands := []sim.Command{{Name: "read"}, {Name: "write"}}
	return sim.Scenario{Name: "register", Faults: classic.Faults, Commands: commands, New: newSystem}
}

// span sums up the operations that wrote or read one value. No value is written twice, so a
// history is linearizable unless each of two values has an operation that precedes one of the other.
type span struct{ firstEnd, lastBegin int }

func newSystem(w *sim.World) sim.System {
	nodes := make([]*node, len(w.Nodes()))
	began := make([]int, len(nodes)) // zero if the node runs no operation
	spans := []span{{}}              // by value
	var clock int                    // counts the operations that have begun
	return sim.System{
		Start: func(n *sim.Node) (transport.Machine[[]byte], error) {
			stored, err := classic.Load[state](n)
			nodes[n.Index()] = &node{state: stored["state"], index: int64(n.Index()), peers: classic.Addrs(w)}
			began[n.Index()] = 0
			return transport.Encode(nodes[n.Index()], classic.Codec[message]{}), err
		},
		Command: func(n *sim.Node, name string, _ []int) error {
			if began[n.Index()] != 0 {
				return nil
			}
			clock++
			began[n.Index()] = clock
			var value int64
			if name == "write" {
				value = int64(len(spans))
				spans = append(spans, span{firstEnd: math.MaxInt, lastBegin: clock})
			}
			nodes[n.Index()].begin(value)
			return nil
		},
		Observe: func(n *sim.Node) error {
			if began[n.Index()] == 0 || nodes[n.Index()].busy {
				return nil
			}
			value := nodes[n.Index()].newest.Value
			s := span{firstEnd: min(spans[value].firstEnd, clock), lastBegin: max(spans[value].lastBegin, began[n.Index()])}
			spans[value] = s
			began[n.Index()] = 0
			for other, o := range spans {
				if int64(other) != value && s.firstEnd < o.lastBegin && o.firstEnd < s.lastBegin {
					return fmt.Errorf("linearizability: %v ends with %d, which came both before and after %d", n, value, other)
				}
			}
			return nil
		},
		Settled: func() error {
			for i, n := range nodes {
				if n.busy {
					return fmt.Errorf("termination: n%d still runs operation %d", i, n.Op)
				}
			}
			return nil
		},
	}
}
