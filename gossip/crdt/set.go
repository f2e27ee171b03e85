package crdt

import (
	"iter"
	"slices"

	"github.com/stepnet/stepnet/gossip"
)

// Set is a set of strings in which an addition wins over a removal that had not seen it (an
// observed-remove set). Each addition leaves a tag, which is its [gossip.Order]. A removal takes
// away the tags that it names, and a key is in the set while it has any. The zero Set is empty.
type Set struct {
	// live has each key's tags, in order.
	live table
	// removed has the tags that were taken away, in case their additions are still to come.
	removed tombstones
}

// SetUpdate adds a key to a [Set], or removes it.
type SetUpdate struct {
	Key    string
	Remove bool
	// Seen has the key's tags, from the answer to a [Query]. They are taken away. An addition may
	// leave them out, but then the key's tags pile up until the next removal.
	Seen []gossip.Order
}

// SetType returns what plugs a [Set] into a replica or a client. The value of an entry is the key's tags.
func SetType() gossip.Type[*Set, SetUpdate, Query, Page[[]gossip.Order]] {
	return gossip.Type[*Set, SetUpdate, Query, Page[[]gossip.Order]]{
		New:     func() *Set { return new(Set) },
		Apply:   (*Set).apply,
		Query:   func(s *Set, q Query) Page[[]gossip.Order] { return answer(&s.live, q, ordersOf) },
		Digest:  func(s *Set) uint64 { return s.live.digest },
		Collect: (*Set).collect,
		Freeze:  (*Set).Freeze,
		Pieces:  (*Set).pieces,

		Values:  valueFormat((*Set).pieces, decodeSet),
		Updates: gossip.Format[SetUpdate]{Append: appendSetUpdate, Decode: decodeSetUpdate},
		Queries: queryFormat(kindSet),
		Answers: pageFormat(kindSet,
			func(value []gossip.Order) fields { return fields{orders: value} }, ordersOf),
	}
}

// Freeze returns a copy in constant time. Another goroutine may read it while s changes.
func (s *Set) Freeze() *Set { return &Set{live: s.live.clone(), removed: s.removed.clone()} }

// ChangesSince yields, in order, the keys under a prefix that only one of s and old has.
func (s *Set) ChangesSince(old *Set, prefix string) iter.Seq[Change[[]gossip.Order]] {
	return changes(&old.live, &s.live, prefix, ordersOf, func(_, _ []gossip.Order) bool { return true })
}

func (s *Set) apply(u SetUpdate, order gossip.Order) *Set {
	for _, tag := range u.Seen {
		s.removed.add(tombstone{u.Key, tag})
	}
	old := s.live.get(u.Key)
	kept := old.fields().orders
	if i, found := slices.BinarySearchFunc(kept, order, gossip.Order.Compare); !found && !u.Remove && !s.removed.has(tombstone{u.Key, order}) {
		kept = slices.Insert(kept, i, order)
	}
	if len(u.Seen) > 0 {
		kept = slices.DeleteFunc(kept, func(tag gossip.Order) bool { return s.removed.has(tombstone{u.Key, tag}) })
	}
	if len(kept) == 0 {
		s.live.delete(u.Key)
	} else {
		s.live.replace(old, fields{key: u.Key, orders: kept})
	}
	return s
}

func (s *Set) collect(stable gossip.Order) (_ *Set, more bool) {
	_, more = s.removed.collect(stable)
	return s, more
}
