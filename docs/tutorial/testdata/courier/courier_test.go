package courier

import (
	"context"
	"fmt"
	"log"
	"slices"
	"testing"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/host"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
	"github.com/stepnet/stepnet/transport/udp"
)

var scenario = sim.Scenario{Name: "courier", Nodes: 2, Commands: []sim.Command{{Name: "send"}}, New: newSystem}

func newSystem(w *sim.World) sim.System {
	couriers := []*Courier{{Peer: w.Node(1).Addr()}, {Peer: w.Node(0).Addr()}}
	var sent [2][]string
	check := func(all bool) error {
		for i, want := range sent {
			got := couriers[1-i].Received
			if !all {
				want = want[:min(len(got), len(want))]
			}
			if !slices.Equal(got, want) {
				return fmt.Errorf("once and in order: n%d received %q of %q", 1-i, got, sent[i])
			}
		}
		return nil
	}
	return sim.System{
		Start: func(n *sim.Node) (transport.Machine[[]byte], error) { return couriers[n.Index()], nil },
		Command: func(n *sim.Node, _ string, _ []int) error {
			i := n.Index()
			text := fmt.Sprint("text", len(sent[i])+1)
			sent[i] = append(sent[i], text)
			couriers[i].Send(text)
			return nil
		},
		Observe: func(*sim.Node) error { return check(false) }, // always a prefix
		Settled: func() error { return check(true) },           // and in the end, all
	}
}

func TestCourier(t *testing.T) { simtest.Seeds(t, scenario, 500) }

func TestLateCopy(t *testing.T) { simtest.Replay(t, scenario, "testdata/late-copy.json") }

func TestEveryOrder(t *testing.T) {
	plan := sim.Plan{Actions: []sim.Action{{Command: "send"}, {Command: "send"}}}
	simtest.Explore(t, scenario, plan, sim.Bounds{Steps: 30, Timers: 1, Drops: 1, Duplicates: 1, MergeCommuting: true})
}

func Example() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	start := func(c *Courier) *host.Host {
		socket, err := udp.Listen(ctx, "127.0.0.1:0", udp.Config{})
		if err != nil {
			log.Fatal(err)
		}
		h, err := host.Start(c, host.Config{Transport: socket})
		if err != nil {
			log.Fatal(err)
		}
		return h
	}
	receiver := &Courier{}
	there := start(receiver)
	defer there.Close()
	sender := &Courier{Peer: there.Addr()}
	here := start(sender)
	defer here.Close()

	err := here.Do(ctx, func(transport.Now) error {
		sender.Send("hello")
		sender.Send("world")
		return nil
	})
	if err == nil {
		err = there.Wait(ctx, func() bool { return len(receiver.Received) == 2 })
	}
	there.Close()
	fmt.Println(receiver.Received, err)
	// Output: [hello world] <nil>
}
