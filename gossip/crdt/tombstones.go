package crdt

import (
	"encoding/binary"
	"iter"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/gossip/crdt/internal/btree"
)

// maxCollected keeps one collection to about a millisecond.
const maxCollected = 1000

// orderBytes is the length of an Order at the start of a tombstone's name.
const orderBytes = 8 + len(gossip.Order{}.ID)

// tombstone waits for the update of a key that has this Order, or for any older one.
type tombstone struct {
	key   string
	order gossip.Order
}

// name sorts as the Order does.
func (t tombstone) name() string {
	name := binary.BigEndian.AppendUint64(make([]byte, 0, orderBytes+len(t.key)), t.order.Clock)
	name = append(name, t.order.ID[:]...)
	return string(append(name, t.key...))
}

func tombstoneNamed(name []byte) tombstone {
	t := tombstone{key: string(name[orderBytes:])}
	t.order.Clock = binary.BigEndian.Uint64(name)
	copy(t.order.ID[:], name[8:orderBytes])
	return t
}

// tombstones is a set that is sorted by Order, so that the oldest are found without a search.
type tombstones struct{ names btree.Tree }

func (s *tombstones) has(t tombstone) bool {
	_, found := s.names.Get(t.name())
	return found
}

func (s *tombstones) add(t tombstone)    { s.names.Set(t.name(), nil) }
func (s *tombstones) remove(t tombstone) { s.names.Delete(t.name()) }
func (s *tombstones) clone() tombstones  { return tombstones{s.names.Clone()} }

func (s *tombstones) all() iter.Seq[tombstone] {
	return func(yield func(tombstone) bool) {
		for name := range s.names.From("") {
			if !yield(tombstoneNamed(name)) {
				return
			}
		}
	}
}

// collect removes and returns tombstones before stable, and reports whether it has left some.
func (s *tombstones) collect(stable gossip.Order) (old []tombstone, more bool) {
	for t := range s.all() {
		if t.order.Compare(stable) >= 0 {
			break
		}
		if len(old) == maxCollected {
			more = true
			break
		}
		old = append(old, t)
	}
	for _, t := range old {
		s.remove(t)
	}
	return old, more
}
