package simtest_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

type packets = []transport.Outbound[[]byte]

// Counter tells its peer its Count every second. The peer keeps the greatest.
type Counter struct {
	Peer        transport.Addr
	Count, Seen byte
	careless    bool // it keeps the latest instead
	due         transport.Time
}

func (c *Counter) Step(in transport.Inbound[[]byte]) packets {
	if c.Seen = max(c.Seen, in.Msg[0]); c.careless {
		c.Seen = in.Msg[0]
	}
	return nil
}

func (c *Counter) Tick(now transport.Now) packets {
	c.due = now.Mono.Add(time.Second)
	return packets{{To: c.Peer, Msg: []byte{c.Count}}}
}

func (c *Counter) Deadline() transport.Time      { return c.due }
func (c *Counter) Describe(packet []byte) string { return fmt.Sprintf("COUNT n=%d", packet[0]) }

func TestCountersConverge(t *testing.T) {
	simtest.Check(t, sim.Scenario{Nodes: 2, Commands: []sim.Command{{Name: "add"}}, New: func(w *sim.World) sim.System {
		c := []*Counter{{Peer: w.Node(1).Addr()}, {Peer: w.Node(0).Addr()}}
		return sim.System{
			Start:   func(n *sim.Node) (transport.Machine[[]byte], error) { return c[n.Index()], nil },
			Command: func(n *sim.Node, _ string, _ []int) error { c[n.Index()].Count++; return nil },
			Settled: func() error {
				if c[0].Seen != c[1].Count || c[1].Seen != c[0].Count {
					return fmt.Errorf("converged: %+v, %+v", *c[0], *c[1])
				}
				return nil
			},
		}
	}})
}

// monotonic requires that what a counter has seen never goes down.
func monotonic(careless bool) sim.Scenario {
	return sim.Scenario{Name: "counters", Nodes: 2, Commands: []sim.Command{{Name: "add"}}, New: func(w *sim.World) sim.System {
		counters, seen := make([]Counter, 2), make([]byte, 2)
		return sim.System{
			Start: func(n *sim.Node) (transport.Machine[[]byte], error) {
				counters[n.Index()] = Counter{Peer: w.Node(1 - n.Index()).Addr(), careless: careless}
				return &counters[n.Index()], nil
			},
			Command: func(n *sim.Node, _ string, _ []int) error {
				counters[n.Index()].Count++
				return nil
			},
			Observe: func(n *sim.Node) error {
				before := seen[n.Index()]
				if seen[n.Index()] = counters[n.Index()].Seen; seen[n.Index()] < before {
					return fmt.Errorf("monotonic: %v went back from %d", n, before)
				}
				return nil
			},
		}
	}}
}

func lateCount(t *testing.T, careless bool) *simtest.Script {
	t.Helper()
	s := simtest.NewScript(t, monotonic(careless), sim.Plan{})
	s.Wait(time.Millisecond)
	s.BeginFlow()
	held := s.Hold(0, 1, "COUNT")
	s.Await(time.Minute, func() bool { return held.Caught() == 1 })
	s.Command(0, "add")
	s.Wait(1500 * time.Millisecond)
	held.Release()
	s.Wait(0)
	return s
}

func TestLateCountIsIgnored(t *testing.T) {
	s := lateCount(t, false)
	s.ExpectFlow()
	s.Settle()
}
