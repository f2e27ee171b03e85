package crdt

import (
	"errors"
	"iter"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/gossip/crdt/internal/btree"
)

// Map is a map of strings in which the last writer wins: of all the updates of a key,
// deletions too, the one with the greatest [gossip.Order] counts. The zero Map is empty.
type Map struct {
	live table
	// deleted has the content of each key's tombstone. No key is both live and deleted.
	deleted    btree.Tree
	tombstones tombstones
}

// MapUpdate gives a key a value, or deletes it.
type MapUpdate struct {
	Key    string
	Value  string
	Delete bool
}

// MapType returns what plugs a [Map] into a replica or a client.
func MapType() gossip.Type[*Map, MapUpdate, Query, Page[string]] {
	return gossip.Type[*Map, MapUpdate, Query, Page[string]]{
		New:     func() *Map { return new(Map) },
		Apply:   (*Map).apply,
		Query:   func(m *Map, q Query) Page[string] { return answer(&m.live, q, textOf) },
		Check:   MapUpdate.check,
		Digest:  func(m *Map) uint64 { return m.live.digest },
		Collect: (*Map).collect,
		Freeze:  (*Map).Freeze,
		Pieces:  (*Map).pieces,

		Values:  valueFormat((*Map).pieces, decodeMap),
		Updates: gossip.Format[MapUpdate]{Append: appendMapUpdate, Decode: decodeMapUpdate},
		Queries: queryFormat(kindMap),
		Answers: pageFormat(kindMap, func(value string) fields { return fields{text: value} }, textOf),
	}
}

func (u MapUpdate) check() error {
	if u.Delete && u.Value != "" {
		return errors.New("a deletion cannot have a value")
	}
	return nil
}

// Freeze returns a copy in constant time. Another goroutine may read it while m changes.
func (m *Map) Freeze() *Map {
	return &Map{live: m.live.clone(), deleted: m.deleted.Clone(), tombstones: m.tombstones.clone()}
}

// ChangesSince yields, in order, the keys under a prefix whose values differ from those in old.
func (m *Map) ChangesSince(old *Map, prefix string) iter.Seq[Change[string]] {
	return changes(&old.live, &m.live, prefix, textOf, equal)
}

func (m *Map) apply(u MapUpdate, order gossip.Order) *Map {
	if entry, isDeleted := m.deleted.Get(u.Key); isDeleted {
		deletedAt := content(entry).order()
		if deletedAt.Compare(order) > 0 {
			return m
		}
		m.deleted.Delete(u.Key)
		m.tombstones.remove(tombstone{u.Key, deletedAt})
	}
	old := m.live.get(u.Key)
	switch {
	case old.order().Compare(order) > 0:
	case u.Delete:
		m.live.delete(u.Key)
		m.deleted.Set(u.Key, appendContent(nil, fields{orders: []gossip.Order{order}}))
		m.tombstones.add(tombstone{u.Key, order})
	default:
		m.live.replace(old, fields{key: u.Key, text: u.Value, orders: []gossip.Order{order}})
	}
	return m
}

func (m *Map) collect(stable gossip.Order) (_ *Map, more bool) {
	old, more := m.tombstones.collect(stable)
	for _, t := range old {
		m.deleted.Delete(t.key)
	}
	return m, more
}
