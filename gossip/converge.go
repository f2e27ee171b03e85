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
// It gives the updates Orders, and applies them in many sequences, saving and
// restoring the value along the way. Any sequence may occur: an Order does not
// show whether two updates were concurrent. The error shows two that disagree.
// It also checks that Collect changes no answer, that Digest is the same after each
// sequence, and that later updates leave the result of Freeze as it was.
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
		want, err := answersAfter(typ, orders, first, noRestore, updates, queries)
		if err != nil {
			return err
		}
		for range sequences {
			other := shuffled(len(updates), rand)
			restoreAt := below(rand, len(updates))
			got, err := answersAfter(typ, orders, other, restoreAt, updates, queries)
			if err != nil {
				return err
			}
			for i := range queries {
				if !reflect.DeepEqual(got.answers[i], want.answers[i]) {
					return fmt.Errorf("gossip: the value diverges: query %+v gives %+v after updates %v, but %+v after %v with a restart behind update %d",
						queries[i], want.answers[i], first, got.answers[i], other, other[restoreAt])
				}
			}
			if got.digest != want.digest {
				return fmt.Errorf("gossip: the Digest differs after updates %v and %v, although the answers are equal", first, other)
			}
		}
	}
	return nil
}

// shuffled returns the numbers below n in a random order.
func shuffled(n int, rand transport.Rand) []int {
	sequence := make([]int, n)
	for i := range sequence {
		j := below(rand, i+1)
		sequence[i] = sequence[j]
		sequence[j] = i
	}
	return sequence
}

// noRestore is a step that no sequence has.
const noRestore = -1

// endState is what a value shows after a sequence.
type endState[A any] struct {
	answers []A
	digest  uint64
}

// answersAfter applies the updates to a new value in the given sequence, and puts the
// queries to it. After step restoreAt, the value goes through its stored format. In such
// a sequence it is also frozen there, and collected as early as it may be.
func answersAfter[V, U, Q, A any](
	typ Type[V, U, Q, A], orders []Order, sequence []int, restoreAt int, updates []U, queries []Q,
) (end endState[A], _ error) {
	v := typ.newValue()
	ops := typ.operations()
	checkFrozen := func() error { return nil }
	for step, i := range sequence {
		data, err := ops.encodeUpdate(updates[i])
		if err != nil {
			return end, fmt.Errorf("%w (update %d)", err, i)
		}
		err = v.apply(&record{data: data, version: v.version()}, orders[i]).refusal
		if err == nil && step == restoreAt {
			err = restore(v, v.encoder())
			checkFrozen = watchFrozen(typ, v, queries)
		}
		if err == nil && restoreAt != noRestore && v.collects() {
			err = collectAll(v, stableBefore(orders, sequence[step+1:]))
		}
		if err != nil {
			return end, fmt.Errorf("gossip: at update %d: %w", i, err)
		}
	}
	if typ.Digest != nil {
		end.digest, _ = v.digester()()
	}
	var err error
	end.answers, err = ops.askAll(v, queries)
	return end, errors.Join(err, checkFrozen())
}

func (o *operations[U, Q, A]) askAll(v value, queries []Q) ([]A, error) {
	answers := make([]A, len(queries))
	for i, query := range queries {
		answer, err := o.ask(v, query)
		if err != nil {
			return nil, err
		}
		answers[i] = answer
	}
	return answers, nil
}

// watchFrozen freezes v, and returns a check that the copy still gives the answers that v gives now.
func watchFrozen[V, U, Q, A any](typ Type[V, U, Q, A], v value, queries []Q) (check func() error) {
	if !v.freezes() {
		return func() error { return nil }
	}
	ops := typ.operations()
	encode := v.encoder()
	before, _ := ops.askAll(v, queries) // The last queries report a failure.
	return func() error {
		thawed := typ.newValue()
		if err := restore(thawed, encode); err != nil {
			return named(err)
		}
		after, err := ops.askAll(thawed, queries)
		if err == nil && !reflect.DeepEqual(before, after) {
			err = fmt.Errorf("gossip: later updates change the result of Freeze: it answers %+v in place of %+v", after, before)
		}
		return err
	}
}

// stableBefore returns the greatest stable Order that the remaining updates allow.
func stableBefore(orders []Order, remaining []int) Order {
	clock := slices.MaxFunc(orders, Order.Compare).Clock + 1
	for _, i := range remaining {
		clock = min(clock, orders[i].Clock)
	}
	return Order{Clock: clock}
}

func collectAll(v value, stable Order) error {
	const maxCalls = 1 << 16
	for range maxCalls {
		more := v.collect(stable)
		if !more {
			return nil
		}
	}
	return errors.New("the Type's Collect always has more to do")
}

// restore gives v the value that encode writes.
func restore(v value, encode func() (rope, error)) error {
	data, err := encode()
	if err != nil {
		return err
	}
	adopt, verdict := v.decode(data.bytes(), v.version())
	if verdict.refusal == nil {
		adopt()
	}
	return verdict.refusal
}

// below draws a number from 0 to n-1.
func below(rand transport.Rand, n int) int { return int(rand.Uint64() % uint64(n)) }
