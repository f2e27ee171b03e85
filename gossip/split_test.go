package gossip_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/transport"
)

// expectUnshared checks that r is retired, and returns exactly these updates.
func expectUnshared(t *testing.T, r *node, texts ...string) {
	t.Helper()
	got := fmt.Sprintf("%s", must.Get(r.Unshared()))
	if len(eventsOf[gossip.Retired](r)) != 1 || got != fmt.Sprint(texts) {
		t.Errorf("it returns %s, want %v; its events are %v", got, texts, r.events)
	}
}

// expectGaveWay checks that the replicas are retired, and own up to updates that the cluster lacks.
func expectGaveWay(t *testing.T, replicas ...*node) {
	t.Helper()
	for _, r := range replicas {
		if retired := eventsOf[gossip.Retired](r); len(retired) != 1 || retired[0].Unshared == 0 {
			t.Errorf("a replica of the smaller side has %v", r.events)
		}
	}
}

func (n *network) heal() {
	for _, each := range n.nodes {
		each.side = 0
	}
	n.run(2 * time.Minute)
}

// split cuts the last replica off, and has each side retire the other.
func (n *network) split(all []*node) {
	last := all[len(all)-1]
	last.side = 1
	var errs error
	for _, r := range all[:len(all)-1] {
		errs = errors.Join(errs, r.Retire(n.now, last.id()), last.Retire(n.now, r.id()))
	}
	must.Do(n.t, errs)
	n.run(5 * time.Second)
}

func (n *network) joinBeside(sponsor *node, addr, through transport.Addr) *node {
	joiner := n.start(addr, gossip.ReplicaConfig{Join: []transport.Addr{through}}, nil)
	joiner.side = sponsor.side
	n.run(2 * time.Second)
	return joiner
}

func TestSidesThatRetireEachOtherLeaveOne(t *testing.T) {
	n := newNetwork(t)
	all := n.found("a", "b", "c")
	n.split(all)
	n.write(all[2], "minority")
	n.heal()
	n.expect(0, all[0], all[1])
	expectGaveWay(t, all[2])
}

func TestJoinersShareTheFateOfTheirSide(t *testing.T) {
	n := newNetwork(t)
	for range 6 { // The order in which they meet differs with their ids.
		clear(n.nodes)
		all := n.found("a", "b", "c")
		n.split(all)
		winner, loser := n.joinBeside(all[0], "k", "a"), n.joinBeside(all[2], "j", "c")
		n.write(winner, "majority")
		n.write(loser, "one", "two")
		n.run(time.Second)
		n.heal()
		n.expect(1, all[0], all[1], winner)
		expectGaveWay(t, all[2], loser)
	}
}

func TestSidesMeetAfterAllTheirMembersAreReplaced(t *testing.T) {
	n := newNetwork(t)
	all := n.found("a", "b")
	n.split(all)
	winners := []*node{n.joinBeside(all[0], "k", "a"), n.joinBeside(all[0], "l", "a")}
	loser := n.joinBeside(all[1], "j", "b")
	n.write(loser, "x")
	for _, r := range all {
		must.Do(t, r.Retire(n.now, r.id()))
	}
	n.run(5 * time.Second)
	n.heal()
	n.expect(0, winners...)
	expectGaveWay(t, loser)
}

func TestSessionFromTheSideThatGaveWayGoesOn(t *testing.T) {
	n := newNetwork(t)
	all := n.found("a", "b", "c")
	client := n.connect("client", "a", "c")
	all[2].side = 1
	n.write(client, "majority")
	n.split(all)
	client.side = 1
	n.write(client, "minority")
	n.run(5 * time.Second)
	if _, err := n.read(client); !errors.Is(err, gossip.ErrLost) { // It now waits for a's seal.
		t.Fatalf("got %v", err)
	}
	n.heal()
	_, _ = n.read(client) // It is told of the loss of its second update.
	n.run(time.Minute)
	_, _ = n.read(client)
	n.run(time.Minute)
	if count, err := n.read(client); count != 1 || err != nil {
		t.Errorf("got %d, %v", count, err)
	}
}

func TestOldCopyThatRanAloneGivesWay(t *testing.T) {
	n := newNetwork(t)
	a := n.found("a")[0]
	old := copyOf(a.store)
	b := n.joinBeside(a, "b", "a")
	n.write(b, "x")
	n.run(time.Second)
	a = n.start("a", through(), old)
	a.side = 1
	n.write(a, "y")
	n.run(time.Minute)
	n.heal()
	expectGaveWay(t, a)
	a = n.start("a", through("b"), nil)
	n.run(10 * time.Second)
	n.expect(1, a, b)
}

func TestEmptiedListGivesWayToItsJoiner(t *testing.T) {
	n := newNetwork(t)
	startList := func() (a, b *node) {
		return n.start("a", listed(0, "a", "b"), nil), n.start("b", listed(1, "a", "b"), nil)
	}
	a, _ := startList()
	n.write(a, "kept")
	n.run(time.Second)
	joiner := n.joinBeside(a, "j", "a")
	joiner.side = 1
	a, b := startList()
	n.write(a, "one", "two")
	n.run(time.Second)
	n.heal()
	expectGaveWay(t, a, b)

	// Their places are still theirs.
	a, b = startList()
	n.run(10 * time.Second)
	n.expect(1, a, b, joiner)
}
