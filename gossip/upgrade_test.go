package gossip_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/transport"
)

// withHundreds is a newer tally, in which the update "C" counts a hundred.
func withHundreds() tallyType {
	typ := tally()
	typ.Apply = func(n uint64, u []byte, _ gossip.Order) uint64 {
		if string(u) == "C" {
			return n + 100
		}
		return n + 1
	}
	return typ
}

func refuseHundreds(u []byte) error {
	if string(u) == "C" {
		return errors.New("unknown kind")
	}
	return nil
}

func (r *node) count() int { return countIn(must.Get(r.Query(0))) }

func TestRollingUpgradeEndsEqual(t *testing.T) {
	for name, change := range map[string]func(older, newer *tallyType){
		"the old Type cannot decode": func(older, _ *tallyType) {
			older.Updates.Decode = func(u []byte) ([]byte, error) { return slices.Clone(u), refuseHundreds(u) }
		},
		"the old Check refuses": func(older, _ *tallyType) { older.Check = refuseHundreds },
		"the Version is raised": func(_, newer *tallyType) { newer.Version = 1 },
	} {
		t.Run(name, func(t *testing.T) {
			older, newer := tally(), withHundreds()
			change(&older, &newer)
			n := newNetwork(t)
			eager := trio(1)
			eager.CheckpointBytes = 1
			a, b := startType(n, newer, "a", trio(0), nil), startType(n, older, "b", eager, nil)
			startType(n, newer, "c", trio(2), nil)
			n.write(a, "C")
			n.write(b, "one")
			n.run(2 * time.Second)
			if b.count() != 1 || !b.warnedOf("set aside") {
				t.Fatalf("the old replica has %d, with %v", b.count(), b.events)
			}

			a.side = 1 // So the empty replica gets the old one's snapshot.
			c := startType(n, newer, "c", trio(2), nil)
			n.run(5 * time.Second)
			a.side = 0
			b = startType(n, newer, "b", trio(1), b.store)
			n.run(10 * time.Second)
			n.expect(101, a, b, c)
		})
	}
}

func TestSnapshotOfAnUpgradedReplicaIsPreferred(t *testing.T) {
	for _, released := range []int{0, 1} {
		n := newNetwork(t)
		a, b, _ := startTrio(n, tally())
		[]*node{a, b}[released].released = true
		n.write(a, "one")
		n.run(2 * time.Second)
		c := n.start("c", trio(2), nil)
		n.run(2 * time.Second)
		if got := eventsOf[gossip.CaughtUp](c); len(got) != 1 || got[0].From != []transport.Addr{"b", "a"}[released] {
			t.Errorf("with replica %d of the first release: %v", released, got)
		}
	}
}

func TestValueOfAHigherVersionIsRefused(t *testing.T) {
	newer := tally()
	newer.Version = 2
	n := newNetwork(t)
	a := startType(n, newer, "a", gossip.ReplicaConfig{CheckpointBytes: 1}, nil)
	n.write(a, "one")
	b := n.start("b", through("a"), nil)
	n.run(2 * time.Second)
	if !b.warnedOf("it is of Version 2") || b.IsCaughtUp() {
		t.Errorf("the old joiner has %v", b.events)
	}
	if _, err := gossip.NewReplica(tally(), gossip.ReplicaConfig{Rand: n.rand}, must.Get(a.store.Load())); err == nil ||
		!strings.Contains(err.Error(), "it is of Version 2") {
		t.Errorf("the old Type opens the store: %v", err)
	}
}

func TestTypeWithoutADigestSaysSo(t *testing.T) {
	type opaque struct{ count uint64 }
	typ := gossip.Type[opaque, []byte, int, []byte]{
		Apply: func(v opaque, _ []byte, _ gossip.Order) opaque { return opaque{v.count + 1} },
		Query: func(opaque, int) []byte { return nil },
		Values: gossip.Format[opaque]{
			Append: func(dst []byte, v opaque) ([]byte, error) { return varint.Append(dst, v.count) },
			Decode: func(data []byte) (opaque, error) {
				count, err := varint.Decode(data)
				return opaque{count}, err
			},
		},
	}
	n := newNetwork(t)
	a, _, _ := startTrio(n, typ)
	n.run(2 * time.Second)
	if !a.noted("no_digest", "") {
		t.Errorf("the notes are %v", a.notes)
	}
}

var varint = gossip.Format[uint64]{
	Append: func(dst []byte, n uint64) ([]byte, error) { return binary.AppendUvarint(dst, n), nil },
	Decode: func(data []byte) (uint64, error) { return binary.ReadUvarint(bytes.NewReader(data)) },
}

func TestTombstonesDoNotCountInTheDefaultDigest(t *testing.T) {
	n := newNetwork(t)
	a, b, c := startTrio(n, collecting())
	n.write(a, "one")
	n.run(2 * time.Minute)
	c.side = 1
	b = startType(n, collecting(), "b", trio(1), b.store) // Its journal has the value as it was before Collect.
	n.write(a, "two")
	n.run(10 * time.Second)
	if a.number(askStable) == b.number(askStable) {
		t.Fatal("both have collected the same")
	}
	if a.warnedOf("") || b.warnedOf("") || a.noted("no_digest", "") {
		t.Errorf("the notes are %v", a.notes)
	}
}

func TestChangedApplyIsNoticed(t *testing.T) {
	for name, change := range map[string]func(*tallyType){
		"in JSON":       func(*tallyType) {},
		"with a Digest": func(typ *tallyType) { typ.Digest = func(n uint64) uint64 { return n } },
		"with a Format": func(typ *tallyType) { typ.Values = varint },
		"with Collect":  func(typ *tallyType) { typ.Collect = func(n uint64, _ gossip.Order) (uint64, bool) { return n, false } },
	} {
		older, newer := tally(), withHundreds()
		change(&older)
		change(&newer)
		n := newNetwork(t)
		a, b := startType(n, newer, "a", listed(0, "a", "b"), nil), startType(n, older, "b", listed(1, "a", "b"), nil)
		n.write(a, "one")
		n.run(10 * time.Second)
		if a.warnedOf("") || b.warnedOf("") {
			t.Fatalf("%s: equal values give %v", name, eventsOf[gossip.Warning](a))
		}
		n.write(a, "C")
		n.run(2 * time.Second)
		if !a.warnedOf("different values") || !b.noted("values_differ", "a") {
			t.Errorf("%s: no warning for %d and %d", name, a.count(), b.count())
		}
	}
}
