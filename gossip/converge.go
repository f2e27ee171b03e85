package gossip

import (
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// CheckConvergence tests that a Type gives the same answers to the queries
// however a cluster may deliver the updates. Call it from a test, with updates
// that conflict.
//
// It invents histories in which some updates follow others and the rest are
// concurrent, and applies each history in several of the orders that it allows,
// saving and restoring the value along the way. The error shows two orders that
// disagree.
func CheckConvergence[V, U, Q, A any](typ Type[V, U, Q, A], updates []U, queries []Q, rand transport.Rand) error {
	const histories, orders = 32, 8
	typ, err := typ.complete()
	switch {
	case err != nil:
		return err
	case rand == nil:
		return fmt.Errorf("gossip: %w", transport.ErrNoRand)
	case len(updates) == 0 || len(queries) == 0:
		return errors.New("gossip: a check of convergence needs updates and queries")
	}
	for range histories {
		h := inventHistory(len(updates), rand)
		first := h.deliver(rand)
		want, err := answersAfter(typ, h, first, -1, updates, queries)
		if err != nil {
			return err
		}
		for range orders {
			other, restoreAt := h.deliver(rand), below(rand, len(updates))
			got, err := answersAfter(typ, h, other, restoreAt, updates, queries)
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

// history says which update, if any, each one follows, and gives its Order.
type history struct {
	follows []int
	orders  []Order
}

func inventHistory(n int, rand transport.Rand) history {
	h := history{follows: make([]int, n), orders: make([]Order, n)}
	for i := range n {
		h.follows[i], h.orders[i] = -1, Order{Clock: 1 + rand.Uint64()%3, ID: newID(rand)}
		if i > 0 && below(rand, 3) == 0 {
			h.follows[i] = below(rand, i)
			h.orders[i].Clock += h.orders[h.follows[i]].Clock
		}
	}
	return h
}

// deliver draws one of the orders that the history allows.
func (h history) deliver(rand transport.Rand) (order []int) {
	var ready []int
	for last := -1; len(order) < len(h.follows); order = append(order, last) {
		for i, before := range h.follows {
			if before == last {
				ready = append(ready, i)
			}
		}
		i := below(rand, len(ready))
		last = ready[i]
		ready = slices.Delete(ready, i, i+1)
	}
	return order
}

func answersAfter[V, U, Q, A any](typ Type[V, U, Q, A], h history, order []int, restoreAt int, updates []U, queries []Q) ([]A, error) {
	v, ops := &typedValue[V, U, Q, A]{typ: typ, value: typ.New()}, typ.operations()
	for step, i := range order {
		data, err := ops.encodeUpdate(updates[i])
		if err == nil {
			err = v.apply(data, h.orders[i])
		}
		if err == nil && step == restoreAt {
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
