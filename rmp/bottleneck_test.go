package rmp_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// This file runs flows over a simulated bottleneck, and measures what each gets.

const ms = time.Millisecond

// bottleneck is a link into node 0.
type bottleneck struct {
	megabits       int
	roundTrip      time.Duration
	queue, policer int // in bytes
	loss           float64
}

func (b bottleneck) bytesPerSecond() int { return b.megabits * 125_000 }

// flow is a sender that never runs out of data.
type flow struct {
	tcp   bool
	start time.Duration
}

// usage is what the flows did while they were measured.
type usage struct {
	shares  []float64 // of the link, by the datagrams that got through
	used    float64
	burst   int           // the most datagrams that left an RMP node together
	dropped float64       // of RMP's bytes
	queue   time.Duration // the median
	longest time.Duration // of the queue
}

func (u usage) String() string {
	return fmt.Sprintf("shares %.2f, used %.2f, dropped %.3f, queue %v", u.shares, u.used, u.dropped, u.queue.Round(ms/10))
}

// meter counts what crosses the bottleneck between two times.
type meter struct {
	world         *sim.World
	from          time.Duration
	sent, arrived []int // by node
	receivers     []tcpReceiver
	burst         int
	delays        []time.Duration
}

// meteredNode is a node that cannot sleep for less than a millisecond, like a real one. Node 0 also
// acknowledges the packets of a tcpFlow.
type meteredNode struct {
	*rmp.Node
	meter *meter
	index int
	now   transport.Time
}

func (m *meteredNode) Deadline() transport.Time {
	at := m.Node.Deadline()
	if at <= m.now || at == transport.Never {
		return at
	}
	return max(at, m.now.Add(ms))
}

func (m *meteredNode) Tick(now transport.Now) []transport.Outbound[[]byte] {
	m.now = now.Mono
	out := m.Node.Tick(now)
	if m.meter.world.Elapsed() >= m.meter.from {
		if m.index > 0 {
			m.meter.burst = max(m.meter.burst, len(out))
		}
		for _, p := range out {
			m.meter.sent[m.index] += len(p.Msg)
		}
	}
	return out
}

func (m *meteredNode) Step(in transport.Inbound[[]byte]) []transport.Outbound[[]byte] {
	m.now = in.Now.Mono
	if w := m.meter.world; m.index == 0 && w.Elapsed() >= m.meter.from {
		m.meter.arrived[w.NodeAt(in.From).Index()] += len(in.Msg)
	}
	if in.Msg[0] == tcpKind {
		if ack := m.meter.receivers[m.meter.world.NodeAt(in.From).Index()].answer(in.Msg); ack != nil {
			return []transport.Outbound[[]byte]{{To: in.From, Msg: ack}}
		}
		return nil
	}
	return m.Node.Step(in)
}

// share runs the flows over the link, and measures between two times.
func share(t *testing.T, link bottleneck, from, to time.Duration, flows ...flow) usage {
	t.Helper()
	count := len(flows) + 1
	m := &meter{from: from, sent: make([]int, count), arrived: make([]int, count), receivers: make([]tcpReceiver, count)}
	scenario := sim.Scenario{Settle: ms, New: func(w *sim.World) sim.System {
		m.world = w
		return m.system(slices.Concat([]flow{{start: time.Hour}}, flows))
	}}
	// The jitter is too small to reorder datagrams, but keeps flows from locking into one phase.
	network := sim.Network{
		Latency: link.roundTrip / 2, Jitter: time.Second * 600 / time.Duration(link.bytesPerSecond()), Loss: link.loss,
		BytesPerSecond: link.bytesPerSecond(), QueueBytes: link.queue, PolicerBytes: link.policer,
	}
	if link.policer > 0 {
		network.Jitter = 0
	}
	if v := sim.Run(scenario, sim.Plan{Seed: 1, Nodes: count, Duration: to, Network: network}).Violation; v != nil {
		t.Fatal(v)
	}
	u := usage{burst: m.burst}
	var sent, arrived int
	for i, f := range flows {
		u.shares = append(u.shares, float64(m.arrived[i+1])/float64(link.bytesPerSecond())/(to-from).Seconds())
		u.used += u.shares[i]
		if !f.tcp {
			sent += m.sent[i+1]
			arrived += m.arrived[i+1]
		}
	}
	if sent > 0 {
		u.dropped = 1 - float64(arrived)/float64(sent)
		slices.Sort(m.delays)
		u.queue = m.delays[len(m.delays)/2] - link.roundTrip
		u.longest = slices.Max(m.delays) - link.roundTrip
	}
	t.Log(u)
	return u
}

func (m *meter) system(flows []flow) sim.System {
	w, nodes, msg := m.world, make([]*rmp.Node, len(flows)), make([]byte, 10_000)
	for at := m.from; at < w.Plan().Duration; at += 50 * ms {
		w.After(at, func() error {
			for _, node := range nodes[1:] {
				if node != nil {
					m.delays = append(m.delays, node.ListPeers(w.Node(1).Now())[0].RoundTrip)
				}
			}
			return nil
		})
	}
	return sim.System{
		Start: func(n *sim.Node) (_ transport.Machine[[]byte], err error) {
			i := n.Index()
			if flows[i].tcp {
				return newTCPFlow(w.Node(0).Addr(), n.Now().Mono.Add(flows[i].start)), nil
			}
			w.After(flows[i].start, func() error { n.Do(func(transport.Now) error { return nil }); return nil })
			nodes[i], err = rmp.New(rmp.Config{Rand: n.Rand(), QueueBytes: 100_000})
			return &meteredNode{Node: nodes[i], meter: m, index: i}, err
		},
		Observe: func(n *sim.Node) error {
			node := nodes[n.Index()]
			if node == nil {
				return nil
			}
			for more := true; more; {
				_, _, more = node.Receive()
			}
			if e, _ := node.NextEvent(); e.Err != nil {
				return e.Err
			}
			for err := error(nil); err == nil && w.Elapsed() >= flows[n.Index()].start; {
				_, err = node.Send(n.Now(), w.Node(0).Addr(), msg)
			}
			return nil
		},
	}
}
