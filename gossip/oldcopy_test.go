package gossip_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/transport"
)

// copyBeforeFirstChange returns a fixed list of two, and an old plain copy of b's store.
func copyBeforeFirstChange(n *network) (a, b *node, old *transport.MemStore) {
	a, b = n.start("a", listed(0, "a", "b"), nil), n.start("b", listed(1, "a", "b"), nil)
	n.run(time.Second)
	n.write(b, "before")
	old = copyOf(b.store)
	n.write(b, "one", "two", "three")
	return a, b, old
}

func TestRestoredCopyWhoseOriginIsFoldedTakesANewOne(t *testing.T) {
	n := newNetwork(t)
	a, b, old := copyBeforeFirstChange(n)
	c := n.start("c", through("a"), nil)
	n.run(3 * time.Second)
	n.start("b", listed(1, "a", "b"), b.store)
	n.run(time.Minute)

	b = n.start("b", listed(1, "a", "b"), old)
	n.write(b, "at once")
	n.run(5 * time.Second)
	n.write(b, "later")
	n.run(time.Minute)
	n.expect(6, a, b, c)
}

func TestRestoredCopyThatRestartsWhileCutOffLosesNoWrite(t *testing.T) {
	n := newNetwork(t)
	a, _, old := copyBeforeFirstChange(n)
	a.side = 1
	for range 2 {
		b := n.start("b", listed(1, "a", "b"), old)
		n.write(b, "cut", "off")
		old = b.store
	}
	b := n.start("b", listed(1, "a", "b"), old)
	n.heal()
	n.expect(8, a, b)
}

func TestRestoredCopyOfARetiredReplicaReportsItsWrites(t *testing.T) {
	n := newNetwork(t)
	a, b, old := copyBeforeFirstChange(n)
	must.Do(t, a.Retire(n.now, b.id()))
	n.run(time.Minute)

	b = n.start("b", listed(1, "a", "b"), old)
	n.write(b, "new")
	n.run(time.Minute)
	if got := fmt.Sprintf("%v %s", eventsOf[gossip.Retired](b), must.Get(b.Unshared())); got != "[{1}] [new]" {
		t.Errorf("got %s", got)
	}
}
