package gossip

import (
	"errors"
	"fmt"
	"reflect"

	"github.com/stepnet/stepnet/transport"
)

// CheckConvergence tests that a Type gives the same answers to the queries
// however a cluster may deliver the updates. Call it from a test, with updates
// that conflict.
//
// It gives the updates Orders, and applies them in many sequences, saving and
// restoring the value along the way. Any sequence may occur: an Order does not
// show whether two updates were concurrent. The error shows two that disagree.
func CheckConvergence[V, U, Q, A any](typ Type[V, U, Q, A], updates []U, queries []Q, rand transport.Rand) error {
	const rounds, sequences = 32, 8
	typ, err := typ.complete()
	switch {
	case err != nil:
		return err
	case rand == nil:
		return named(transport.ErrNoRand)
	case len(updates) == 0 || len(queries) == 0:
		return errors.New("gossip: a check of convergence needs updates and queries")
	}
	for round := range rounds {
		// The fewer the clocks, the more ties.
		orders := make([]Order, len(updates))
		for i := range orders {
			orders[i] = Order{Clock: 1 + rand.Uint64()%(2<<(round%4)), ID: newID(rand)}
		}
		first := shuffled(len(updates), rand)
		want, err := answersAfter(typ, orders, first, -1, updates, queries)
		if err != nil {
			return err
		}
		for range sequences {
			other, restoreAt := shuffled(len(updates), rand), below(rand, len(updates))
			got, err := answersAfter(typ, orders, other, restoreAt, updates, queries)
			if err != nil {
				return err
			}
			for i := range queries {
				if !reflect.DeepEqual(got[i], want[i]) {
					return fmt.Errorf("gossip: the value diverges: query %+v gives %+v after updates %v, but %+v after %v with a restart behind update %d",
						queries[i], want[i], first, got[i], other, other[restoreAt])
				}
			}
		}
	}
	return nil
}

func shuffled(n int, rand transport.Rand) []int {
	sequence := make([]int, n)
	for i := range sequence {
		j := below(rand, i+1)
		sequence[i] = sequence[j]
		sequence[j] = i
	}
	return sequence
}

func answersAfter[V, U, Q, A any](typ Type[V, U, Q, A], orders []Order, sequence []int, restoreAt int, updates []U, queries []Q) ([]A, error) {
	v, ops := &typedValue[V, U, Q, A]{typ: typ, value: typ.New()}, typ.operations()
	for step, i := range sequence {
		data, err := ops.encodeUpdate(updates[i])
		if err != nil {
			return nil, fmt.Errorf("%w (update %d)", err, i)
		}
		if err = v.apply(data, orders[i]); err == nil && step == restoreAt {
			if data, err = v.appendTo(nil); err == nil {
				err = v.restore(data)
			}
		}
		if err != nil {
			return nil, fmt.Errorf("gossip: at update %d: %w", i, err)
		}
	}
	answers := make([]A, len(queries))
	for i, query := range queries {
		var err error
		if answers[i], err = ops.ask(v, query); err != nil {
			return nil, err
		}
	}
	return answers, nil
}

func below(rand transport.Rand, n int) int { return int(rand.Uint64() % uint64(n)) }
