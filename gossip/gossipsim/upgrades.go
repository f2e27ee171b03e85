package gossipsim

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/gossip"
)

// This file has the two Types of a cluster whose members change, and checks what their hooks are told.

const (
	// optionCollect gives both Types Collect and Freeze.
	optionCollect = "collect"
	// With optionVersion the new Type has a higher Version, and the old one would misapply its
	// updates. With optionCheck the old one's Check refuses them. Otherwise it cannot decode them.
	optionVersion = "version"
	optionCheck   = "check"
	// With optionApply the new Type applies old updates differently, which the replicas must notice.
	optionApply = "apply"
)

// newKindPrefix begins the updates that the new Type makes.
const newKindPrefix = "+"

// collectedAtOnce is small, so that Collect often has more to do.
const collectedAtOnce = 2

// typeOf returns the old or the new Type, for a replica on c or else for a client.
func (f *fleet) typeOf(c *computer, isNew bool) gossip.Type[list, byte, byte, []byte] {
	typ := listType(func(value list, u byte, order gossip.Order) list {
		if f.newKind.has(u) && !isNew {
			f.fail("upgrade: %v applied update %d, which its Type does not understand", c.node, u)
		}
		f.checkNotLate(c, value, u, order)
		return f.apply(value, item{update: u, order: order, isAltered: isNew && f.world.Option(optionApply)})
	})
	typ.Digest = digestList
	if f.world.Option(optionCollect) {
		typ.Freeze = slices.Clone
		typ.Collect = func(value list, stable gossip.Order) (list, bool) { return f.collect(c, value, stable) }
	}
	plain := typ.Updates
	switch {
	case isNew:
		typ.Updates.Append = func(dst []byte, u byte) ([]byte, error) {
			f.newKind.add(u)
			return plain.Append(append(dst, newKindPrefix...), u)
		}
		if f.world.Option(optionVersion) {
			typ.Version = 1
		}
	case f.world.Option(optionVersion):
	case f.world.Option(optionCheck):
		typ.Check = func(u byte) error {
			if f.newKind.has(u) {
				return errNewKind
			}
			return nil
		}
	default:
		typ.Updates.Decode = func(data []byte) (byte, error) {
			if bytes.HasPrefix(data, []byte(newKindPrefix)) {
				return 0, errNewKind
			}
			return plain.Decode(data)
		}
	}
	return typ
}

var errNewKind = errors.New("an update of the new kind")

func digestList(l list) (sum uint64) {
	for _, it := range l {
		sum = 31*sum + uint64(it.update) + it.order.Clock + binary.BigEndian.Uint64(it.order.ID[8:])
		if it.isAltered {
			sum++
		}
	}
	return sum
}

// collect marks what a real Type would remove. It checks that every lasting member of the
// collector's side has that on its disk. The collector's own disk may get it with the commit that follows.
func (f *fleet) collect(collector *computer, value list, stable gossip.Order) (_ list, more bool) {
	var marked set
	for i := range value {
		it := &value[i]
		if it.collected || it.order.Compare(stable) >= 0 {
			continue
		}
		if more = len(marked.members()) == collectedAtOnce; more {
			break
		}
		it.collected = true
		marked.add(it.update)
		f.world.Reach(collected)
	}
	// What was stable once stays so, whoever loses a disk or joins later.
	marked = marked.without(f.stable)
	f.stable.addAll(marked)
	for _, c := range f.computers {
		if marked.isEmpty() || c == collector || !f.isLasting(c) || c.isAmnesiac || !collector.lists(c.id) {
			continue
		}
		if missing := marked.without(heldIn(c.records())); !missing.isEmpty() {
			f.fail("stable: updates %v are called stable, but %v lacks them", missing.members(), c.node)
		}
	}
	return value, more
}

// checkNotLate checks that no update is applied to a value that has collected a later one.
func (f *fleet) checkNotLate(c *computer, value list, u byte, order gossip.Order) {
	if slices.ContainsFunc(value, func(it item) bool { return it.collected && it.order.Compare(order) > 0 }) {
		f.fail("stable: %v applied update %d after it had collected a later one", c.node, u)
	}
}

// checkDivergenceIsTold checks that a member knows how many others hold another value.
func checkDivergenceIsTold(c *computer, members []*computer) error {
	own, _ := c.machine.Query(askAltered)
	differ := 0
	for _, other := range members {
		if theirs, _ := other.machine.Query(askAltered); !bytes.Equal(own, theirs) {
			differ++
		}
	}
	if told := metric(c.machine, "diverged_peers"); told != differ {
		return fmt.Errorf("upgrade: %v says that %d peers hold another value, but %d do", c.node, told, differ)
	}
	return nil
}

// upgrade starts a replica again with the new Type.
func (f *fleet) upgrade(c *computer) {
	if c.isUpgraded {
		return
	}
	c.node.Logf("is upgraded")
	c.node.Exit()
	c.isUpgraded = true
	f.isUpgrading = true
	c.node.Restart()
}

func (f *fleet) upgradeClient(s *session) {
	if s.isUpgraded || !s.node.Up() || s.node.Paused() {
		return
	}
	s.isUpgraded = true
	f.isUpgrading = true
	s.node.Restart()
}

// finishUpgrade ends a rolling upgrade, if one has begun.
func (f *fleet) finishUpgrade() {
	for _, c := range f.computers {
		if f.isUpgrading && c.installed {
			f.upgrade(c)
		}
	}
}
