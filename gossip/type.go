package gossip

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"

	"github.com/google/uuid"
)

// Type describes a replicated value V with updates U, queries Q and answers A.
// Its functions must be pure, and the same on every replica. Together they
// define an operation-based CRDT: a value whose updates commute.
type Type[V, U, Q, A any] struct {
	// New returns the value before any update. The default is V's zero value.
	New func() V
	// Apply returns the value after an update, and may modify the one it is
	// given. The result must not depend on the order of the calls: where updates
	// conflict, let their [Order] decide. [CheckConvergence] tests this.
	//
	// An update comes after all that its client had seen, except for what was lost
	// with a disk and never comes, or what the session gave up with [ErrLost].
	Apply func(value V, update U, order Order) V
	// Query answers a query, without changing the value.
	Query func(value V, query Q) A
	// Check, if set, refuses an invalid update before it enters the log.
	Check func(update U) error

	// Version is raised by a program that changes what updates or values mean. A replica
	// sets aside the updates of a higher Version until it is upgraded, and refuses such a
	// snapshot or checkpoint. It must read all lower ones, and apply them as they did.
	Version uint32
	// Digest, if set, sums up a value, so that replicas can warn when they hold the same
	// updates and different values. It must not depend on the order in which updates were
	// applied, or on what Collect has removed. The default covers small values that JSON can
	// hold. It first has Collect remove all tombstones from a copy.
	Digest func(value V) uint64
	// Collect, if set, removes tombstones, and may modify the value it is given. Every
	// update that is ordered before stable is in the value, every replica holds it, and no
	// other will come. Collect must change no answer, and no effect of a later update.
	//
	// One call should take about a millisecond at most. If it reports more, it is called
	// again soon, with updates and queries in between. After a restart or a snapshot,
	// stable may be less than it was.
	Collect func(value V, stable Order) (_ V, more bool)
	// Freeze, if set, returns a copy that later calls of Apply and Collect do not change.
	// It must be quick, as a copy-on-write tree is. Values, Pieces and Digest then run on
	// other goroutines, beside the other functions, so that a large value holds up no request.
	Freeze func(value V) V
	// Pieces, if set, yields in pieces of about 64 KiB what Values would append. The replica
	// keeps them. Without it, a value of many megabytes is encoded into one buffer, whose
	// allocation can make the whole program wait for the garbage collector.
	Pieces func(value V) iter.Seq[[]byte]

	// The formats in which each is stored and sent. The default is JSON.
	Values  Format[V]
	Updates Format[U]
	Queries Format[Q]
	Answers Format[A]
}

// Order places an update among all others. It is the same on every replica and
// for every retry, and is greater than that of each update that its client had
// made or seen, whatever the clocks say. Of two other updates, the later one has the
// greater Order, as far as the cluster's time can tell. The zero Order is less than
// any update's.
type Order struct {
	// Clock is a hybrid logical clock: the cluster's time in microseconds since 1970,
	// or one more than the last Clock seen if that is greater. It is no wall clock, since
	// it never goes back. Nodes of the first release only count up.
	Clock uint64
	// ID identifies the update, and breaks ties.
	ID uuid.UUID
}

// Compare returns -1, 0 or +1 as o comes before p, is p, or comes after it.
func (o Order) Compare(p Order) int {
	if o.Clock != p.Clock {
		return cmp.Compare(o.Clock, p.Clock)
	}
	return bytes.Compare(o.ID[:], p.ID[:])
}

// complete fills in the defaults.
func (t Type[V, U, Q, A]) complete() (Type[V, U, Q, A], error) {
	if t.Apply == nil || t.Query == nil {
		return t, errors.New("gossip: a Type needs Apply and Query")
	}
	if t.New == nil {
		t.New = func() (zero V) { return zero }
	}
	if t.Check == nil {
		t.Check = func(U) error { return nil }
	}
	err := cmp.Or(t.Values.complete("Values"), t.Updates.completeExactly("Updates"),
		t.Queries.completeExactly("Queries"), t.Answers.complete("Answers"))
	return t, err
}

// operations is the part of a Type that callers of a replica or client use.
type operations[U, Q, A any] struct {
	check   func(U) error
	updates Format[U]
	queries Format[Q]
	answers Format[A]
}

func (t Type[V, U, Q, A]) operations() operations[U, Q, A] {
	return operations[U, Q, A]{t.Check, t.Updates, t.Queries, t.Answers}
}

func (o *operations[U, Q, A]) encodeUpdate(update U) ([]byte, error) {
	if err := o.check(update); err != nil {
		return nil, invalid(err)
	}
	data, err := o.updates.Append(nil, update)
	return data, invalid(err)
}

func (o *operations[U, Q, A]) encodeQuery(query Q) ([]byte, error) {
	data, err := o.queries.Append(nil, query)
	return data, invalid(err)
}

func (o *operations[U, Q, A]) decodeAnswer(data []byte) (A, error) {
	answer, err := o.answers.Decode(data)
	if err != nil {
		err = fmt.Errorf("gossip: read the answer: %w", err)
	}
	return answer, err
}

// invalid wraps a cause in ErrInvalid, and leaves nil as it is.
func invalid(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrInvalid, cause)
}

// ask puts a query to a value at hand. Going through the formats gives the same
// answer as a client would get, and one that shares no memory with the value.
func (o *operations[U, Q, A]) ask(v value, query Q) (none A, _ error) {
	data, err := o.encodeQuery(query)
	if err != nil {
		return none, err
	}
	data, err = v.query(data)
	if err != nil {
		return none, invalid(err)
	}
	return o.decodeAnswer(data)
}
