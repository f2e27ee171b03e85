package gossipsim

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// This file has the invariants of a cluster whose members change.

// proofRequests is how many requests of each client must succeed after the faults: a query,
// an update and a query.
const proofRequests = 3

// ledger accounts for every update.
type ledger struct {
	// orders is indexed by an update's number. An entry is zero until the update has run.
	orders []gossip.Order
	// acked has the updates whose callers were told of success.
	acked set
	// destroyed has those that were lost with a disk while no lasting member had them, and
	// reported those that a retired replica has owned up to.
	destroyed, reported set
	// newKind has those that the new Type made, and stable those that some replica has collected.
	newKind, stable set
	// asked has the members that may be retired.
	asked map[gossip.MemberID]bool
	// changed means that a replica has joined or retired, mayLose that a disk was lost, and
	// isCopied that a store was started beside its original.
	changed, mayLose, isCopied bool
	// isSealing means that a loss has been sealed, and that some member may not know yet.
	isSealing bool
	err       error
}

func (l *ledger) fail(format string, args ...any) { l.err = cmp.Or(l.err, fmt.Errorf(format, args...)) }

func (f *fleet) newUpdate() (byte, bool) {
	if len(f.orders) == maxUpdates {
		return 0, false
	}
	f.orders = append(f.orders, gossip.Order{})
	return byte(len(f.orders) - 1), true
}

// apply checks the rules "once" and "order".
func (l *ledger) apply(value list, added item) list {
	u, order := added.update, added.order
	if slices.ContainsFunc(value, func(it item) bool { return it.update == u }) {
		l.fail("once: update %d was applied twice", u)
	}
	l.orders[u] = cmp.Or(l.orders[u], order)
	if l.orders[u] != order {
		l.fail("order: update %d has two orders", u)
	}
	i, _ := slices.BinarySearchFunc(value, order, func(it item, o gossip.Order) int { return it.order.Compare(o) })
	return slices.Insert(value, i, added)
}

func heldIn(records []transport.Record) (held set) {
	for _, rec := range records {
		held.addAll(markedIn(rec.Value))
	}
	return held
}

// noteDestroyed excuses the updates of a lost disk that no lasting member holds.
func (f *fleet) noteDestroyed(records []transport.Record) {
	f.mayLose = true
	lost := heldIn(records)
	for _, c := range f.computers {
		if f.isLasting(c) {
			lost = lost.without(heldIn(c.records()))
		}
	}
	f.destroyed.addAll(lost)
}

func (f *fleet) observe(n *sim.Node) error {
	if n.Index() >= computers {
		f.observeClient(f.sessions[n.Index()-computers])
	} else {
		f.observeReplica(f.computers[n.Index()])
	}
	return f.err
}

func (f *fleet) observeReplica(c *computer) {
	if c.isPlanting {
		c.planted = nil
	}
	for e, ok := c.machine.NextEvent(); ok; e, ok = c.machine.NextEvent() {
		switch e := e.(type) {
		case gossip.Updated:
			c.node.Logf("has made update %d", c.pending[e.ID])
			f.acked.add(c.pending[e.ID])
		case gossip.Joined:
			if e.Err == nil {
				f.changed = true
				f.world.Reach(joined)
			}
		case gossip.CaughtUp:
			if from := f.world.NodeAt(e.From); from != nil && metric(f.computers[from.Index()].machine, "set_aside_updates") > 0 {
				f.world.Reach(tookSetAside)
			}
		case gossip.Sealed:
			f.isSealing = true
		case gossip.Retired:
			f.noteRetired(c, e)
		case gossip.Warning:
			f.checkWarning(c, e.Err)
		}
	}
	f.observeStanding(c)
}

// observeStanding follows a replica's id and its progress, and is its name service.
func (f *fleet) observeStanding(c *computer) {
	members := c.machine.Members()
	for _, m := range members {
		if m.Self && m.ID != c.id {
			c.id = m.ID
			c.established = false
		}
		if m.Leaving {
			f.asked[m.ID] = true
		}
	}
	if status := c.machine.Status(); c.id != 0 && status.Log == 0 && status.Peers == len(members)-1 {
		c.established = true
		c.wasCounted = c.wasCounted || (!f.isCopied && !f.mayLose && len(members) == len(f.members()))
		c.isAmnesiac = c.isAmnesiac && (len(members) == 1 || !c.machine.IsCaughtUp())
	}
	f.isSealing = f.isSealing && slices.ContainsFunc(f.computers, (*computer).mayHaveLog)
	for _, name := range c.machine.Lookups() {
		if addr := f.resolve(name); addr != "" {
			c.machine.Locate(name, addr)
		}
	}
}

func (c *computer) mayHaveLog() bool {
	return c.isMember() && (!c.isServing() || c.machine.Status().Log > 0)
}

func (f *fleet) noteRetired(c *computer, e gossip.Retired) {
	c.retired = true
	f.changed = true
	updates, err := c.machine.Unshared()
	c.node.Logf("is retired, with %d unshared: %v", e.Unshared, updates)
	if !errors.Is(err, errNewKind) { // The operator would upgrade it, and ask again.
		f.err = cmp.Or(f.err, err)
	}
	f.reported.addAll(setOf(updates))
	if e.Unshared > uint64(len(updates)) {
		f.reported.addAll(heldIn(c.records())) // It can only count what has left its log.
	}
	if e.Unshared == 0 {
		f.world.Reach(handedOver)
	} else {
		f.world.Reach(toldLate)
	}
}

// checkWarning allows only what the operator has caused.
func (f *fleet) checkWarning(c *computer, warning error) {
	mayRetire := len(f.asked) > 0
	wasCounted := c.wasCounted && f.isLasting(c) && !c.isAmnesiac
	for _, known := range []struct {
		text      string
		isCaused  bool
		situation string
	}{
		{"is a copy", true, copyDetected},
		{"have run apart", f.mayLose || mayRetire, sideGaveWay},
		{"too late for the cluster: this replica gives way", !wasCounted, cameTooLate},
		{"too late for the cluster: the cluster refuses", f.mayLose || mayRetire, ""},
		{"have turned up", f.isSealing || (f.mayLose && !f.isOpen()), ""},
		{"knows of is retired", mayRetire, ""},
		{"has yet to fetch", mayRetire, ""},
		{"set aside", !c.isUpgraded, setAside},
		{"this Type is of Version 0", true, ""},
		{"different values", f.world.Option(optionApply), ""},
		{"calls itself", f.mayLose, ""}, // A late message of its own lost disk has reached it.
		{"is misconfigured", f.isCopied && !c.isOpen(), ""},
	} {
		if !known.isCaused || !strings.Contains(warning.Error(), known.text) {
			continue
		}
		if known.situation != "" {
			f.world.Reach(known.situation)
		}
		return
	}
	f.fail("warning: %v: %w", c.node, warning)
}

// observeClient checks the rules "session" and "loss".
func (f *fleet) observeClient(s *session) {
	for e, ok := s.machine.NextEvent(); ok; e, ok = s.machine.NextEvent() {
		updated, _ := e.(gossip.Updated)
		answered, _ := e.(gossip.Answered[[]byte])
		id := cmp.Or(updated.ID, answered.ID)
		q, open := s.pending[id]
		if !open {
			continue
		}
		delete(s.pending, id)
		err := cmp.Or(updated.Err, answered.Err)
		switch {
		case errors.Is(err, gossip.ErrLost):
			if !f.mayLose && len(f.asked) == 0 {
				f.fail("loss: %v was told of a loss, but no disk was lost and no replica retired", s.node)
			}
			s.node.Logf("is told of a loss")
			s.seen = set{}
		case err != nil:
			s.node.Logf("fails: %v", err)
		case q.query:
			s.node.Logf("reads %v", answered.Answer)
			if missing := q.seen.without(setOf(answered.Answer)); !missing.isEmpty() {
				f.fail("session: %v had seen updates %v, which its answer lacks", s.node, missing.members())
			}
			s.seen.addAll(setOf(answered.Answer))
		default:
			s.node.Logf("update %d is accepted", q.update)
			s.seen.add(q.update)
			f.acked.add(q.update)
		}
		if err == nil && f.world.Calm() {
			s.proved++
		}
		entries := metric(s.machine, "session_entries")
		if err == nil && entries < s.entries {
			f.world.Reach(sessionShrank)
		}
		s.entries = entries
		s.token = s.machine.Token()
	}
}

func metric(m transport.Meter, name string) int {
	all := m.AppendMetrics(nil)
	return int(all[slices.IndexFunc(all, func(m transport.Metric) bool { return m.Name == "stepnet_gossip_"+name })].Value)
}

func (f *fleet) members() []*computer {
	return slices.DeleteFunc(slices.Clone(f.computers), func(c *computer) bool { return !c.isMember() })
}

// timestampLimit is one entry for each member. A fixed list may keep seven more.
func (f *fleet) timestampLimit() int {
	if f.isOpen() {
		return len(f.members())
	}
	return founders + 7
}

// settled checks the rules that hold after the faults.
func (f *fleet) settled() error {
	members := f.members()
	if len(members) == 0 {
		return errors.New("members: none is left")
	}
	var ids []gossip.MemberID
	for _, c := range members {
		ids = append(ids, c.id)
	}
	slices.Sort(ids)
	first, _ := members[0].machine.Query(0)
	for _, c := range members {
		if err := f.checkMember(c, ids, first); err != nil {
			return err
		}
		if err := checkDivergenceIsTold(c, members); err != nil {
			return err
		}
	}
	for _, s := range f.sessions {
		if s.proved < proofRequests {
			return fmt.Errorf("service: %v is still waiting", s.node)
		}
		if s.entries > f.timestampLimit() {
			return fmt.Errorf("timestamps: %v has %d entries for %d members", s.node, s.entries, len(members))
		}
	}
	return nil
}

func (f *fleet) checkMember(c *computer, ids []gossip.MemberID, want []byte) error {
	listed := c.machine.Members()
	isRight := func(m gossip.Member, id gossip.MemberID) bool { return m.ID == id && m.Reachable && !m.Leaving }
	value, err := c.machine.Query(0)
	due := f.acked.without(f.destroyed)
	due = due.without(f.reported)
	missing := due.without(setOf(value))
	status := c.machine.Status()
	uncollected, _ := c.machine.Query(askUncollected)
	switch {
	case err != nil:
		return err
	case !slices.EqualFunc(listed, ids, isRight):
		return fmt.Errorf("members: %v lists %v, but %d are running", c.node, describe(listed), len(ids))
	case !missing.isEmpty():
		return fmt.Errorf("silent loss: %v lacks the acknowledged updates %v, which nobody has reported", c.node, missing.members())
	case !bytes.Equal(value, want):
		return fmt.Errorf("convergence: %v holds %v, but another holds %v", c.node, value, want)
	case status.Log > 0 || status.Executed > 0:
		return fmt.Errorf("clean-up: %v still has %d records and %d ids", c.node, status.Log, status.Executed)
	case !c.machine.IsCaughtUp():
		return fmt.Errorf("service: %v does not say that it has caught up", c.node)
	case f.world.Option(optionCollect) && len(uncollected) > 0:
		return fmt.Errorf("clean-up: %v has not been told that updates %v are stable", c.node, uncollected)
	case metric(c.machine, "timestamp_entries") > f.timestampLimit():
		return fmt.Errorf("timestamps: %v has %d entries for %d members", c.node, metric(c.machine, "timestamp_entries"), len(ids))
	}
	return nil
}

func describe(members []gossip.Member) (texts []string) {
	for _, m := range members {
		texts = append(texts, fmt.Sprintf("%v(reachable=%v leaving=%v)", m, m.Reachable, m.Leaving))
	}
	return texts
}
