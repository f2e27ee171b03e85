package sumtree

import (
	"encoding/binary"
	"math/big"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
)

func numbered(n uint64) *entry.Entry {
	return &entry.Entry{Key: entry.Key{Stamp: entry.Stamp(n / 3), Hash: entry.HashOf(binary.BigEndian.AppendUint64(nil, n))}}
}

func TestTreeMatchesASortedList(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var tree Tree
		var list []*entry.Entry
		step := rapid.Uint64Range(1, 1500).Draw(t, "step")
		for i := range rapid.Uint64Range(0, 1800).Draw(t, "entries") {
			e := numbered(i * step % 1499)
			at, there := slices.BinarySearchFunc(list, e, func(a, b *entry.Entry) int { return a.Compare(&b.Key) })
			if tree.Has(e.Key) != there || tree.Insert(e) == there {
				t.Fatalf("entry %d: wrong about whether it was there (%t)", i, there)
			}
			if !there {
				list = slices.Insert(list, at, e)
			}
		}
		skip := rapid.IntRange(0, len(list)).Draw(t, "skip")
		if !slices.Equal(slices.Collect(tree.From(skip)), list[skip:]) {
			t.Fatal("wrong order")
		}
		bound, count, sum := numbered(rapid.Uint64Range(0, 1600).Draw(t, "bound")).Key, 0, new(big.Int)
		for ; count < len(list) && list[count].Compare(&bound) <= 0; count++ {
			sum.Add(sum, new(big.Int).SetBytes(list[count].Hash[:]))
		}
		want := Summary{Count: count}
		sum.Mod(sum, new(big.Int).Lsh(big.NewInt(1), 256)).FillBytes(want.Sum[:])
		if got := tree.Through(bound); got != want {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

// An insertion rewrites only nodes on one path, so the depth bounds its cost.
func TestDepthIsLogarithmic(t *testing.T) {
	var tree Tree
	for i := range uint64(100_000) {
		tree.Insert(&entry.Entry{Key: entry.Key{Stamp: entry.Stamp(i * 7919 % 100_003)}})
	}
	depth := 1
	for n := &tree.root; n.children != nil; n = n.children[0] {
		depth++
	}
	if depth > 5 {
		t.Errorf("depth %d for %d entries", depth, tree.Total().Count)
	}
}

func BenchmarkInsertInTheMiddle(b *testing.B) {
	var tree Tree
	for i := range 1_000_000 {
		tree.Insert(&entry.Entry{Key: entry.Key{Stamp: entry.Stamp(i) << 32}})
	}
	for i := entry.Stamp(1); b.Loop(); i++ {
		tree.Insert(&entry.Entry{Key: entry.Key{Stamp: i*7919%1_000_000<<32 + i}})
	}
}
