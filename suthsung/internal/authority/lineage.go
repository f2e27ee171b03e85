package authority

import (
	"sort"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
)

// lineage is one user's acts, or its posts. Each names its device's previous one,
// so they form a tree, and a revocation can say with a few hashes which of them it
// had seen: it keeps those that it names and all before them. The others are void,
// however they are stamped.
//
// A set for each revocation would take the product of their numbers. Instead the
// tree is numbered depth first, and a revocation counts 1 at each entry that it
// names and -1 where two of its lines meet. The sum over an entry and all that
// follow it is then the number of revocations that keep it.
type lineage struct {
	entries []*entry.Entry
	keepers []keeper
	// prev is filled in once there is a keeper, since that decodes every entry.
	prev map[entry.Hash]entry.Hash

	// nodes are the entries that some revocation keeps, also those yet to arrive.
	nodes map[entry.Hash]*node
	marks map[*act][]mark
	// sums is a Fenwick tree of the marks of the revocations that are counted.
	sums  []int32
	stale bool
}

type keeper struct {
	*act
	last []entry.Hash
}

type node struct {
	// It has the number first, and those that follow it the numbers up to last.
	first, last int
	next        []*node
	namedBy     []*act
}

type mark struct {
	at    int
	value int32
}

// add reports whether a revocation keeps e, and so perhaps more than it did.
func (l *lineage) add(e *entry.Entry) (kept bool) {
	if l.entries = append(l.entries, e); l.prev != nil {
		l.prev[e.Hash] = e.Body().Prev
	}
	kept = l.nodes[e.Hash] != nil
	l.stale = l.stale || kept
	return kept
}

// name notes the last entries that a revocation had seen.
func (l *lineage) name(revocation *act, last []entry.Hash) {
	if len(last) == 0 {
		return
	}
	if l.prev == nil {
		l.prev = make(map[entry.Hash]entry.Hash, len(l.entries))
		for _, e := range l.entries {
			l.prev[e.Hash] = e.Body().Prev
		}
	}
	l.keepers, l.stale = append(l.keepers, keeper{revocation, last}), true
}

// reset counts no revocation, and returns the steps that it took.
func (l *lineage) reset() (steps int) {
	if !l.stale {
		clear(l.sums)
		return len(l.sums) / 64
	}
	root := new(node)
	l.nodes, l.marks, l.stale = map[entry.Hash]*node{{}: root}, make(map[*act][]mark), false
	for _, k := range l.keepers {
		for _, hash := range k.last {
			n := l.reach(hash)
			n.namedBy, steps = append(n.namedBy, k.act), steps+1
		}
	}
	l.number(root)
	l.sums = make([]int32, len(l.nodes))
	return steps + len(l.nodes)
}

// reach adds an entry and those before it to the tree. The line of one that has
// not arrived begins there.
func (l *lineage) reach(hash entry.Hash) *node {
	for at, after := hash, (*node)(nil); ; at = l.prev[at] {
		n, known := l.nodes[at]
		if !known {
			n = new(node)
			l.nodes[at] = n
		}
		if after != nil {
			n.next = append(n.next, after)
		}
		if after = n; known {
			return l.nodes[hash]
		}
	}
}

func (l *lineage) number(root *node) {
	for path, count := []*node{root}, 0; len(path) > 0; {
		top := path[len(path)-1]
		if len(top.next) == 0 {
			top.last, top.next, path = count, nil, path[:len(path)-1]
			continue
		}
		count++
		n := top.next[0]
		n.first, top.next, path = count, top.next[1:], append(path, n)
		for _, r := range n.namedBy {
			marks := l.marks[r]
			if len(marks) > 0 {
				// Its line meets the one before at the last node of the path that came earlier.
				before := marks[len(marks)-1].at
				fork := sort.Search(len(path), func(i int) bool { return path[i].first > before }) - 1
				marks = append(marks, mark{path[fork].first, -1})
			}
			l.marks[r] = append(marks, mark{count, 1})
		}
	}
}

// count includes a revocation in what keptBy says, and returns the steps that it took.
func (l *lineage) count(revocation *act) (steps int) {
	for _, m := range l.marks[revocation] {
		for i := m.at; i > 0 && i < len(l.sums); i += i & -i {
			l.sums[i] += m.value
		}
	}
	return len(l.marks[revocation])
}

// keptBy returns how many of the counted revocations keep an entry.
func (l *lineage) keptBy(hash entry.Hash) int {
	n := l.nodes[hash]
	if n == nil {
		return 0
	}
	return int(l.sumThrough(n.last) - l.sumThrough(n.first-1))
}

func (l *lineage) sumThrough(i int) (sum int32) {
	for ; i > 0; i -= i & -i {
		sum += l.sums[i]
	}
	return sum
}

// last returns the wanted entries that no other wanted one follows: at most limit,
// the latest to arrive first.
func (l *lineage) last(limit int, wanted func(*entry.Entry) bool) (last []entry.Hash) {
	followed := make(map[entry.Hash]bool, len(l.entries))
	for _, e := range l.entries {
		if wanted(e) {
			followed[e.Body().Prev] = true
		}
	}
	for i := len(l.entries) - 1; i >= 0 && len(last) < limit; i-- {
		if e := l.entries[i]; wanted(e) && !followed[e.Hash] {
			last = append(last, e.Hash)
		}
	}
	return last
}
