package gossip

import (
	"errors"
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// Why a request failed, for errors.Is.
var (
	// ErrInvalid means that the Type refused an update, or could not encode or
	// decode a request.
	ErrInvalid = errors.New("gossip: invalid request")
	// ErrTimeout means that no replica served the request in time. An update may
	// still have taken effect, once.
	ErrTimeout = errors.New("gossip: timed out")
	// ErrTooOld means that an update was retried beyond the retry window, or that
	// its Order may be stable already. It may have taken effect, once.
	ErrTooOld = errors.New("gossip: the update is older than the retry window")
	// ErrLost means that a query depended on a record that no replica holds any
	// more. The session has given that record up, so a later query can succeed: at
	// once or, if updates wait for the record, once a replica has [Sealed] it.
	ErrLost = errors.New("gossip: an update that this session had seen was lost with a replica's disk")
	// ErrOtherCluster means that a session and a replica, or two sessions, belong
	// to different clusters.
	ErrOtherCluster = errors.New("gossip: the session belongs to another cluster")
	// ErrRetired means that the replica is retired, or is being retired.
	ErrRetired = errors.New("gossip: this replica is retired")
	// ErrNoMember means that the cluster has no such member.
	ErrNoMember = errors.New("gossip: no such member")
	// ErrOutdated means that members cannot change, because of a replica that the error names.
	ErrOutdated = errors.New("gossip: a replica of the first release cannot follow changes of members")
)

var errFull = named(transport.ErrFull)

// named puts the package's name before an error that leaves it.
func named(err error) error { return fmt.Errorf("gossip: %w", err) }

// Event is one of [Updated], [Answered], [Listed], [Joined], [Retired], [CaughtUp],
// [Sealed] and [Warning].
type Event interface{ event() }

// Updated ends an update. Without an error, a replica has stored it.
type Updated struct {
	ID  transport.ID
	Err error
}

// Answered ends a client's query.
type Answered[A any] struct {
	ID     transport.ID
	Answer A
	// Stale means that no replica answered in time, and that this is the last
	// answer to the same query. It carries no guarantee.
	Stale bool
	Err   error
}

// Listed ends a client's call of Members or Retire.
type Listed struct {
	ID      transport.ID
	Members []Member
	Err     error
}

// Joined reports that a replica has been admitted to the cluster. With an error, it
// reports a try that failed, and the replica tries again.
type Joined struct{ Err error }

// Retired reports that the replica has been taken out of the cluster, or has given way to it.
// It takes no more updates and serves no clients. It comes again at each start from the same store.
type Retired struct {
	// Unshared counts the updates that it holds and the cluster may lack. It is zero
	// if the replica could hand over. See [Replica.Unshared].
	Unshared uint64
}

// CaughtUp reports that a replica has taken over a snapshot from another.
type CaughtUp struct{ From transport.Addr }

// Sealed reports that records are missing from every disk, that no retry can bring
// them back any more, and that the replica has released whatever waited for them.
type Sealed struct {
	// Replica is the index of the replica that had accepted them, or 255 if that was
	// in no fixed list.
	Replica int
}

// Warning reports something that an operator must mend, such as a peer that is
// configured for another cluster. The replica goes on.
type Warning struct{ Err error }

func (Updated) event()     {}
func (Answered[A]) event() {}
func (Listed) event()      {}
func (Joined) event()      {}
func (Retired) event()     {}
func (CaughtUp) event()    {}
func (Sealed) event()      {}
func (Warning) event()     {}
