package gossipsim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// This file is the operator of a cluster whose members change. The operator is careless,
// but never removes the last replica that could carry on.

// command acts once the command has returned, since it may restart any node.
func (f *fleet) command(_ *sim.Node, name string, args []int) error {
	args = slices.Concat(args, []int{0, 0, 0}) // A missing argument is zero.
	f.world.After(0, func() error {
		f.operate(name, args)
		return f.err
	})
	return nil
}

func (f *fleet) operate(name string, args []int) {
	client := f.sessions[args[0]%clients]
	c := f.pick(args[0], (*computer).isServing)
	switch {
	case name == "update" || name == "query":
		f.request(client, name == "query")
	case name == "upgrade" && args[1] == 1:
		f.upgradeClient(client)
	case c == nil:
	case name == "upgrade":
		f.upgrade(c)
	case name == "update-locally":
		f.updateLocally(c)
	case name == "retire" && args[2] == 0:
		f.retire(c, args[1], nil)
	case name == "retire":
		f.retire(c, args[1], client)
	case name == "destroy":
		f.destroy(c, args[1] == 1)
	case name == "back-up":
		f.backUp(c, args[1] == 1)
	case name == "restore":
		f.restore(args[1], args[2] == 1)
	case name == "fall-apart":
		f.fallApart(c, args[1])
	default:
		f.useSpare(name, c, args[1])
	}
}

// useSpare carries out the commands that need another computer.
func (f *fleet) useSpare(name string, c *computer, which int) {
	spare := f.pick(which, (*computer).isSpare)
	switch {
	case spare == nil:
	case name == "join":
		spare.install(installation{installed: true, join: c.node.Index(), name: f.newName(), isUpgraded: f.isUpgrading && which%4 > 0}, nil)
	case name == "move":
		what := c.installation
		c.node.Logf("moves to %v", spare.node)
		spare.install(what, c.uninstall())
		f.world.Reach(moved)
	case name == "copy" && c.isOpen():
		f.isCopied = true
		c.node.Logf("is copied to %v", spare.node)
		f.asked[c.id] = true // Its peers may take the original for the copy.
		spare.install(installation{installed: true, name: f.newName(), isUpgraded: c.isUpgraded, isAmnesiac: true}, c.records())
		f.cutOff(spare, time.Duration(which/8)*time.Second)
	}
}

// isOpen reports whether c has left its fixed list behind. Until then it keeps its origin
// from one run to the next, as the first release does, so a plain copy would reuse counters.
func (c *computer) isOpen() bool {
	members := c.machine.Members()
	hasJoined := func(m gossip.Member) bool { return m.ID > founders }
	return len(members) != founders || slices.ContainsFunc(members, hasJoined)
}

func (c *computer) lists(id gossip.MemberID) bool {
	return slices.ContainsFunc(c.machine.Members(), func(m gossip.Member) bool { return m.ID == id })
}

func (f *fleet) cutOff(c *computer, length time.Duration) {
	if length > 0 {
		f.world.Apply(sim.Action{Node: c.node.Index(), Fault: sim.Cut, Peers: peersOf(c.node.Index(), computers), For: length})
	}
}

// fallApart is a rare mistake. Either every replica is told to leave, or c is cut off and each
// side is told to retire the other.
func (f *fleet) fallApart(c *computer, how int) {
	const leaveAll, split = 0, 1
	if how > split {
		return
	}
	if how == split {
		f.cutOff(c, 2*retryWindow)
	}
	for _, other := range f.computers {
		if !other.isServing() {
			continue
		}
		f.asked[other.id] = true
		if how == leaveAll {
			other.retire(other.id)
		} else if other != c {
			other.retire(c.id)
			c.retire(other.id)
		}
	}
}

// pick returns one of the computers that qualify, or nil.
func (f *fleet) pick(n int, qualifies func(*computer) bool) *computer {
	found := slices.DeleteFunc(slices.Clone(f.computers), func(c *computer) bool { return !qualifies(c) })
	if len(found) == 0 {
		return nil
	}
	return found[n%len(found)]
}

func (c *computer) isMember() bool { return c.installed && !c.retired }

func (c *computer) isServing() bool {
	return c.isMember() && c.id != 0 && c.node.Up() && !c.node.Paused()
}

func (c *computer) isSpare() bool { return !c.isMember() && !c.node.Paused() }

// newName gives every second replica a name.
func (f *fleet) newName() string {
	f.names++
	if f.names%2 == 0 {
		return ""
	}
	return fmt.Sprint("joiner-", f.names)
}

// canSpare reports whether a member other than id is sure to stay.
func (f *fleet) canSpare(id gossip.MemberID) bool {
	return slices.ContainsFunc(f.computers, func(c *computer) bool { return c.id != id && f.isLasting(c) })
}

func (f *fleet) isLasting(c *computer) bool { return c.isMember() && c.established && !f.asked[c.id] }

func (f *fleet) request(s *session, isQuery bool) {
	s.node.Do(func(now transport.Now) error {
		f.observeClient(s)
		if isQuery {
			id, err := s.machine.Query(now, 0)
			s.pending[id] = request{query: true, seen: f.dueInAnswer(s)}
			return err
		}
		u, ok := f.newUpdate()
		if !ok {
			return nil
		}
		s.node.Logf("sends update %d", u)
		id, err := s.machine.Update(now, u)
		s.pending[id] = request{update: u}
		return err
	})
}

// dueInAnswer leaves out the updates that a replica of the old Type may have set aside.
func (f *fleet) dueInAnswer(s *session) set {
	if f.world.Calm() {
		return s.seen
	}
	return s.seen.without(f.newKind)
}

func (f *fleet) updateLocally(c *computer) {
	u, ok := f.newUpdate()
	if !ok {
		return
	}
	c.node.Do(func(now transport.Now) error {
		id, err := c.machine.Update(now, u)
		if errors.Is(err, gossip.ErrRetired) {
			return nil
		}
		c.pending[id] = u
		return err
	})
}

// retire picks one of the members that c knows, and asks c or else a client to retire it.
func (f *fleet) retire(c *computer, which int, client *session) {
	members := c.machine.Members()
	if len(members) == 0 {
		return
	}
	target := members[which%len(members)]
	if !f.canSpare(target.ID) {
		return
	}
	f.asked[target.ID] = true
	c.node.Logf("is to retire %v", target)
	if client == nil {
		c.retire(target.ID)
		return
	}
	client.node.Do(func(now transport.Now) error {
		_, err := client.machine.Retire(now, target.ID)
		return err
	})
}

// retire ignores a refusal, as an operator would who tries again later.
func (c *computer) retire(id gossip.MemberID) {
	c.node.Do(func(now transport.Now) error {
		_ = c.machine.Retire(now, id)
		return nil
	})
}

// destroy loses a replica's disk. It may start again, at its place in the list or as a joiner.
func (f *fleet) destroy(c *computer, startsAgain bool) {
	if !f.canSpare(c.id) {
		return
	}
	c.node.Logf("loses its disk")
	again := installation{installed: true, place: c.place, name: c.name, isUpgraded: f.isUpgrading, isAmnesiac: c.place > 0}
	f.noteDestroyed(c.uninstall())
	if startsAgain {
		c.install(again, nil)
	}
}

// isOpen reports whether the cluster is known to have outgrown its fixed list.
func (f *fleet) isOpen() bool { return f.changed || !f.world.Option(optionListed) }

func (f *fleet) backUp(c *computer, plain bool) {
	f.backup = &image{id: c.id, records: c.records(), isOpen: c.isOpen(), isUpgraded: c.isUpgraded}
	if plain && c.isOpen() {
		return
	}
	c.node.Do(func(transport.Now) error {
		var store transport.MemStore
		writes, err := c.machine.Backup()()
		err = errors.Join(err, store.Commit(writes))
		f.backup.records, _ = store.Load() // A MemStore cannot fail.
		return err
	})
}

// restore puts the backup in the place of its replica's store. If that replica is gone, or if
// elsewhere is set, it starts on a spare computer.
func (f *fleet) restore(which int, elsewhere bool) {
	if f.backup == nil {
		return
	}
	c := f.pick(0, func(c *computer) bool { return c.isServing() && c.id == f.backup.id })
	what := installation{installed: true, name: f.newName(), isUpgraded: f.isUpgrading}
	if c != nil && !elsewhere {
		what = c.installation
		f.noteDestroyed(c.uninstall())
	} else {
		c = f.pick(which, (*computer).isSpare)
		if c == nil || !f.backup.isOpen { // A fixed list has no room for two replicas at one place.
			return
		}
		f.isCopied = true
		f.asked[f.backup.id] = true // Its peers may take the original for the copy.
	}
	c.node.Logf("is restored from a backup")
	what.established = false
	what.isAmnesiac = true
	what.isUpgraded = what.isUpgraded || f.backup.isUpgraded
	c.install(what, f.backup.records)
	f.backup = nil
	f.world.Reach(restored)
}

// mayRun allows for a joiner that has been admitted, and has yet to hear of it.
func (c *computer) mayRun(id gossip.MemberID) bool {
	return c.isMember() && (c.id == id || (c.id == 0 && (c.place > 0 || id > founders)))
}

// calm has the operator look after the cluster once a second: it retires the members that
// no computer runs, and keeps each client asking until it has been served.
func (f *fleet) calm() error {
	f.finishUpgrade()
	for _, c := range f.computers {
		if !c.isServing() {
			continue
		}
		for _, m := range c.machine.Members() {
			if !slices.ContainsFunc(f.computers, func(c *computer) bool { return c.mayRun(m.ID) }) {
				c.retire(m.ID)
				f.world.Reach(retiredDead)
			}
		}
	}
	for _, s := range f.sessions {
		if len(s.pending) == 0 && (s.proved < proofRequests || s.entries > f.timestampLimit()) {
			f.request(s, s.proved != 1)
		}
	}
	f.world.After(time.Second, f.calm)
	return f.err
}
