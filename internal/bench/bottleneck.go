package main

import (
	"time"

	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/host"
	"github.com/stepnet/stepnet/transport/sim"
)

const (
	linkUsed   = "of the link used"
	lesserFlow = "of it by the lesser flow"
	resent     = "of the bytes resent"
)

func bottleneckRow() row {
	const work = "rmp, two flows on 10 Mbit/s, "
	return row{
		name:       "rmp-bottleneck",
		contenders: []contender{{ours, shareBottleneck}},
		goals: []goal{
			{work: work + "used", unit: linkUsed, ours: ours, limit: 1, ratio: 0.85},
			{work: work + "lesser flow", unit: lesserFlow, ours: ours, limit: 1, ratio: 0.35},
			{work: work + "resent", unit: resent, ours: ours, limit: 1, ratio: 0.05, lower: true},
		},
	}
}

// shareBottleneck runs for 30 s in the simulator, with 10 ms each way and a queue
// of one round trip. What counts as resent is all that was sent, headers aside,
// and had not been delivered by the end.
func shareBottleneck(*session) (figures, error) {
	const bytesPerSecond, duration, header = 1_250_000, 30 * time.Second, 17
	var (
		nodes    [3]*rmp.Node
		received [3]float64
		sent     float64
		msg      = numbered(1000)
	)
	scenario := sim.Scenario{Settle: time.Nanosecond, New: func(w *sim.World) sim.System {
		return sim.System{
			Start: func(n *sim.Node) (_ transport.Machine[[]byte], err error) {
				nodes[n.Index()], err = rmp.New(rmp.Config{Rand: n.Rand()})
				return tapped{nodes[n.Index()], func(datagram []byte) {
					if n.Index() > 0 {
						sent += float64(len(datagram) - header)
					}
				}}, err
			},
			Observe: func(n *sim.Node) error {
				node := nodes[n.Index()]
				for got, from, ok := node.Receive(); ok; got, from, ok = node.Receive() {
					received[w.NodeAt(from).Index()] += float64(len(got))
				}
				for err := error(nil); n.Index() > 0 && err == nil; {
					_, err = node.Send(n.Now(), w.Node(0).Addr(), msg)
				}
				event, _ := node.NextEvent()
				return event.Err
			},
		}
	}}
	network := sim.Network{Latency: 10 * time.Millisecond, Jitter: time.Millisecond / 2, BytesPerSecond: bytesPerSecond, QueueBytes: 25_000}
	if v := sim.Run(scenario, sim.Plan{Seed: host.NewRand().Uint64(), Duration: duration, Network: network}).Violation; v != nil {
		return nil, v
	}
	capacity, both := bytesPerSecond*duration.Seconds(), received[1]+received[2]
	return figures{linkUsed: both / capacity, lesserFlow: min(received[1], received[2]) / capacity, resent: 1 - both/sent}, nil
}

// tapped shows each datagram that a node's timers send.
type tapped struct {
	*rmp.Node
	see func(datagram []byte)
}

func (t tapped) Tick(now transport.Now) []transport.Outbound[[]byte] {
	out := t.Node.Tick(now)
	for _, p := range out {
		t.see(p.Msg)
	}
	return out
}
