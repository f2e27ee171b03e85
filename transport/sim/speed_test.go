package sim_test

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// player returns each ball, and serves another if none comes back in time.
type player struct {
	partner transport.Addr
	timeout transport.Time
	ball    [16]byte
	out     [1]packet
	returns int
}

func (p *player) hit(now transport.Now) []packet {
	p.timeout, p.ball = now.Mono.Add(100*ms), [16]byte{}
	p.out[0] = packet{To: p.partner, Msg: p.ball[:]}
	return p.out[:]
}

func (p *player) Step(in transport.Inbound[[]byte]) []packet {
	p.returns++
	return p.hit(in.Now)
}

func (p *player) Tick(now transport.Now) []packet { return p.hit(now) }
func (p *player) Deadline() transport.Time        { return p.timeout }

func pingPong(pairs int) sim.Scenario {
	return sim.Scenario{Nodes: 2 * pairs, Settle: 100 * ms, MaxSteps: 1 << 30, New: func(w *sim.World) sim.System {
		return sim.System{Start: func(n *sim.Node) (machine, error) {
			p := &player{partner: w.Node(n.Index() ^ 1).Addr()}
			if n.Index()%2 == 1 {
				p.timeout = transport.Never
			}
			return p, nil
		}}
	}}
}

func mallocs(s sim.Scenario, plan sim.Plan) (objects uint64, steps int) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	steps = sim.Run(s, plan).Steps
	runtime.ReadMemStats(&after)
	return after.Mallocs - before.Mallocs, steps
}

func TestSteadyStateDoesNotAllocate(t *testing.T) {
	for _, streams := range []bool{false, true} {
		for _, network := range []sim.Network{{}, {Jitter: ms, Batch: ms, Loss: 0.001, Reorder: 0.1, BytesPerSecond: 1e6}} {
			s := pingPong(10)
			s.Streams = streams
			warm, warmSteps := mallocs(s, sim.Plan{Duration: 5 * time.Second, Network: network})
			long, longSteps := mallocs(s, sim.Plan{Duration: 15 * time.Second, Network: network})
			if extra, steps := int64(long-warm), longSteps-warmSteps; extra*200 > int64(steps) {
				t.Errorf("streams %v, %+v: %d allocations in %d more steps", streams, network, extra, steps)
			}
		}
	}
}

func TestTenThousandNodes(t *testing.T) {
	for _, streams := range []bool{false, true} {
		s := pingPong(5000)
		s.Streams, s.Duration, s.Faults = streams, 50*ms, sim.DefaultFaults|sim.CrashFaults
		plan := s.Plan(3)
		plan.Network = sim.Network{Latency: 5 * ms, Jitter: ms}
		half := make([]int, 5000)
		for i := range half {
			half[i] = 5000 + i
		}
		plan.Actions = append(plan.Actions, sim.Action{Fault: sim.Partition, Peers: half})
		if result := sim.Run(s, plan); result.Violation != nil || result.Steps < 30_000 {
			t.Errorf("streams %v: %d steps, violation %v", streams, result.Steps, result.Violation)
		}
	}
}

// BenchmarkPingPong runs pairs that each keep one message in flight and set a
// timer for each.
func BenchmarkPingPong(b *testing.B) {
	for _, pairs := range []int{1000, 10_000} {
		for _, jitter := range []time.Duration{0, ms} {
			b.Run(fmt.Sprintf("pairs=%d/jitter=%v", pairs, jitter), func(b *testing.B) {
				b.ReportAllocs()
				rounds := time.Duration(b.N / pairs)
				plan := sim.Plan{Duration: rounds * (ms + jitter/2), Network: sim.Network{Jitter: jitter}}
				steps := sim.Run(pingPong(pairs), plan).Steps
				b.ReportMetric(float64(steps)/b.Elapsed().Seconds(), "msgs/s")
			})
		}
	}
}
