package main

import (
	"fmt"
	"os"
	"os/exec"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

const (
	pairs       = 1000
	ballLatency = time.Millisecond
	ballTimeout = 100 * time.Millisecond
	// synctestEnv turns this program into the contender that needs a *testing.T.
	synctestEnv = "STEPNET_BENCH_SYNCTEST"
)

func simulatorRow() row {
	return row{
		name: "simulator",
		contenders: []contender{
			{ours, func(*session) (figures, error) { return simulatedPingPong(pairs, 3000) }},
			{"synctest", synctestPingPong},
		},
		goals: []goal{{work: "simulator, 1,000 ping-pong pairs", unit: perSecond, ours: ours, peers: []string{"synctest"}, ratio: 5}},
	}
}

// player returns the ball so many times, and sets a timeout each time.
type player struct {
	partner transport.Addr
	timeout transport.Time
	left    int
	ball    [8]byte
	out     [1]transport.Outbound[[]byte]
}

func (p *player) Step(in transport.Inbound[[]byte]) []transport.Outbound[[]byte] {
	if p.left--; p.left < 0 {
		return nil
	}
	return p.Tick(in.Now)
}

func (p *player) Tick(now transport.Now) []transport.Outbound[[]byte] {
	if p.timeout = now.Mono.Add(ballTimeout); p.left == 0 {
		p.timeout = transport.Never
	}
	p.out[0] = transport.Outbound[[]byte]{To: p.partner, Msg: p.ball[:]}
	return p.out[:]
}

func (p *player) Deadline() transport.Time { return p.timeout }

func simulatedPingPong(pairs, hits int) (figures, error) {
	players := make([]player, 2*pairs)
	scenario := sim.Scenario{Nodes: 2 * pairs, Settle: ballTimeout, MaxSteps: 1 << 30, New: func(w *sim.World) sim.System {
		return sim.System{Start: func(n *sim.Node) (transport.Machine[[]byte], error) {
			p := &players[n.Index()]
			if p.partner, p.left = w.Node(n.Index()^1).Addr(), hits/2; n.Index()%2 == 1 {
				p.timeout = transport.Never
			}
			return p, nil
		}}
	}}
	began := time.Now()
	plan := sim.Plan{Duration: time.Duration(hits) * ballLatency, Network: sim.Network{Latency: ballLatency}}
	if v := sim.Run(scenario, plan).Violation; v != nil {
		return nil, v
	}
	f := rate(perSecond, pairs*hits, began)
	for i := range players {
		if players[i].left > 0 {
			return nil, fmt.Errorf("player %d missed %d balls", i, players[i].left)
		}
	}
	return f, nil
}

func synctestPingPong(s *session) (figures, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(s, self)
	cmd.Env = append(os.Environ(), synctestEnv+"=1")
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%w: %s", err, out)
	}
	var messages float64
	_, err = fmt.Sscan(string(out), &messages)
	return figures{perSecond: messages}, err
}

// runSynctest prints the rate of the same game played by goroutines, and exits.
func runSynctest() {
	const hits = 600
	play := func(t *testing.T, in <-chan [8]byte, out chan<- [8]byte) {
		timeout := time.NewTimer(ballTimeout)
		for range hits / 2 {
			select {
			case ball := <-in:
				time.Sleep(ballLatency)
				out <- ball
				timeout.Reset(ballTimeout)
			case <-timeout.C:
				t.Error("a ball was missed")
			}
		}
	}
	testing.Main(func(_, _ string) (bool, error) { return true, nil }, []testing.InternalTest{{Name: "PingPong", F: func(t *testing.T) {
		began := time.Now()
		synctest.Test(t, func(t *testing.T) {
			var players sync.WaitGroup
			for range pairs {
				a, b := make(chan [8]byte, 1), make(chan [8]byte, 1)
				a <- [8]byte{}
				players.Go(func() { play(t, a, b) })
				players.Go(func() { play(t, b, a) })
			}
			players.Wait()
		})
		fmt.Println(rate(perSecond, pairs*hits, began)[perSecond])
	}}}, nil, nil)
}
