package chatsim

import (
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport/sim"
)

// crowd is the size of a large group.
const crowd = 50

// vary gives some plans a setting that random faults and commands seldom or never make.
func vary(p *sim.Plan, random func(int) int, streams bool) {
	if slices.Contains(p.Options, optionMild) {
		if random(2) == 0 && !streams {
			addNAT(p, random)
		}
		return
	}
	switch draw := random(64); {
	case draw == 0:
		makeCrowd(p, random)
	case draw < 8:
		addBursts(p, random)
	case draw < 16:
		addSlowReader(p, random)
	case draw < 24:
		shareComputer(p, random)
	case draw < 32:
		disturbTransfer(p, random)
	case draw < 38:
		slowDownSnapshots(p, random)
	}
}

// makeCrowd has fifty members, of which most join at once, and many die at once.
func makeCrowd(p *sim.Plan, random func(int) int) {
	p.Nodes = crowd
	p.Network = sim.Network{Latency: p.Network.Latency, Jitter: p.Network.Jitter, Batch: p.Network.Batch}
	p.Clocks = nil
	removeOptions(p, optionClassic, optionNamesakes, optionPeers)
	p.Actions = slices.DeleteFunc(p.Actions, func(a sim.Action) bool { return a.Fault&sim.LinkFaults != 0 })
	addBursts(p, random)
}

// addBursts has all latecomers join at once, and some members die at once.
func addBursts(p *sim.Plan, random func(int) int) {
	addOption(p, optionLatecomers)
	at := upTo(p.Duration/2, random)
	p.Actions = append(p.Actions, sim.Action{At: at, Node: random(firstLatecomer), Command: "join-all"})
	addChatter(p, at, random(firstLatecomer), 29, 1)
	at += upTo(p.Duration/2, random)
	down := timeout + upTo(2*timeout, random)
	for node := range p.Nodes {
		if random(3) == 0 {
			p.Actions = append(p.Actions, sim.Action{At: at + upTo(heartbeat, random), Node: node, Fault: sim.Crash, For: down})
		}
	}
}

// addSlowReader has one member read slowly while others say more than its backlog holds. Half
// of these plans have no other fault, which would excuse the rule pace.
func addSlowReader(p *sim.Plan, random func(int) int) {
	addOption(p, optionTight)
	if random(2) == 0 {
		p.Network = sim.Network{Latency: p.Network.Latency, Jitter: p.Network.Jitter, Batch: p.Network.Batch}
		p.Actions = nil
	}
	at := 2*time.Second + upTo(p.Duration/4, random)
	p.Actions = append(p.Actions, sim.Action{At: at, Node: random(p.Nodes), Command: "read-slowly", Args: []int{5}})
	for range 6 {
		p.Actions = append(p.Actions, sim.Action{At: at + upTo(2*time.Second, random), Node: random(p.Nodes), Command: "babble"})
	}
}

// disturbTransfer strikes the founder, which is the likeliest source, just after a node has
// joined or a cut has healed.
func disturbTransfer(p *sim.Plan, random func(int) int) {
	addOption(p, optionState)
	p.Network.Latency = slowLatency
	removeOptions(p, optionClassic)
	at := 3*time.Second + upTo(p.Duration/4, random)
	node := 1 + random(p.Nodes-1)
	if random(2) == 0 {
		p.Actions = append(p.Actions, sim.Action{At: at, Node: node, Command: "restart", Args: []int{0}})
	} else {
		p.Actions = append(p.Actions, sim.Action{At: at - 2*time.Second, Node: node, Fault: sim.Partition, For: 2 * time.Second})
		addChatter(p, at-heartbeat, node, 3, 0)
		at += upTo(2*heartbeat, random)
	}
	strike := sim.Action{At: at + time.Duration(3+random(10))*slowLatency, Fault: sim.Crash, For: upTo(2*timeout, random) + time.Millisecond}
	if random(2) == 0 {
		strike.Fault = sim.Partition
	}
	p.Actions = append(p.Actions, strike)
}

// slowDownSnapshots has a node join early, while snapshots are slow. Half of these plans have
// no fault, which would excuse the rule transfer.
func slowDownSnapshots(p *sim.Plan, random func(int) int) {
	addOption(p, optionState)
	addOption(p, optionSlowState)
	if random(2) == 0 {
		p.Network = sim.Network{Latency: p.Network.Latency, Jitter: p.Network.Jitter, Batch: p.Network.Batch}
		p.Actions = slices.DeleteFunc(p.Actions, func(a sim.Action) bool { return a.Command == "" })
	}
	p.Actions = append(p.Actions, sim.Action{At: upTo(p.Duration/4, random), Node: 1 + random(p.Nodes-1), Command: "restart", Args: []int{0}})
}

// shareComputer puts the first nodes on one computer, where they find each other by loopback.
func shareComputer(p *sim.Plan, random func(int) int) {
	removeOptions(p, optionNamesakes)
	p.Hosts = []sim.Host{{Nodes: []int{0, 1, 2}[:2+random(2)]}}
}

// addNAT puts a follower of a mild plan behind a NAT that keeps forgetting its port. Often it
// has the highest nickname, and so leads when the founder comes back.
func addNAT(p *sim.Plan, random func(int) int) {
	removeOptions(p, optionClassic)
	p.Actions = slices.DeleteFunc(p.Actions, func(a sim.Action) bool { return a.Fault == sim.Deaf })
	node := []int{successor(p, 0), 1 + random(p.Nodes-1)}[random(2)]
	p.NATs = []sim.NAT{{
		Kind:    []sim.NATKind{sim.FullCone, sim.RestrictedCone, sim.PortRestrictedCone, sim.Symmetric}[random(4)],
		Nodes:   []int{node},
		Timeout: []time.Duration{0, time.Second, 5 * time.Second}[random(3)],
	}}
	for at := time.Second + upTo(time.Second, random); at < p.Duration; at += timeout + upTo(2*time.Second, random) {
		p.Actions = append(p.Actions, sim.Action{At: at, Node: node, Fault: sim.Rebind})
	}
}

func addOption(p *sim.Plan, option string) {
	removeOptions(p, option)
	p.Options = append(p.Options, option)
}
