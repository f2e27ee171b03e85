package securesim_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/secure/securesim"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

type batch = []transport.Outbound[[]byte]

// puncher learns its partner's outer address from node 0, and sends to it. It
// trusts what it gets, so it works only where nothing is corrupted or replayed.
type puncher struct {
	server, partner transport.Addr
	clients         []transport.Addr // at node 0
	next            transport.Time
	punched         bool
	err             error
}

func (p *puncher) Step(in transport.Inbound[[]byte]) batch {
	switch word, addr, _ := strings.Cut(string(in.Msg), " "); {
	case word == "register":
		if !slices.Contains(p.clients, in.From) {
			p.clients = append(p.clients, in.From)
		}
		if len(p.clients) == 2 {
			return batch{{To: in.From, Msg: []byte("partner " + p.clients[1-slices.Index(p.clients, in.From)])}}
		}
	case word == "partner" && in.From == p.server:
		p.partner = transport.Addr(addr)
	case word == "punch":
		p.punched = true
	default:
		p.err = fmt.Errorf("trust: got %q from %s", in.Msg, in.From)
	}
	return nil
}

func (p *puncher) Tick(now transport.Now) batch {
	if p.next = now.Mono.Add(200 * ms); p.partner == "" {
		return batch{{To: p.server, Msg: []byte("register")}}
	}
	return batch{{To: p.partner, Msg: []byte("punch")}}
}

func (p *puncher) Deadline() transport.Time { return p.next }

func holePunching() sim.Scenario {
	return sim.Scenario{
		Faults:   sim.PacketFaults,
		Duration: 3 * time.Second,
		Settle:   3 * time.Second,
		Tune: func(p *sim.Plan, _ func(int) int) {
			p.NATs = []sim.NAT{{Kind: sim.PortRestrictedCone, Nodes: []int{1}}, {Kind: sim.PortRestrictedCone, Nodes: []int{2}}}
		},
		New: func(w *sim.World) sim.System {
			server := w.Node(0).Addr()
			nodes := []*puncher{{next: transport.Never}, {server: server}, {server: server}}
			return sim.System{
				Start:   func(n *sim.Node) (transport.Machine[[]byte], error) { return nodes[n.Index()], nil },
				Observe: func(n *sim.Node) error { return nodes[n.Index()].err },
				Settled: func() error {
					if !nodes[1].punched || !nodes[2].punched {
						return errors.New("punch: no hole")
					}
					return nil
				},
			}
		},
	}
}

func TestWrapTampersWithAFifthOfTheSeeds(t *testing.T) {
	s, secured := securesim.Wrap(holePunching()), 0
	for seed := range uint64(1000) {
		plan := s.Plan(seed)
		on := slices.Contains(plan.Options, securesim.Option)
		if (plan.Network.Corrupt > 0) != on || (plan.Network.Replay > 0) != on || len(plan.NATs) != 2 {
			t.Fatalf("seed %d: %v", seed, plan)
		}
		if on {
			secured++
		}
	}
	if secured < 150 || secured > 250 {
		t.Errorf("%d of 1,000 seeds use the layer", secured)
	}
}

func TestHolePunchingUnderTheLayer(t *testing.T) {
	simtest.Seeds(t, securesim.Wrap(holePunching()), 200)
}

func TestOptionAloneTurnsTheLayerOn(t *testing.T) {
	plan := sim.Plan{Duration: 3 * time.Second, Network: sim.Network{Corrupt: 0.3}}
	s := securesim.Wrap(holePunching())
	if sim.Run(s, plan).Violation == nil {
		t.Error("corruption did no harm without the layer")
	}
	plan.Options = []string{securesim.Option}
	simtest.Run(t, s, plan)
}

func TestWrapLeavesStreamsAndAbsentNodes(t *testing.T) {
	if s := securesim.Wrap(sim.Scenario{Streams: true}); len(s.Options) > 0 {
		t.Error("streams got the option")
	}
	off := sim.Scenario{New: func(*sim.World) sim.System {
		return sim.System{Start: func(*sim.Node) (transport.Machine[[]byte], error) { return nil, nil }}
	}}
	w := sim.NewWorld(securesim.Wrap(off), sim.Plan{Options: []string{securesim.Option}})
	if w.Err() != nil || w.Node(0).Up() {
		t.Errorf("up is %v, error %v", w.Node(0).Up(), w.Err())
	}
}

func ExampleWrap() {
	scenario := securesim.Wrap(holePunching())
	result := sim.Run(scenario, sim.Plan{Options: []string{securesim.Option}})
	fmt.Println(result.Violation == nil)
	// Output: true
}
