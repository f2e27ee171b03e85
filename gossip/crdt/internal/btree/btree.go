// Package btree is a sorted map from strings to bytes that can be copied in constant time. It
// is a B+ tree whose copies share their nodes until one of them writes (copy-on-write).
//
// A node keeps its keys and values in one buffer. So the garbage collector has a few objects
// to visit for each node, and none for each key, which keeps its pauses short. The keys and
// values that a tree returns are lent until it next changes.
package btree

import "slices"

// nodeBytes is the size above which a node splits. The first write after a Clone copies a
// node of up to this size at each level.
const nodeBytes = 3600

// Tree is empty when it is zero. Copy it only with Clone.
type Tree struct {
	root *node
	// owner marks the nodes that this tree shares with no other, and so may change in place.
	owner *owner
	len   int
}

// owner has a size, so that each has an address of its own.
type owner struct{ _ byte }

// node is never empty. A leaf has a value for each key. Any other node has a child for each
// key, and that key divides the child from the one before it. Its first key means nothing.
type node struct {
	list
	owner    *owner
	height   int
	children []*node
}

func (n *node) isLeaf() bool { return n.height == 0 }

// childFor returns the place of the child in which key belongs.
func (n *node) childFor(key string) int {
	i, found := n.search(1, key)
	if found {
		return i
	}
	return i - 1
}

// fewest is how many entries a split leaves on each side, however large they are.
func (n *node) fewest() int { return min(n.height+1, 2) }

func (n *node) mustSplit() bool { return len(n.data) > nodeBytes && n.len() >= 2*n.fewest() }

// Len returns the number of keys.
func (t *Tree) Len() int { return t.len }

// Clone returns a copy. Another goroutine may use it while t changes.
func (t *Tree) Clone() Tree {
	t.owner = nil
	return *t
}

// Get returns the value of a key.
func (t *Tree) Get(key string) (value []byte, found bool) {
	n := t.root
	if n == nil {
		return nil, false
	}
	for !n.isLeaf() {
		n = n.children[n.childFor(key)]
	}
	i, found := n.search(0, key)
	if found {
		value = n.value(i)
	}
	return value, found
}

// own returns n if the tree may change it, and otherwise a copy that it may change.
func (t *Tree) own(n *node) *node {
	if n.owner == t.owner {
		return n
	}
	return t.copyOf(n, 0, n.len())
}

func (t *Tree) copyOf(n *node, from, to int) *node {
	if t.owner == nil {
		t.owner = new(owner)
	}
	part := &node{owner: t.owner, height: n.height}
	part.extend(&n.list, from, to)
	if !n.isLeaf() {
		part.children = slices.Clone(n.children[from:to])
	}
	return part
}

// Set gives a key a copy of value, which must not be lent by this tree.
func (t *Tree) Set(key string, value []byte) {
	if t.root == nil {
		t.root = t.copyOf(&node{}, 0, 0)
	}
	t.root = t.own(t.root)
	t.set(t.root, key, value)
	if t.root.mustSplit() {
		t.root = &node{owner: t.owner, height: t.root.height + 1, children: []*node{t.root}}
		t.root.insert(0, "", nil)
		t.split(t.root, 0)
	}
}

// set may leave n too large.
func (t *Tree) set(n *node, key string, value []byte) {
	if !n.isLeaf() {
		i := n.childFor(key)
		n.children[i] = t.own(n.children[i])
		t.set(n.children[i], key, value)
		if n.children[i].mustSplit() {
			t.split(n, i)
		}
		return
	}
	if i, found := n.search(0, key); found {
		n.overwrite(i, key, value)
	} else {
		n.insert(i, key, value)
		t.len++
	}
}

// split copies both halves of a child, so that neither keeps the spare room of the whole.
func (t *Tree) split(parent *node, i int) {
	full := parent.children[i]
	half, _ := slices.BinarySearch(full.starts, uint32(len(full.data)/2))
	half = min(max(half, full.fewest()), full.len()-full.fewest())
	parent.children[i] = t.copyOf(full, 0, half)
	parent.children = slices.Insert(parent.children, i+1, t.copyOf(full, half, full.len()))
	parent.insert(i+1, string(full.key(half)), nil)
}

// Delete removes a key, if it is there.
func (t *Tree) Delete(key string) {
	if _, found := t.Get(key); !found {
		return
	}
	t.len--
	t.root = t.own(t.root)
	t.remove(t.root, key)
	for len(t.root.children) == 1 {
		t.root = t.root.children[0]
	}
	if t.len == 0 {
		t.root = nil
	}
}

// remove takes a key that is there. It may leave n empty.
func (t *Tree) remove(n *node, key string) {
	if n.isLeaf() {
		i, _ := n.search(0, key)
		n.delete(i)
		return
	}
	i := n.childFor(key)
	n.children[i] = t.own(n.children[i])
	t.remove(n.children[i], key)
	switch {
	case n.children[i].len() == 0:
		n.dropChild(i)
	case n.canMerge(i):
		t.merge(n, i)
	case n.canMerge(i - 1):
		t.merge(n, i-1)
	}
}

func (n *node) dropChild(i int) {
	n.delete(i)
	n.children = slices.Delete(n.children, i, i+1)
}

// canMerge asks for room to spare, so that a merge is not undone by the next Set.
func (n *node) canMerge(i int) bool {
	return i >= 0 && i+1 < len(n.children) && len(n.children[i].data)+len(n.children[i+1].data) <= nodeBytes*3/4
}

// merge moves all of child i+1 into child i.
func (t *Tree) merge(parent *node, i int) {
	left, right := t.own(parent.children[i]), parent.children[i+1]
	seam := left.len()
	left.extend(&right.list, 0, right.len())
	left.children = append(left.children, right.children...)
	if !left.isLeaf() {
		left.overwrite(seam, string(parent.key(i+1)), nil)
	}
	parent.children[i] = left
	parent.dropChild(i + 1)
}
