package crdt

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/gossip/gossipsim"
	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

var (
	sampleQueries  = []Query{{Key: "a"}, {Key: "a", IsPrefix: true}, {IsPrefix: true, From: "ab"}}
	mapUpdates     = []MapUpdate{{"a", "1", false}, {"a", "2", false}, {"a", "", true}, {"ab", "", false}, {"ab", "", true}, {"b", "\xff", false}}
	counterUpdates = []CounterUpdate{{"a", 1}, {"a", -1}, {"ab", math.MaxInt64}, {"ab", 2}, {"b", -7}}
	setUpdates     = []SetUpdate{
		{Key: "a"}, {Key: "a", Seen: []gossip.Order{at(1)}}, {Key: "a", Remove: true, Seen: []gossip.Order{at(1), at(2)}},
		{Key: "ab"}, {Key: "ab", Remove: true, Seen: []gossip.Order{at(2)}},
	}
)

func at(clock uint64) gossip.Order { return gossip.Order{Clock: clock} }

// setWithFewTags gives each addition one of three tags, since a sample removal cannot name an
// Order that is yet to be drawn. Such tags say nothing of time, so no tombstone may go.
func setWithFewTags() gossip.Type[*Set, SetUpdate, Query, Page[[]gossip.Order]] {
	typ := SetType()
	typ.Apply = func(s *Set, u SetUpdate, order gossip.Order) *Set { return s.apply(u, at(1+uint64(order.ID[0])%3)) }
	typ.Collect = nil
	return typ
}

func testConvergence[V, U, A any](t *testing.T, name string, typ gossip.Type[V, U, Query, A], updates []U) {
	t.Run(name, func(t *testing.T) {
		must.Do(t, gossip.CheckConvergence(typ, updates, sampleQueries, rand.NewChaCha8([32]byte{})))
		simtest.Seeds(t, gossipsim.TypeScenario(typ, updates, sampleQueries), 15)
	})
}

func TestConvergence(t *testing.T) {
	testConvergence(t, "map", MapType(), mapUpdates)
	testConvergence(t, "set", SetType(), setUpdates)
	testConvergence(t, "set with few tags", setWithFewTags(), setUpdates)
	testConvergence(t, "counter", CounterType(), counterUpdates)
}

// after applies updates in their sequence.
func after[V, U, A any](typ gossip.Type[V, U, Query, A], updates ...U) V {
	value := typ.New()
	for i, update := range updates {
		value = typ.Apply(value, update, at(uint64(i+1)))
	}
	return value
}

func TestTombstonesGoInBoundedSteps(t *testing.T) {
	const count = 2*maxCollected + 10
	m, s := new(Map), new(Set)
	for i := range uint64(count) {
		m.apply(MapUpdate{Key: fmt.Sprint(i), Delete: true}, at(i))
		s.apply(SetUpdate{Key: fmt.Sprint(i), Remove: true, Seen: []gossip.Order{at(i)}}, at(i+1))
	}
	for _, want := range []int{count - maxCollected, 10, 1} {
		_, moreInMap := m.collect(at(count - 1))
		_, moreInSet := s.collect(at(count - 1))
		if got := []int{m.deleted.Len(), m.tombstones.names.Len(), s.removed.names.Len()}; !slices.Equal(got, []int{want, want, want}) {
			t.Errorf("%v tombstones are left, want %d", got, want)
		}
		if moreInMap != (want > 1) || moreInSet != (want > 1) {
			t.Errorf("with %d left, more is %v and %v", want, moreInMap, moreInSet)
		}
	}
}

func TestPagesAreBoundedAndLeaveNothingOut(t *testing.T) {
	for _, size := range []int{1, 5000, maxPageBytes + 1} {
		m, count := new(Map), min(2500, 1<<20/size)
		var want, got []string
		for i := range count {
			want = append(want, fmt.Sprintf("k%04d", i))
			m.apply(MapUpdate{Key: want[i], Value: strings.Repeat("v", size)}, at(1))
		}
		m.apply(MapUpdate{Key: "j"}, at(1))
		m.apply(MapUpdate{Key: "l"}, at(1))
		for q, more := (Query{Key: "k", IsPrefix: true}), true; more; more = q.From != "" {
			page := MapType().Query(m, q)
			if n := len(page.Entries); n == 0 || n > maxPageEntries || (n-1)*size >= maxPageBytes {
				t.Fatalf("a page has %d values of %d bytes", n, size)
			}
			for _, entry := range page.Entries {
				got = append(got, entry.Key)
			}
			q.From = page.Next
		}
		if !slices.Equal(got, want) {
			t.Errorf("values of %d bytes: got %d keys, want %d", size, len(got), len(want))
		}
	}
}

func TestChangesSince(t *testing.T) {
	m := after(MapType(), MapUpdate{Key: "a1", Value: "same"}, MapUpdate{Key: "a2", Value: "old"}, MapUpdate{Key: "a3"})
	old := m.Freeze()
	for _, u := range []MapUpdate{{"", "x", false}, {"a1", "same", false}, {"a2", "new", false}, {"a3", "", true}, {"a4", "", false}, {"b", "", false}} {
		m.apply(u, at(9))
	}
	want := []Change[string]{{Key: "a2", Value: "new"}, {Key: "a3", Deleted: true}, {Key: "a4"}}
	for _, m := range []*Map{m, must.Get(decodeMap(must.Get(MapType().Values.Append(nil, m))))} {
		if diff := cmp.Diff(want, slices.Collect(m.ChangesSince(old, "a"))); diff != "" {
			t.Error(diff)
		}
	}
}

func TestDifferentValuesHaveDifferentDigests(t *testing.T) {
	digests := []uint64{0}
	for _, updates := range [][]MapUpdate{
		{{Key: "a", Value: "bc"}}, {{Key: "ab", Value: "c"}}, {{}}, {{}, {}},
		{{Key: "a", Value: "1"}, {Key: "b", Value: "2"}}, {{Key: "a", Value: "2"}, {Key: "b", Value: "1"}},
	} {
		digests = append(digests, after(MapType(), updates...).live.digest)
	}
	for _, updates := range [][]SetUpdate{{{Key: "a"}}, {{Key: "b"}}, {{Key: "a"}, {Key: "a"}}} {
		digests = append(digests, after(SetType(), updates...).live.digest)
	}
	for _, updates := range [][]CounterUpdate{{{"a", 1}, {"b", 2}}, {{"a", 2}, {"b", 1}}, {{"a", 3}}} {
		digests = append(digests, after(CounterType(), updates...).live.digest)
	}
	if len(slices.Compact(slices.Sorted(slices.Values(digests)))) != len(digests) {
		t.Errorf("two of these are equal: %x", digests)
	}
}
