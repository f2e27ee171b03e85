package gossip_test

import (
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

const century = 100 * 365 * 24 * time.Hour

// lastWrite is a register. Stable is the last clock that Collect was given.
type lastWrite struct {
	Text   string
	Order  gossip.Order
	Stable uint64
}

type lastWriteType = gossip.Type[lastWrite, []byte, int, []byte]

// These are the queries of lastWins.
const (
	askText = iota
	askClock
	askStable
)

func lastWins() lastWriteType {
	return lastWriteType{
		Apply: func(v lastWrite, text []byte, order gossip.Order) lastWrite {
			if order.Compare(v.Order) > 0 {
				v.Text, v.Order = string(text), order
			}
			return v
		},
		Query: func(v lastWrite, q int) []byte {
			return [][]byte{[]byte(v.Text), binary.BigEndian.AppendUint64(nil, v.Order.Clock), binary.BigEndian.AppendUint64(nil, v.Stable)}[q]
		},
		Updates: tally().Updates, Answers: tally().Answers,
	}
}

func collecting() lastWriteType {
	typ := lastWins()
	typ.Collect = func(v lastWrite, stable gossip.Order) (lastWrite, bool) {
		v.Stable = stable.Clock
		return v, false
	}
	return typ
}

func (r *node) text() string { return string(must.Get(r.Query(askText))) }

func (r *node) number(q int) uint64 { return binary.BigEndian.Uint64(must.Get(r.Query(q))) }

func (r *node) warnedOf(text string) bool {
	return slices.ContainsFunc(eventsOf[gossip.Warning](r), func(w gossip.Warning) bool { return strings.Contains(w.Err.Error(), text) })
}

func trio(i int) gossip.ReplicaConfig { return listed(i, "a", "b", "c") }

func startTrio[V any](n *network, typ gossip.Type[V, []byte, int, []byte]) (a, b, c *node) {
	return startType(n, typ, "a", trio(0), nil), startType(n, typ, "b", trio(1), nil), startType(n, typ, "c", trio(2), nil)
}

func TestLaterWriteOfAnIdleClientWins(t *testing.T) {
	for name, tc := range map[string]struct {
		// The clocks of the replica in use, the idle client and the busy client, and a later jump of the first.
		replica, idle, busy, jump time.Duration
		pause                     time.Duration
	}{
		"right clocks":                 {},
		"busy client far ahead":        {busy: century},
		"idle client far behind":       {idle: -century},
		"replica far ahead":            {replica: century},
		"replica far behind":           {replica: -century},
		"replica's clock jumps ahead":  {jump: century},
		"replica's clock jumps back":   {jump: -time.Hour},
		"idle beyond its ticket's end": {pause: time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t)
			a, _, c := startTrio(n, lastWins())
			idle, busy := n.connect("idle", "a"), n.connect("busy", "a")
			a.skew, idle.skew, busy.skew = tc.replica, tc.idle, tc.busy
			n.run(time.Second)
			n.write(idle, "first")
			a.skew += tc.jump
			n.run(time.Second + tc.pause)
			n.write(busy, "1", "2", "3", "4", "5")
			n.write(a, "6")
			n.run(300 * time.Millisecond)
			n.write(idle, "deleted")
			if c.text() != "deleted" {
				t.Errorf("the value is %q", c.text())
			}
			if off := time.UnixMicro(int64(c.number(askClock))).Sub(time.Unix(0, n.nowAt(c).UnixNano)); off.Abs() > time.Second {
				t.Errorf("the Order is %v off the true time", off)
			}
			if isSkewed := tc.replica+tc.jump != 0; c.noted("clock_skew", "a") != isSkewed {
				t.Errorf("a note of skew: %v", !isSkewed)
			}
		})
	}
}

func TestTimeRunsOnAfterAWriteFromTheFarFuture(t *testing.T) {
	n := newNetwork(t)
	a, b, c := startTrio(n, lastWins())
	c.skew = century
	n.write(c, "made before it had heard anyone")
	n.run(3 * time.Second)
	b.side = 1
	n.write(a, "1", "2", "3", "4", "5")
	n.run(300 * time.Millisecond)
	n.write(b, "later")
	b.side = 0
	n.run(5 * time.Second)
	if a.text() != "later" {
		t.Errorf("the value is %q", a.text())
	}
}

func TestSuspendedClientAsksForTheTime(t *testing.T) {
	n := newNetwork(t)
	a, b, c := startTrio(n, lastWins())
	laptop := n.connect("laptop", "a")
	n.write(laptop, "first")
	// An hour passes on every wall clock, and on no monotonic one.
	a.skew, b.skew, c.skew, laptop.skew = time.Hour, time.Hour, time.Hour, time.Hour
	n.run(time.Second)
	n.write(a, "second")
	n.run(time.Second)
	n.write(a, "third")
	n.write(laptop, "last")
	if a.text() != "last" {
		t.Errorf("the value is %q", a.text())
	}
}

func TestWriteAtAnEmptyReplicaWins(t *testing.T) {
	for name, cfg := range map[string]gossip.ReplicaConfig{"in the list": trio(2), "joining": through("a")} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t)
			a, _, _ := startTrio(n, lastWins())
			n.write(a, "1", "2", "old")
			n.run(2 * time.Second)
			n.filter = func(_ transport.Addr, m gossip.Message) bool { return m.Kind() != gossip.MessageSnapshot }
			c := startType(n, lastWins(), "c", cfg, nil)
			c.skew = -century
			n.run(time.Second)
			if c.Status().Peers < 2 || c.IsCaughtUp() {
				t.Fatalf("caught up: %v, with %+v", c.IsCaughtUp(), c.Status())
			}
			n.write(c, "new")
			n.filter = nil
			n.run(5 * time.Second)
			if !c.IsCaughtUp() || a.text() != "new" || c.text() != "new" {
				t.Errorf("caught up: %v, with %q and %q", c.IsCaughtUp(), a.text(), c.text())
			}
		})
	}
}

func TestCatchingUpNeedsOnePeer(t *testing.T) {
	n := newNetwork(t)
	a := n.start("a", trio(0), nil)
	n.run(time.Minute)
	if a.IsCaughtUp() {
		t.Fatal("it has caught up with nobody")
	}
	n.start("b", trio(1), nil)
	n.run(5 * time.Second)
	if !a.IsCaughtUp() {
		t.Error("it waits for the dead replica")
	}
}

func TestStabilityWaitsForEveryMember(t *testing.T) {
	n := newNetwork(t)
	a, b, c := startTrio(n, collecting())
	n.run(time.Second)
	c.side = 1
	n.write(c, "unshared")
	n.write(a, "deleted")
	n.run(3 * time.Minute)
	if a.number(askStable) != 0 {
		t.Fatal("something is stable while a member is away")
	}
	c.side = 0
	n.run(2 * time.Minute)
	for _, r := range []*node{a, b, c} {
		if r.number(askStable) <= r.number(askClock) || r.text() != "deleted" {
			t.Errorf("%q has clock %d, and %d is stable", r.text(), r.number(askClock), r.number(askStable))
		}
	}
}

// A client of the first release does not know the time, so its clock may be of any age.
func TestFenceRefusesAnOldClock(t *testing.T) {
	for _, target := range []string{"running", "restarted", "joined"} {
		t.Run(target, func(t *testing.T) {
			n := newNetwork(t)
			a, _, _ := startTrio(n, collecting())
			old := n.connect("old", "a")
			a.released = true // So the client is told no time.
			n.write(old, "first")
			a.released = false
			n.run(time.Second)
			n.write(a, "deleted")
			n.run(2 * time.Minute)
			// Only what it has stored or was told on joining can tell this replica of the fence.
			n.filter = func(_ transport.Addr, m gossip.Message) bool { return m.Kind() != gossip.MessageStatus }
			switch target {
			case "restarted":
				startType(n, collecting(), "a", trio(0), a.store)
			case "joined":
				startType(n, collecting(), "a", through("b"), nil)
			}
			n.run(100 * time.Millisecond)
			old.events = nil
			n.write(old, "stale")
			n.write(old, "fresh")
			if ended := eventsOf[gossip.Updated](old); len(ended) != 2 || !errors.Is(ended[0].Err, gossip.ErrTooOld) || ended[1].Err != nil {
				t.Errorf("got %v", ended)
			}
		})
	}
}
