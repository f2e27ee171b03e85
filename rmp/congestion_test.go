package rmp_test

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// These tests run in virtual time, so their figures are exact and repeatable.

// metered counts the payload that a node sends.
type metered struct {
	*rmp.Node
	sent, received int
}

func (m *metered) Tick(now transport.Now) []transport.Outbound[[]byte] {
	const segmentHeader = 17
	out := m.Node.Tick(now)
	for _, p := range out {
		m.sent += len(p.Msg) - segmentHeader
	}
	return out
}

// bulk has each node but node 0 send to it without pause, node i from second i-1.
// It returns what each sent and got through between the times from and to.
func bulk(t *testing.T, flows int, network sim.Network, from, to time.Duration) []metered {
	t.Helper()
	nodes, msg := make([]metered, flows+1), make([]byte, 10_000)
	scenario := sim.Scenario{New: func(w *sim.World) sim.System {
		return sim.System{
			Start: func(n *sim.Node) (m transport.Machine[[]byte], err error) {
				if i := n.Index(); n.Boots() == 1 && i > 1 {
					w.After(time.Duration(i-1)*time.Second, func() error { n.Restart(); return nil })
					return nil, nil
				}
				nodes[n.Index()].Node, err = rmp.New(rmp.Config{Rand: n.Rand(), QueueBytes: 100_000})
				return &nodes[n.Index()], err
			},
			Observe: func(n *sim.Node) error {
				node := &nodes[n.Index()]
				for got, sender, ok := node.Receive(); ok; got, sender, ok = node.Receive() {
					nodes[w.NodeAt(sender).Index()].received += len(got)
				}
				if e, _ := node.NextEvent(); e.Err != nil {
					return e.Err
				}
				for err := error(nil); n.Index() > 0 && err == nil; {
					_, err = node.Send(n.Now(), w.Node(0).Addr(), msg)
				}
				return nil
			},
		}
	}}
	var before, after []metered
	inner := scenario.New
	scenario.Settle, scenario.New = time.Millisecond, func(w *sim.World) sim.System {
		w.After(from, func() error { before = slices.Clone(nodes); return nil })
		w.After(to, func() error { after = slices.Clone(nodes); return nil })
		return inner(w)
	}
	if v := sim.Run(scenario, sim.Plan{Seed: 1, Nodes: flows + 1, Duration: to, Network: network}).Violation; v != nil {
		t.Fatal(v)
	}
	for i := range after {
		after[i].sent -= before[i].sent
		after[i].received -= before[i].received
	}
	return after[1:]
}

func TestFlowsShareABottleneck(t *testing.T) {
	const rate, from, to = 1_250_000, 2 * time.Second, 42 * time.Second
	for _, latency := range []time.Duration{time.Millisecond, 10 * time.Millisecond, 40 * time.Millisecond} {
		for _, queue := range []int{8_000, 25_000, 64_000, 256_000} {
			t.Run(fmt.Sprintf("latency %v queue %d", latency, queue), func(t *testing.T) {
				network := sim.Network{Latency: latency, Jitter: latency / 50, BytesPerSecond: rate, QueueBytes: queue}
				flows := bulk(t, 2, network, from, to)
				capacity := rate * (to - from).Seconds()
				a, b := float64(flows[0].received)/capacity, float64(flows[1].received)/capacity
				resent := 1 - float64(flows[0].received+flows[1].received)/float64(flows[0].sent+flows[1].sent)
				t.Logf("shares %.0f%% and %.0f%%, %.1f%% resent", 100*a, 100*b, 100*resent)
				maxResent := 0.05
				if queue < 10*rmp.MaxDatagramBytes {
					maxResent = 0.15 // one datagram too many is a large share of such a window
				}
				if a+b < 0.85 || min(a, b) < 0.35 || resent > maxResent {
					t.Errorf("want 85%% of the link used, 35%% for each flow and under %.0f%% resent", 100*maxResent)
				}
			})
		}
	}
}

func TestRandomLossDoesNotCollapseTheWindow(t *testing.T) {
	const rate, from, to = 12_500_000, 2 * time.Second, 4 * time.Second
	for _, loss := range []float64{0.01, 0.05, 0.2} {
		t.Run(fmt.Sprint(loss), func(t *testing.T) {
			network := sim.Network{Latency: 10 * time.Millisecond, Loss: loss, BytesPerSecond: rate, QueueBytes: 250_000}
			share := float64(bulk(t, 1, network, from, to)[0].received) / (rate * (to - from).Seconds())
			t.Logf("%.0f%% of the link", 100*share)
			if share < 0.75*(1-loss) {
				t.Error("want three quarters of what the loss leaves")
			}
		})
	}
}

func TestALostMessageCostsOneRoundTrip(t *testing.T) {
	const oneWay, count = 10 * time.Millisecond, 5000
	var delays []time.Duration
	scenario := sim.Scenario{Nodes: 2, New: func(w *sim.World) sim.System {
		var nodes [2]*rmp.Node
		for i := range count {
			w.After(time.Duration(i)*2*time.Millisecond, func() (err error) {
				w.Node(0).Do(func(now transport.Now) error {
					_, err = nodes[0].Send(now, w.Node(1).Addr(), binary.BigEndian.AppendUint64(make([]byte, 0, 64), uint64(w.Elapsed()))[:64])
					return nil
				})
				return err
			})
		}
		return sim.System{
			Start: func(n *sim.Node) (m transport.Machine[[]byte], err error) {
				nodes[n.Index()], err = rmp.New(rmp.Config{Rand: n.Rand()})
				return nodes[n.Index()], err
			},
			Observe: func(*sim.Node) error {
				for msg, _, ok := nodes[1].Receive(); ok; msg, _, ok = nodes[1].Receive() {
					delays = append(delays, w.Elapsed()-time.Duration(binary.BigEndian.Uint64(msg)))
				}
				return nil
			},
		}
	}}
	plan := sim.Plan{Seed: 1, Duration: 11 * time.Second, Network: sim.Network{Latency: oneWay, Loss: 0.05}}
	if v := sim.Run(scenario, plan).Violation; v != nil || len(delays) != count {
		t.Fatalf("%d of %d messages arrived; violation: %v", len(delays), count, v)
	}
	slices.Sort(delays)
	p99 := delays[count*99/100]
	if t.Logf("p99 %v", p99); p99 > 4*oneWay {
		t.Errorf("want at most %v", 4*oneWay)
	}
}
