package crdt

import (
	"bytes"
	"iter"
	"strings"

	"github.com/stepnet/stepnet/gossip/crdt/internal/btree"
	"github.com/stepnet/stepnet/gossip/internal/digest"
)

// table holds the live entries of a value, each in its encoding. Tombstones are kept apart, so
// that they slow down no scan, and so that replicas which drop them at different times have one digest.
type table struct {
	tree   btree.Tree
	digest uint64
}

func hashEntry(key string, entry content) uint64 { return digest.Empty.Text(key).Bytes(entry).Sum() }

// get returns nil if the key is not there.
func (t *table) get(key string) content {
	entry, _ := t.tree.Get(key)
	return entry
}

// replace changes a key's entry from old, as get has just returned it, to f.
func (t *table) replace(old content, f fields) {
	if old != nil {
		t.digest -= hashEntry(f.key, old)
	}
	entry := appendContent(make([]byte, 0, 256), f) // Most need no other memory than the stack.
	t.digest += hashEntry(f.key, entry)
	t.tree.Set(f.key, entry)
}

func (t *table) delete(key string) {
	if old := t.get(key); old != nil {
		t.digest -= hashEntry(key, old)
		t.tree.Delete(key)
	}
}

func (t *table) clone() table { return table{t.tree.Clone(), t.digest} }

// answer takes the function that picks, from an entry, what a reader sees.
func answer[T any](t *table, q Query, visible func(fields) T) (page Page[T]) {
	if !q.IsPrefix {
		if entry := t.get(q.Key); entry != nil && q.Key >= q.From {
			page.Entries = []Entry[T]{{q.Key, visible(entry.fields())}}
		}
		return page
	}
	size := 0
	for lent, entry := range t.tree.From(max(q.Key, q.From)) {
		key := string(lent)
		if !strings.HasPrefix(key, q.Key) {
			break
		}
		if len(page.Entries) == maxPageEntries || size >= maxPageBytes {
			page.Next = key
			break
		}
		page.Entries = append(page.Entries, Entry[T]{key, visible(content(entry).fields())})
		size += entryOverhead + len(key) + len(entry)
	}
	return page
}

// changes yields the keys under a prefix that only one of two tables has, or whose values are not the same.
func changes[T any](older, newer *table, prefix string, visible func(fields) T, same func(a, b T) bool) iter.Seq[Change[T]] {
	return func(yield func(Change[T]) bool) {
		wanted := []byte(prefix)
		for key, pair := range btree.Unshared(&older.tree, &newer.tree, prefix) {
			if !bytes.HasPrefix(key, wanted) {
				return
			}
			if bytes.Equal(pair.Old, pair.New) {
				continue
			}
			change := Change[T]{Key: string(key), Deleted: pair.New == nil}
			if pair.New != nil {
				change.Value = visible(content(pair.New).fields())
			}
			if pair.Old != nil && pair.New != nil && same(visible(content(pair.Old).fields()), change.Value) {
				continue
			}
			if !yield(change) {
				return
			}
		}
	}
}

func equal[T comparable](a, b T) bool { return a == b }
