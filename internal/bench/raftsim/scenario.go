package raftsim

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

const (
	reachFollowerRead = "a follower answers a read"
	reachTwoLeaders   = "two nodes think that they lead"
	reachOverwrite    = "a leader overwrites another's entries"
	reachRecovery     = "a node recovers writes from its disk"
)

// Scenario reads and writes the register on three to five replicas, which crash
// and are parted. Its history must be linearizable, and in the end every replica
// must have applied one leader's whole log.
func Scenario() sim.Scenario { return scenario((*Replica).Read) }

func scenario(read func(*Replica, transport.ID)) sim.Scenario {
	return sim.Scenario{
		Name: "raft", Nodes: 3, MaxNodes: 5, Settle: 10 * time.Second,
		Faults:     sim.DefaultFaults | sim.CrashFaults | sim.SyncFaults,
		Commands:   []sim.Command{{Name: "write"}, {Name: "read"}},
		Situations: []string{reachFollowerRead, reachTwoLeaders, reachOverwrite, reachRecovery},
		New: func(w *sim.World) sim.System {
			r := &run{world: w, read: read, replicas: make([]*Replica, len(w.Nodes()))}
			return sim.System{Start: r.start, Command: r.command, Observe: r.observe, Settled: r.settled}
		},
	}
}

type run struct {
	world    *sim.World
	read     func(*Replica, transport.ID)
	replicas []*Replica
	history  []operation // by id, less one
	// clock orders calls and returns, also within one instant.
	clock int64
}

// operation is a read or a write. Each write's value is its id.
type operation struct {
	write            bool
	value            uint64
	called, returned int64
}

const unanswered = math.MaxInt64

func (r *run) start(n *sim.Node) (transport.Machine[[]byte], error) {
	var peers []transport.Addr
	for _, peer := range r.world.Nodes() {
		peers = append(peers, peer.Addr())
	}
	replica, err := NewReplica(n.Index(), peers, n.Rand(), n.Records())
	if err != nil {
		return nil, err
	}
	if r.replicas[n.Index()] = replica; replica.lastIndex() > 2 {
		r.world.Reach(reachRecovery)
	}
	return transport.Encode(replica, Codec{}), nil
}

func (r *run) command(n *sim.Node, name string, _ []int) error {
	r.clock++
	id, replica := transport.ID(len(r.history)+1), r.replicas[n.Index()]
	op := operation{called: r.clock, returned: unanswered}
	if name == "read" {
		r.read(replica, id)
	} else if err := replica.Write(id, uint64(id)); err != nil {
		n.Logf("write refused: %v", err)
	} else {
		op.write, op.value = true, uint64(id)
	}
	r.history = append(r.history, op)
	return nil
}

func (r *run) observe(n *sim.Node) error {
	replica := r.replicas[n.Index()]
	if replica.overwrote {
		r.world.Reach(reachOverwrite)
	}
	if replica.leads() && len(r.leaders()) > 1 {
		r.world.Reach(reachTwoLeaders)
	}
	for result, ok := replica.NextEvent(); ok; result, ok = replica.NextEvent() {
		r.clock++
		op := &r.history[result.ID-1]
		op.value, op.returned = result.Value, r.clock
		if n.Logf("%v", op); op.write {
			continue
		}
		if !replica.leads() {
			r.world.Reach(reachFollowerRead)
		}
		if history := r.visibleHistory(); !linearizable(history) {
			return fmt.Errorf("not linearizable: %s", strings.Trim(fmt.Sprint(history), "[]"))
		}
	}
	return nil
}

// visibleHistory leaves out unanswered operations that nobody saw. They can go
// last in any order, and only slow the search.
func (r *run) visibleHistory() []operation {
	return slices.DeleteFunc(slices.Clone(r.history), func(op operation) bool {
		seen := func(read operation) bool { return op.write && !read.write && read.value == op.value }
		return op.returned == unanswered && !slices.ContainsFunc(r.history, seen)
	})
}

func linearizable(history []operation) bool {
	var operations []porcupine.Operation
	for _, op := range history {
		operations = append(operations, porcupine.Operation{Input: op, Call: op.called, Return: op.returned})
	}
	return porcupine.CheckOperations(porcupine.Model{
		Init: func() any { return uint64(0) },
		Step: func(state, input, _ any) (bool, any) {
			op, _ := input.(operation)
			return op.write || state == op.value, op.value
		},
	}, operations)
}

func (op operation) String() string {
	if op.write {
		return fmt.Sprintf("wrote(%d)", op.value)
	}
	return fmt.Sprintf("read(%d)", op.value)
}

func (r *run) leaders() (leaders []*Replica) {
	for i, replica := range r.replicas {
		if r.world.Node(i).Up() && replica.leads() {
			leaders = append(leaders, replica)
		}
	}
	return leaders
}

func (r *run) settled() error {
	leaders := r.leaders()
	if len(leaders) != 1 {
		return errors.New("one leader: there are none or several")
	}
	for i, replica := range r.replicas {
		if leader := leaders[0]; replica.applied != leader.lastIndex() || replica.value != leader.value {
			return fmt.Errorf("caught up: n%d has applied %d of %d", i, replica.applied, leader.lastIndex())
		}
	}
	return nil
}
