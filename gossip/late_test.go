package gossip_test

import (
	"testing"
	"time"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/transport"
)

// Either end may notice first, so each test loses the messages by which the other would.
var lateRoutes = map[string]gossip.MessageKind{"by a page": gossip.MessageSnapshot, "by a snapshot": gossip.MessageGossip}

func (n *network) lose(kind gossip.MessageKind) {
	n.filter = func(_ transport.Addr, m gossip.Message) bool { return m.Kind() != kind }
}

func expectText(t *testing.T, want string, members ...*node) {
	t.Helper()
	for _, r := range members {
		if r.text() != want || r.IsRetired() {
			t.Errorf("a member holds %q, and has %v", r.text(), r.events)
		}
	}
}

func TestUpdateBelowTheStableOrderIsReportedAndNotApplied(t *testing.T) {
	for name, lost := range lateRoutes {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t)
			a, b, _ := startTrio(n, collecting())
			n.write(a, "deleted")
			n.run(2 * time.Minute)
			n.lose(lost)
			c := startType(n, collecting(), "c", trio(2), nil)
			c.skew = -time.Hour
			n.write(c, "early")
			n.run(5 * time.Second)
			expectUnshared(t, c, "early")

			n.filter = nil
			c = startType(n, collecting(), "c", trio(2), nil)
			n.run(5 * time.Second)
			expectText(t, "deleted", a, b, c)
		})
	}
}

func TestUpdateOfAnEmptyReplicaOutlastsALongPartition(t *testing.T) {
	n := newNetwork(t)
	a, b, _ := startTrio(n, collecting())
	n.write(a, "before")
	n.run(2 * time.Minute)
	c := startType(n, collecting(), "c", trio(2), nil)
	c.side = 1
	n.write(c, "cut off")
	n.run(5 * time.Minute)
	n.heal()
	expectText(t, "cut off", a, b, c)
}

func TestRetryBesideACopyRunsOnce(t *testing.T) {
	for name, lost := range lateRoutes {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t)
			all := n.found("a", "b")
			twin := n.start("c", through(), all[1].store)
			client := n.connect("client", "c", "a")
			twin.side, client.side = 1, 1
			n.lose(gossip.MessageAccepted)
			n.write(client, "retried")
			client.side, n.filter = 0, nil
			n.run(3 * time.Minute)
			if ids := all[0].Status().Executed; ids != 0 {
				t.Fatalf("%d ids are left", ids)
			}
			n.lose(lost)
			n.heal()
			expectUnshared(t, twin, "retried")
			n.filter = nil
			n.run(time.Minute)
			for _, r := range all {
				if r.count() != 1 || r.IsRetired() {
					t.Errorf("a member holds %d updates, and has %v", r.count(), r.events)
				}
			}
		})
	}
}

func TestJoinerOfARetiredReplicaBringsNoSealedUpdate(t *testing.T) {
	n := newNetwork(t)
	all := n.found("a", "b")
	a, b := all[0], all[1]
	client := n.connect("client", "b", "a")
	b.side, client.side = 1, 1
	n.write(client, "lost")
	client.side = 0
	n.write(client, "waits")
	must.Do(t, a.Retire(n.now, b.id()))
	joiner := n.joinBeside(b, "j", "b")
	for len(eventsOf[gossip.Sealed](a)) == 0 {
		n.run(time.Second)
	}
	n.heal()
	expectUnshared(t, joiner, "lost")
	if a.count() != 1 {
		t.Errorf("the cluster holds %d updates, with %v", a.count(), a.events)
	}
}
