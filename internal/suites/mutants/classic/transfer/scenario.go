package transfer

import (
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/internal/suites/mutants/classic"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// Scenario checks that money is neither made nor lost, and that every payment is answered.
// The arguments of "transfer" choose the payee and the amount.
func Scenario() sim.Scenario {
	commands := []sim.Command{{Name: "transfer", Args: []int{2, 5}}}
	return sim.Scenario{Name: "transfer", Faults: classic.Faults, Commands: commands, New: newSystem}
}

func newSystem(w *sim.World) sim.System {
	accounts := make([]*account, len(w.Nodes()))
	surplus := func() (sum int64) {
		for _, a := range accounts {
			if a != nil {
				sum += a.balance() - opening
			}
		}
		return sum
	}
	return sim.System{
		Start: func(n *sim.Node) (transport.Machine[[]byte], error) {
			stored, err := classic.Load[ledger](n)
			a := &account{peers: slices.Delete(classic.Addrs(w), n.Index(), n.Index()+1)}
			for _, peer := range a.peers {
				l := stored[peer.String()]
				a.ledgers = append(a.ledgers, &l)
			}
			accounts[n.Index()] = a
			return transport.Encode(a, classic.Codec[message]{}), err
		},
		Command: func(n *sim.Node, _ string, args []int) error {
			if a := accounts[n.Index()]; args[0] < len(a.peers) {
				a.transfer(args[0], 10*int64(args[1]+1))
			}
			return nil
		},
		Observe: func(*sim.Node) error {
			if made := surplus(); made > 0 {
				return fmt.Errorf("conservation: the accounts have %d too much", made)
			}
			return nil
		},
		Settled: func() error {
			for i, a := range accounts {
				if slices.ContainsFunc(a.ledgers, (*ledger).waiting) {
					return fmt.Errorf("termination: n%d still waits for an answer", i)
				}
			}
			if lost := -surplus(); lost > 0 {
				return fmt.Errorf("conservation: the accounts have %d too little", lost)
			}
			return nil
		},
	}
}
