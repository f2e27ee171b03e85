package penguard

import (
	"cmp"
	"math"
	"slices"
)

// maxRemovals is how many removals a ledger remembers. All guardians must agree
// on it, or their ledgers would never be equal.
const maxRemovals = 128

// item is a guardian, whose key is its name, or a penguin, whose key is its MAC.
type item struct {
	penguin bool
	key     string
	name    string // of a penguin
}

func (it item) valid() bool {
	if !it.penguin {
		return it.key != "" && len(it.key) <= maxForeignName && it.name == ""
	}
	mac, err := parseMAC(it.key)
	return err == nil && mac == it.key && len(it.name) <= maxForeignName
}

func (it item) sameKey(other item) bool { return it.penguin == other.penguin && it.key == other.key }

// slot stands for the key in a removal.
func (it item) slot() uint32 {
	if it.penguin {
		return shortHash(it.key) | 1
	}
	return shortHash(it.key) &^ 1
}

func compareKeys(a, b item) int {
	switch {
	case a.penguin == b.penguin:
		return cmp.Compare(a.key, b.key)
	case a.penguin:
		return 1
	}
	return -1
}

// entry is one addition of an item to a group.
type entry struct {
	item
	id  uint64
	seq int32
	// life is the secret that a guardian drew when it last started out alone. It
	// is zero for a guardian that is known by hearsay only.
	life uint64
	// hearsay marks an entry made up from a plain message.
	hearsay bool
	// contested marks an item that two sides changed without knowing of each other.
	contested bool
}

// removal cancels the entry with the same id, for good.
type removal struct {
	id      uint64
	seq     int32
	slot    uint32
	by      uint32 // the hash of the remover's name
	hearsay bool   // of the entry
}

// cancels goes by sequence number where there is hearsay, because several
// guardians may each have made up an entry for the same thing.
func (r removal) cancels(e *entry, slot uint32) bool {
	return r.id == e.id || (r.slot == slot && r.seq > e.seq && (e.hearsay || (r.hearsay && !e.penguin)))
}

// ledger is a group with enough of its history to merge it with any other: an
// observed-remove set. Merging takes the union of the entries and of the
// removals, so the order of merges does not matter and none undoes a change.
//
// A ledger is never modified once it has been built.
type ledger struct {
	seq      int32
	entries  []entry // by key; the last of a key is the one that counts
	removals []removal
}

func (l *ledger) sort() {
	slices.SortFunc(l.entries, func(a, b entry) int {
		if c := compareKeys(a.item, b.item); c != 0 {
			return c
		}
		return cmp.Or(cmp.Compare(a.seq, b.seq), cmp.Compare(a.id, b.id))
	})
	slices.SortFunc(l.removals, func(a, b removal) int {
		return cmp.Or(cmp.Compare(a.seq, b.seq), cmp.Compare(a.id, b.id), cmp.Compare(a.by, b.by))
	})
}

// with returns the ledger with more entries and removals, under the number seq.
func (l *ledger) with(seq int32, entries []entry, removals []removal) *ledger {
	next := &ledger{seq: seq, entries: slices.Concat(l.entries, entries), removals: slices.Concat(l.removals, removals)}
	next.sort()
	next.removals = slices.Compact(next.removals)
	live := next.entries[:0]
	for _, e := range next.entries {
		switch last := len(live) - 1; {
		case last >= 0 && live[last].id == e.id:
			live[last].contested = live[last].contested || e.contested
		case !next.cancelled(&e):
			live = append(live, e)
		}
	}
	for i := 1; i < len(live); i++ {
		if live[i].sameKey(live[i-1].item) && live[i].name != live[i-1].name {
			live[i].contested = true
		}
	}
	next.entries = live
	next.removals = next.removals[max(0, len(next.removals)-maxRemovals):]
	return next
}

func (l *ledger) cancelled(e *entry) bool {
	slot := e.slot()
	return slices.ContainsFunc(l.removals, func(r removal) bool { return r.cancels(e, slot) })
}

func (l *ledger) hasRemoval(id uint64) bool {
	return slices.ContainsFunc(l.removals, func(r removal) bool { return r.id == id })
}

// find returns the entries with the key of it.
func (l *ledger) find(it item) []entry {
	from, _ := slices.BinarySearchFunc(l.entries, it, func(e entry, it item) int { return compareKeys(e.item, it) })
	to := from
	for to < len(l.entries) && l.entries[to].sameKey(it) {
		to++
	}
	return l.entries[from:to]
}

func (l *ledger) lists(guardian string) bool { return len(l.find(item{key: guardian})) > 0 }

func (l *ledger) listsLife(guardian string, life uint64) bool {
	return slices.ContainsFunc(l.find(item{key: guardian}), func(e entry) bool { return e.life == life })
}

// lifeOf returns the latest life that is listed for a guardian, or zero.
func (l *ledger) lifeOf(guardian string) uint64 {
	for _, e := range slices.Backward(l.find(item{key: guardian})) {
		if e.life != 0 {
			return e.life
		}
	}
	return 0
}

// items returns the group as its users see it: guardians, then penguins, by key.
func (l *ledger) items() []item {
	items := make([]item, 0, len(l.entries))
	for i, e := range l.entries {
		if i+1 == len(l.entries) || !e.sameKey(l.entries[i+1].item) {
			items = append(items, e.item)
		}
	}
	return items
}

// others returns the names of the guardians except self.
func (l *ledger) others(self string) (names []string) {
	for _, it := range l.items() {
		if !it.penguin && it.key != self {
			names = append(names, it.key)
		}
	}
	return names
}

// removalsOf returns what is remembered about the key of it, oldest first.
func (l *ledger) removalsOf(it item) (found []removal) {
	slot := it.slot()
	for _, r := range l.removals {
		if r.slot == slot {
			found = append(found, r)
		}
	}
	return found
}

func removalsFor(entries []entry, seq int32, by string) (removals []removal) {
	for _, e := range entries {
		removals = append(removals, removal{id: e.id, seq: seq, slot: e.slot(), by: shortHash(by), hearsay: e.hearsay})
	}
	return removals
}

// merge joins two versions of one group.
func (l *ledger) merge(other *ledger) *ledger {
	merged := l.with(max(l.seq, other.seq), other.entries, other.removals)
	for i := range merged.entries {
		e := &merged.entries[i]
		e.contested = e.contested || overrules(l, other, e) || overrules(other, l, e)
	}
	merged.outrank(l.seq, l.items(), other.seq, other.items())
	return merged
}

// overrules reports whether e came from the adder, which knew nothing of a
// removal of the same key by the remover.
func overrules(adder, remover *ledger, e *entry) bool {
	if slices.ContainsFunc(remover.find(e.item), func(known entry) bool { return known.id == e.id }) {
		return false
	}
	known := adder.removalsOf(e.item)
	return slices.ContainsFunc(remover.removalsOf(e.item), func(r removal) bool {
		return !slices.ContainsFunc(known, func(k removal) bool { return k.id == r.id && k.by == r.by })
	})
}

// outrank finishes a merge: its number must be above that of each side from
// which it differs. Otherwise a guardian that goes by numbers alone, as the
// published app does, would never adopt it.
func (l *ledger) outrank(seqA int32, a []item, seqB int32, b []item) {
	items := l.items()
	if (seqA == l.seq && !slices.Equal(a, items)) || (seqB == l.seq && !slices.Equal(b, items)) {
		l.seq = after(l.seq)
	}
}

// after stops at the largest number that the wire format holds.
func after(seq int32) int32 { return min(seq, math.MaxInt32-1) + 1 }

func (l *ledger) digest() uint64 { return max(hash(appendLedger(nil, 1, l)), 1) }
