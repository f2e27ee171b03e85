package gossip_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/boltstore"
)

func TestAThousandReplacementsGrowNothing(t *testing.T) {
	for name, replace := range map[string]func(n *network, members []*node, i int){
		"join and retire": func(n *network, members []*node, i int) {
			old, heir := members[i%3], members[(i+1)%3]
			members[i%3] = n.start(transport.Addr(fmt.Sprint(1003+i)), through(transport.Addr(fmt.Sprint(1001+i))), nil)
			n.run(time.Second)
			must.Do(n.t, heir.Retire(n.now, old.id()))
			n.run(time.Second)
			delete(n.nodes, transport.Addr(fmt.Sprint(1000+i)))
		},
		"an empty store in a fixed list": func(n *network, members []*node, i int) {
			members[i%3] = n.start(transport.Addr(fmt.Sprint(1000+i%3)), listed(i%3, "1000", "1001", "1002"), nil)
			n.run(2 * time.Second)
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t)
			var members []*node
			for i := range 3 {
				members = append(members, n.start(transport.Addr(fmt.Sprint(1000+i)), listed(i, "1000", "1001", "1002"), nil))
			}
			// The writer never reads, and neither client is ever told of a new replica.
			writer, reader := n.connect("writer", "1000", "1001"), n.connect("reader", "1001")
			n.write(writer, "first")
			oldToken := writer.client.Token()
			var tokens, messages [2]int
			for i := range 1000 {
				if i == 100 {
					messages[0], n.largest = n.largest, 0
				}
				replace(n, members, i)
				n.write(members[i%3], "local")
				n.write(writer, "remote")
				must.Get(n.read(reader))
				late := min(i/100, 1)
				tokens[late] = max(tokens[late], len(writer.client.Token()), len(reader.client.Token()))
			}
			messages[1] = n.largest
			t.Logf("largest token %v and message %v, in the first 100 replacements and in the rest", tokens, messages)
			// Counters and clocks take a byte more as they grow.
			if tokens[1] > tokens[0]+16 || messages[1] > messages[0]+32 {
				t.Errorf("tokens have grown from %d to %d bytes, and messages from %d to %d", tokens[0], tokens[1], messages[0], messages[1])
			}
			n.run(time.Minute)
			n.expect(2001, members...)
			must.Do(t, reader.client.Import(oldToken))
			if count, err := n.read(reader); count != 2001 || err != nil {
				t.Errorf("with the first token: %d, %v", count, err)
			}
		})
	}
}

// The token names only the fold, which must hold up the query as the folded origin would have.
func TestFoldedWritesStillHoldUpAQuery(t *testing.T) {
	n := newNetwork(t)
	all := n.found("a", "b")
	c := n.connect("client", "b", "a")
	n.write(c, "x")
	must.Do(t, all[0].Retire(n.now, all[1].id()))
	n.run(5 * time.Second)
	must.Get(n.read(c))

	n.filter = func(_ transport.Addr, m gossip.Message) bool { return m.Kind() != gossip.MessageSnapshot }
	joiner := n.start("j", through("a"), nil)
	for len(eventsOf[gossip.Joined](joiner)) == 0 {
		n.run(0)
	}
	n.filter = nil
	other := n.connect("other", "j")
	joiner.side, other.side = 1, 1
	must.Do(t, other.client.Import(c.client.Token()))
	if count, err := n.read(other); !errors.Is(err, gossip.ErrTimeout) {
		t.Fatalf("an empty replica answered %d, %v", count, err)
	}
	joiner.side, other.side = 0, 0
	if count, err := n.read(other); count != 1 || err != nil {
		t.Fatalf("got %d, %v", count, err)
	}
}

func TestLiveReplicaHandsOver(t *testing.T) {
	n := newNetwork(t)
	lazy := gossip.ReplicaConfig{Lazy: true, Interval: time.Hour}
	a := n.start("a", lazy, nil)
	lazy.Join = []transport.Addr{"a"}
	b := n.start("b", lazy, nil)
	n.run(2 * time.Second)
	n.write(b, "only here")
	must.Do(t, a.Retire(n.now, b.id()))
	n.run(time.Second)
	n.expect(1, a)
	if _, err := b.Update(n.now, nil); !errors.Is(err, gossip.ErrRetired) || !slices.Equal(eventsOf[gossip.Retired](b), []gossip.Retired{{}}) {
		t.Errorf("got %v after %v", err, b.events)
	}
	if err := a.Retire(n.now, a.id()); err == nil || !strings.Contains(err.Error(), "last") {
		t.Errorf("retiring the last: %v", err)
	}
}

func TestClientOutlastsTheOnlyReplicaThatItWasGiven(t *testing.T) {
	n := newNetwork(t)
	a, b, c := n.start("a", listed(0, "a", "b", "c"), nil), n.start("b", listed(1, "a", "b", "c"), nil), n.start("c", listed(2, "a", "b", "c"), nil)
	operator, idle := n.connect("operator", "a"), n.connect("idle", "a")
	n.write(idle, "x")
	n.run(time.Second)
	must.Get(operator.client.Retire(n.now, a.id()))
	n.run(time.Second)
	n.write(idle, "y")
	n.run(3 * time.Second)
	delete(n.nodes, "a")
	n.write(operator, "z")

	// A replica of the list needs only its store from then on.
	b = n.start("b", through(), b.store)
	n.run(10 * time.Second)
	n.expect(3, b, c)
}

func TestReplicaThatReturnsLateReportsItsWrites(t *testing.T) {
	n := newNetwork(t)
	all := n.found("a", "b", "c")
	n.write(all[2], "shared")
	all[2].side = 1
	n.write(all[2], "one", "two")
	n.write(all[0], "other")
	delete(n.nodes, "c")
	must.Do(t, all[0].Retire(n.now, all[2].id()))
	n.run(time.Minute)
	n.expect(2, all[0], all[1])

	store := all[2].store
	for range 2 {
		c := n.start("elsewhere", through(), store)
		n.run(time.Second)
		got := fmt.Sprintf("%v %s", eventsOf[gossip.Retired](c), must.Get(c.Unshared()))
		if got != "[{2}] [one two]" || !c.noted("unshared_updates", "") {
			t.Fatalf("got %s", got)
		}
		store = c.store
	}
	n.expect(2, all[0], all[1])
}

func TestChangesOnBothSidesOfAPartitionConverge(t *testing.T) {
	n := newNetwork(t)
	all := n.found("a", "b", "c", "d")
	all[2].side, all[3].side = 1, 1
	e, f := n.start("e", through("a"), nil), n.start("f", through("c"), nil)
	f.side = 1
	n.run(time.Second)
	n.write(all[1], "left")
	n.write(all[3], "right")
	must.Do(t, all[0].Retire(n.now, all[1].id()))
	must.Do(t, all[2].Retire(n.now, all[3].id()))
	n.run(10 * time.Second)
	all[2].side, all[3].side, f.side = 0, 0, 0
	n.run(time.Minute)
	n.expect(2, all[0], all[2], e, f)
}

func TestJoinerReplacesTheLostReplicaAtItsAddress(t *testing.T) {
	n := newNetwork(t)
	all := n.found("a", "b")
	n.write(all[1], "x")
	b := n.start("b", through("a"), nil)
	n.run(10 * time.Second)
	n.expect(1, all[0], b)
}

func TestJoinerAtTheOldAddressOfAMovedReplicaRetiresNobody(t *testing.T) {
	n := newNetwork(t)
	all := n.found("a", "b")
	joiner := n.start("b", through("a"), nil)
	n.run(time.Second)
	moved := n.start("b2", through(), all[1].store)
	n.run(time.Minute)
	n.expect(0, all[0], moved, joiner)
}

func TestRestartedReplicaTriesJoinAtOnce(t *testing.T) {
	n := newNetwork(t)
	all := n.found("a", "b")
	clear(n.nodes)
	n.start("a2", through(), all[0].store)
	b := n.start("b2", through("a2"), all[1].store)
	n.run(100 * time.Millisecond)
	if b.Status().Peers != 1 {
		t.Errorf("it has %+v", b.Status())
	}
}

func TestTwoListedReplicasThatWereNeverHeardCanBeRetired(t *testing.T) {
	n := newNetwork(t)
	a := n.start("a", trio(0), nil)
	n.run(2 * time.Second)
	b, c := a.Members()[1].ID, a.Members()[2].ID
	if err := a.Retire(n.now, b); !errors.Is(err, gossip.ErrOutdated) || !strings.Contains(err.Error(), "replica c has not answered") {
		t.Fatalf("got %v", err)
	}
	must.Do(t, errors.Join(a.Retire(n.now, c), a.Retire(n.now, b)))
	n.run(10 * time.Second)
	n.expect(0, a)
}

func TestReplicaThatReturnsAfterAllItKnewAreGoneIsTold(t *testing.T) {
	n := newNetwork(t)
	all := n.found("a", "b")
	all[1].side = 1
	n.write(all[1], "x")
	must.Do(t, all[0].Retire(n.now, all[1].id()))
	n.run(5 * time.Second)
	heir := n.start("c", through("a"), nil)
	n.run(time.Second)
	must.Do(t, heir.Retire(n.now, all[0].id()))
	n.run(5 * time.Second)
	delete(n.nodes, "a")
	all[1].side = 0
	n.run(time.Minute)
	n.expect(0, heir)
	expectUnshared(t, all[1], "x")
}

func TestOneStaysWhenAllLeaveAtOnce(t *testing.T) {
	n := newNetwork(t)
	for round := range 60 { // The ids, and so the order of events, differ in each.
		clear(n.nodes)
		all := n.found([]transport.Addr{"a", "b", "c", "d"}[:2+round%3]...)
		for i, r := range all {
			n.write(r, "x")
			_ = r.Retire(n.now, all[(i+round/3%2)%len(all)].id()) // It may know that it is leaving, or the last.
		}
		n.run(10 * time.Second)
		left := slices.DeleteFunc(slices.Clone(all), func(r *node) bool { return r.IsRetired() })
		if len(left) == 0 || slices.ContainsFunc(left[0].Members(), func(m gossip.Member) bool { return m.Leaving }) {
			t.Fatalf("round %d: %d are left", round, len(left))
		}
		n.expect(len(all), left...)
	}
}

func TestChangeIsRefusedByNameUntilAllCanFollow(t *testing.T) {
	n := newNetwork(t)
	a, b := n.start("a", listed(0, "a", "old"), nil), n.start("old", listed(1, "a", "old"), nil)
	b.released = true
	joiner := n.start("j", through("a"), nil)
	n.run(time.Second)
	for _, err := range []error{a.Retire(n.now, b.id()), eventsOf[gossip.Joined](joiner)[0].Err} {
		if !errors.Is(err, gossip.ErrOutdated) || !strings.Contains(err.Error(), "upgrade replica old") {
			t.Errorf("got %v", err)
		}
	}
	b = n.start("old", listed(1, "a", "old"), b.store)
	n.run(10 * time.Second)
	n.expect(0, a, b, joiner)

	n.start("old", listed(1, "a", "old"), nil).released = true
	n.run(time.Minute)
	if !a.noted("peer_outdated", "old") || a.Status().Peers != 1 {
		t.Errorf("a replica that went back is not shut out: %+v", a.Status())
	}
}

func TestMovedReplicaIsFollowed(t *testing.T) {
	n := newNetwork(t)
	named := func(index int, addrs ...transport.Addr) gossip.ReplicaConfig {
		return gossip.ReplicaConfig{Replicas: addrs, Index: index, Names: []string{"zero", "one"}}
	}
	a, b := n.start("a", named(0, "a", "b"), nil), n.start("b", named(1, "a", "b"), nil)
	n.run(time.Second)
	delete(n.nodes, "b")
	b = n.start("b2", named(1, "a", "b2"), b.store)
	n.write(a, "x")
	n.write(b, "y")
	n.run(2 * time.Second)
	n.expect(2, a, b)
	if !a.noted("peer_moved", "b2") {
		t.Errorf("the notes are %v", a.notes)
	}

	// Both move, and neither name resolves at first.
	clear(n.nodes)
	a, b = n.start("a3", named(0, "a3", ""), a.store), n.start("b3", named(1, "", "b3"), b.store)
	n.write(a, "z")
	n.run(2 * time.Second)
	if got := a.Lookups(); !slices.Equal(got, []string{"one"}) {
		t.Fatalf("it looks for %v", got)
	}
	a.Locate("one", "b3")
	n.run(3 * time.Second)
	n.expect(3, a, b)
}

func TestLoopbackAddressIsNotHandedOn(t *testing.T) {
	n := newNetwork(t)
	a, b := n.start("10.0.0.1:1", through(), nil), n.start("127.0.0.1:2", through("10.0.0.1:1"), nil)
	n.run(time.Second)
	c := n.connect("10.0.0.9:9", "10.0.0.1:1")
	must.Get(c.client.Members(n.now))
	n.run(time.Second)
	var got []string
	for _, m := range eventsOf[gossip.Listed](c)[0].Members {
		got = append(got, m.String())
	}
	if slices.Sort(got); !slices.Equal(got, []string{"10.0.0.1:1", "10.0.0.1:2"}) {
		t.Errorf("a client on another computer is told %v", got)
	}
	n.expect(0, a, b)
}

func TestRestoredStoreTakesANewOrigin(t *testing.T) {
	plain := func(r *node) *transport.MemStore { return copyOf(r.store) }
	backup := func(r *node) *transport.MemStore {
		store := new(transport.MemStore)
		must.Do(t, store.Commit(must.Get(r.Backup()())))
		return store
	}
	for name, test := range map[string]struct {
		a, b gossip.ReplicaConfig
		save func(*node) *transport.MemStore
	}{
		"a backup of a fixed list":     {listed(0, "a", "b"), listed(1, "a", "b"), backup},
		"a plain copy of a fixed list": {listed(0, "a", "b"), listed(1, "a", "b"), plain},
		"a backup of a joiner":         {through(), through("a"), backup},
		"a plain copy of a joiner":     {through(), through("a"), plain},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t)
			a, b := n.start("a", test.a, nil), n.start("b", test.b, nil)
			n.run(time.Second)
			n.write(b, "before")
			saved := test.save(b)
			n.write(b, "after")
			n.run(time.Second)

			// It takes more writes than it has forgotten, before it hears of anyone.
			b = n.start("b", test.b, saved)
			b.side = 1
			n.write(b, "one", "two", "three")
			b.side = 0
			n.run(5 * time.Second)
			b = n.start("b", test.b, b.store)
			n.write(b, "four")
			n.run(time.Minute)
			n.expect(6, a, b)
		})
	}
}

func TestCopiedStoreBecomesANewMember(t *testing.T) {
	n := newNetwork(t)
	all := n.found("a", "b")
	twin := n.start("c", through(), all[1].store)
	n.write(twin, "x")
	n.write(all[1], "y")
	n.run(time.Minute)
	n.expect(2, all[0], all[1], twin)
}

func loadPinned(t *testing.T, name string) *transport.MemStore {
	path := filepath.Join(t.TempDir(), "replica.db")
	must.Do(t, os.WriteFile(path, must.Get(os.ReadFile(filepath.Join("testdata", name))), 0o600))
	file := must.Get(boltstore.Open(path))
	defer file.Close()
	store := new(transport.MemStore)
	for _, rec := range must.Get(file.Load()) {
		must.Do(t, store.Commit([]transport.Write{{Key: rec.Key, Value: rec.Value}}))
	}
	return store
}

// A commit is atomic, so a crash leaves the store as one of the commits did.
func TestReleasedStoreMigratesAcrossACrashAtAnyWrite(t *testing.T) {
	config := func(index int) gossip.ReplicaConfig {
		cfg := listed(index, "10.0.0.1:7000", "10.0.0.2:7000", "10.0.0.3:7000")
		cfg.CheckpointBytes = 100
		return cfg
	}
	for crashAt, commits := 0, 1; crashAt < commits; crashAt++ {
		n := newNetwork(t)
		all := []*node{n.start("10.0.0.1:7000", config(0), loadPinned(t, "v1.db"))}
		all = append(all, n.start("10.0.0.2:7000", config(1), nil), n.start("10.0.0.3:7000", config(2), nil))
		all = append(all, n.start("joiner", through("10.0.0.1:7000"), nil))
		var left *transport.MemStore
		commits = 0
		all[0].onCommit = func() {
			if commits == crashAt {
				left = copyOf(all[0].store)
				all[0].side = 1 // Nothing more gets out.
			}
			commits++
		}
		n.run(3 * time.Second)
		if left == nil {
			if crashAt < 4 {
				t.Fatalf("there were only %d commits", commits)
			}
			return
		}
		commits = crashAt + 2
		all[0] = n.start("10.0.0.1:7000", config(0), left)
		n.run(3 * time.Minute)
		n.expect(51, all...) // One had been waiting for an update that no disk has.
	}
}

// The file holds a checkpoint and a journal, a floor, a retired member and one that is leaving.
func TestStoreOfVersion2(t *testing.T) {
	n := newNetwork(t)
	if *pinTo != "" {
		a := n.start("a", gossip.ReplicaConfig{CheckpointBytes: 300, Advertise: "first"}, nil)
		b, c := n.start("b", through("a"), nil), n.start("c", through("a"), nil)
		n.run(time.Second)
		n.write(b, "one", "two")
		must.Do(t, a.Retire(n.now, b.id()))
		n.run(5 * time.Second)
		n.write(a, strings.Repeat("long", 200))
		c.side = 1
		must.Do(t, a.Retire(n.now, c.id()))
		n.write(a, "last")
		file := must.Get(boltstore.Open(*pinTo + ".db"))
		for _, rec := range must.Get(a.store.Load()) {
			must.Do(t, file.Commit([]transport.Write{{Key: rec.Key, Value: rec.Value}}))
		}
		must.Do(t, file.Close())
		return
	}
	a := n.start("a", gossip.ReplicaConfig{Advertise: "first"}, loadPinned(t, "v2.db"))
	var got []string
	for _, m := range a.Members() {
		got = append(got, fmt.Sprint(m, " ", m.Leaving))
	}
	if slices.Sort(got); !slices.Equal(got, []string{"c true", "first false"}) || a.Status().Updates != 4 {
		t.Errorf("got %v with %+v", got, a.Status())
	}
	n.run(time.Minute)
	n.expect(4, a)
}

func TestShortRunsDoNotGrowTheLog(t *testing.T) {
	n := newNetwork(t)
	a := n.start("a", through(), nil)
	for range 100 {
		n.write(a, "one")
		a = n.start("a", through(), a.store)
	}
	n.write(a, "one")
	if got := a.Status().Log; got > 40 || a.count() != 101 {
		t.Errorf("the log has %d records, and the value %d updates", got, a.count())
	}
}

func TestUnsharedCountsEarlierRuns(t *testing.T) {
	n := newNetwork(t)
	nodes := n.found("a", "b")
	nodes[1].side = 1
	n.write(nodes[0], "one", "two")
	nodes[1].side = 0
	a := n.start("a", through(), nodes[0].store)
	n.run(50 * time.Millisecond)
	if got := a.Status().Unshared; got != 2 {
		t.Errorf("%d are unshared", got)
	}
	n.run(2 * time.Second)
	if got := a.Status().Unshared; got != 0 {
		t.Errorf("%d are still unshared", got)
	}
}

func TestEmptyReplicaOfARetiredListWarns(t *testing.T) {
	n := newNetwork(t)
	a, b := n.start("a", listed(0, "a", "b"), nil), n.start("b", listed(1, "a", "b"), nil)
	n.run(time.Second)
	n.start("j", through("a"), nil)
	for _, leaver := range []*node{a, b} {
		n.run(2 * time.Second)
		must.Do(t, leaver.Retire(n.now, leaver.id()))
	}
	n.run(2 * time.Second)
	b = n.start("b", listed(1, "a", "b"), nil)
	n.run(2 * time.Second)
	if !b.warnedOf("knows of is retired") {
		t.Errorf("got %v", b.events)
	}
}
