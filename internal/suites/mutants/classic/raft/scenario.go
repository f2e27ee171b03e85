package raft

import (
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/internal/suites/mutants/classic"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// Scenario checks that a term has one leader, that all nodes commit the same entries, and
// that every node comes to have them.
func Scenario() sim.Scenario {
	return sim.Scenario{Name: "raft", Faults: classic.Faults, Commands: []sim.Command{{Name: "propose"}}, New: newSystem}
}

func newSystem(w *sim.World) sim.System {
	nodes := make([]*node, len(w.Nodes()))
	leaders := make(map[int32]*sim.Node) // by term
	var proposed int32
	var committed []entry
	return sim.System{
		Start: func(n *sim.Node) (transport.Machine[[]byte], error) {
			stored, err := classic.Load[state](n)
			r := &node{
				state: stored["state"], peers: slices.Delete(classic.Addrs(w), n.Index(), n.Index()+1), rand: n.Rand(),
				next: make(map[transport.Addr]int32), match: make(map[transport.Addr]int32),
			}
			r.postponeElection(n.Now())
			nodes[n.Index()] = r
			return transport.Encode(r, classic.Codec[message]{}), err
		},
		Command: func(n *sim.Node, _ string, _ []int) error {
			proposed++
			nodes[n.Index()].propose(proposed)
			return nil
		},
		Observe: func(n *sim.Node) error {
			r := nodes[n.Index()]
			if r.role == leader {
				if other := leaders[r.Term]; other != nil && other != n {
					return fmt.Errorf("one leader: %v and %v both lead term %d", other, n, r.Term)
				}
				leaders[r.Term] = n
			}
			for i, e := range r.Log[1 : r.commit+1] {
				if i == len(committed) {
					committed = append(committed, e)
				}
				if e != committed[i] {
					return fmt.Errorf("agreement: %v commits %v at index %d, but %v was committed", n, e, i+1, committed[i])
				}
			}
			return nil
		},
		Settled: func() error {
			for i, r := range nodes {
				if !slices.Equal(r.Log[1:min(int(r.Last), len(committed))+1], committed) {
					return fmt.Errorf("durability: n%d has %v, but %v were committed", i, r.Log[1:r.Last+1], committed)
				}
				if r.Term != nodes[0].Term || leaders[r.Term] == nil || r.commit < r.Last && r.Log[r.Last].Term == r.Term {
					return fmt.Errorf("progress: n%d has committed %d of %d entries in term %d", i, r.commit, r.Last, r.Term)
				}
			}
			return nil
		},
	}
}
