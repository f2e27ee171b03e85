package btree

import (
	"bytes"
	"iter"
)

// From yields the keys that are not less than first, in order. The tree must not change meanwhile.
func (t *Tree) From(first string) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for c := t.seek(first); !c.atEnd(); {
			if c.subtree() != nil {
				c.descend()
			} else if !yield(c.take()) {
				return
			}
		}
	}
}

// Pair is what two trees have under one key. A side that lacks the key is nil.
type Pair struct{ Old, New []byte }

// Unshared yields, in order from first, the keys outside the nodes that two trees share. These
// include all keys in which they differ. For clones, its time depends on the writes between them.
func Unshared(older, newer *Tree, first string) iter.Seq2[[]byte, Pair] {
	return func(yield func([]byte, Pair) bool) {
		a, b := older.seek(first), newer.seek(first)
		for !a.atEnd() || !b.atEnd() {
			nodeA, nodeB := a.subtree(), b.subtree()
			switch {
			case nodeA != nil && nodeA == nodeB:
				a.skip()
				b.skip()
			case nodeA != nil && (nodeB == nil || nodeA.height >= nodeB.height):
				a.descend()
			case nodeB != nil:
				b.descend()
			default:
				if !yield(takeLeast(&a, &b)) {
					return
				}
			}
		}
	}
}

// takeLeast takes two cursors that stand at a key or at the end.
func takeLeast(a, b *cursor) (key []byte, pair Pair) {
	inA := !a.atEnd() && (b.atEnd() || bytes.Compare(a.key(), b.key()) <= 0)
	inB := !b.atEnd() && (a.atEnd() || bytes.Compare(b.key(), a.key()) <= 0)
	if inA {
		key, pair.Old = a.key(), a.value()
		a.skip()
	}
	if inB {
		key, pair.New = b.key(), b.value()
		b.skip()
	}
	return key, pair
}

// cursor is a path from the root. It stands before a key or a whole subtree, and is empty at the end.
type cursor []place

type place struct {
	node  *node
	index int
}

func (t *Tree) seek(first string) (c cursor) {
	n := t.root
	if n == nil {
		return nil
	}
	c = make(cursor, 0, n.height+1)
	for !n.isLeaf() {
		i := n.childFor(first)
		c = append(c, place{n, i})
		n = n.children[i]
	}
	i, _ := n.search(0, first)
	c = append(c, place{n, i - 1})
	c.skip() // This also leaves a leaf whose keys are all less.
	return c
}

func (c *cursor) atEnd() bool   { return len(*c) == 0 }
func (c *cursor) top() *place   { return &(*c)[len(*c)-1] }
func (c *cursor) key() []byte   { return c.top().node.key(c.top().index) }
func (c *cursor) value() []byte { return c.top().node.value(c.top().index) }
func (c *cursor) descend()      { *c = append(*c, place{node: c.subtree()}) }

// subtree returns nil at a key, and at the end.
func (c *cursor) subtree() *node {
	if c.atEnd() || c.top().node.isLeaf() {
		return nil
	}
	return c.top().node.children[c.top().index]
}

// skip passes over the key or subtree that the cursor stands before.
func (c *cursor) skip() {
	for !c.atEnd() {
		top := c.top()
		top.index++
		if top.index < top.node.len() {
			return
		}
		*c = (*c)[:len(*c)-1]
	}
}

func (c *cursor) take() (key, value []byte) {
	key, value = c.key(), c.value()
	c.skip()
	return key, value
}
