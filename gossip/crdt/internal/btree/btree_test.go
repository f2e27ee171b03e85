package btree

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

type version struct {
	tree  Tree
	model map[string]string
}

func (v *version) check(t *testing.T, first string) {
	t.Helper()
	var keys []string
	for lent, value := range v.tree.From(first) {
		key := string(lent)
		if got, found := v.tree.Get(key); !found || string(got) != v.model[key] || string(value) != v.model[key] {
			t.Fatalf("%s: the walk gives %q and Get %q, want %q", key, value, got, v.model[key])
		}
		keys = append(keys, key)
	}
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(v.model)), func(key string) bool { return key < first })
	if !slices.Equal(keys, want) || v.tree.Len() != len(v.model) {
		t.Fatalf("from %q: %d keys of %d, want %d of %d", first, len(keys), v.tree.Len(), len(want), len(v.model))
	}
}

// The tree grows to three levels and shrinks to nothing, twice, while its clones must stay as they were.
func TestAgainstAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	// A few keys and values are larger than a node, and a few are empty.
	padded := func(n int) string {
		if n%97 == 0 {
			return strings.Repeat(fmt.Sprint(n), n%3*nodeBytes/4)
		}
		return strings.Repeat(fmt.Sprint(n), 1+n%20)
	}
	randomKey := func() string { return padded(random.IntN(3000)) }
	live := version{model: map[string]string{}}
	var clones []version
	for phase := range 4 {
		for step := 1; step <= 6000 || (phase%2 == 1 && len(live.model) > 0); step++ {
			key := randomKey()
			if phase%2 == 0 && random.IntN(5) > 0 {
				live.tree.Set(key, []byte(padded(step)))
				live.model[key] = padded(step)
			} else {
				live.tree.Delete(key)
				delete(live.model, key)
			}
			if random.IntN(500) == 0 {
				clones = append(clones, version{live.tree.Clone(), maps.Clone(live.model)})
			}
		}
		live.check(t, "")
	}
	for i, clone := range clones[1:] {
		first := []string{"", randomKey()}[i%2]
		clone.check(t, first)
		patched := maps.Clone(clones[i].model)
		for lent, pair := range Unshared(&clones[i].tree, &clone.tree, first) {
			key := string(lent)
			if old, found := patched[key]; found != (pair.Old != nil) || (found && old != string(pair.Old)) || key < first {
				t.Fatalf("%s had the wrong old value, or came before %q", key, first)
			}
			delete(patched, key)
			if pair.New != nil {
				patched[key] = string(pair.New)
			}
		}
		isBefore := func(key, _ string) bool { return key < first }
		want := maps.Clone(clone.model)
		maps.DeleteFunc(patched, isBefore)
		maps.DeleteFunc(want, isBefore)
		if !maps.Equal(patched, want) {
			t.Fatalf("Unshared left out a difference between clones %d and %d", i, i+1)
		}
	}
}

func TestUnsharedSkipsWhatClonesShare(t *testing.T) {
	var tree Tree
	for i := range 50_000 {
		tree.Set(fmt.Sprint(i), make([]byte, 100))
	}
	old := tree.Clone()
	tree.Set("25000a", nil)
	tree.Delete("777")
	visited := 0
	for range Unshared(&old, &tree, "") {
		visited++
	}
	if visited < 2 || visited > 5*nodeBytes/100 {
		t.Errorf("two writes made it visit %d keys", visited)
	}
}
