package chat

import (
	"cmp"
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// search is a leader's effort to find the members that its group has lost.
type search struct {
	since, probeAt transport.Time
	asked          []transport.Addr // since probeAt was last reached
}

// merge is the state of a leader that is handing its group to another. It orders
// nothing meanwhile, so that its members can all enter from one position.
type merge struct {
	leader   memberID
	nickname string
	addr     transport.Addr
	ticket   uint64
	until    transport.Time
	applied  bool
}

func (n *Node) beginSearch() { n.reign.search = search{since: n.now, probeAt: n.now} }

func (n *Node) searching() bool {
	return len(n.view.lost) > 0 && n.reign.search.probeAt.Sub(n.reign.search.since) < n.cfg.RedialFor
}

func (n *Node) searchDeadline() transport.Time {
	if !n.searching() {
		return transport.Never
	}
	return n.reign.search.probeAt
}

// tickSearch probes less often as time passes: a partition is noticed to have
// healed within an eighth of its length.
func (n *Node) tickSearch() {
	s := &n.reign.search
	if n.now < n.searchDeadline() {
		return
	}
	s.probeAt = n.now.Add(min(max(n.now.Sub(s.since)/8, n.cfg.Timeout/3), 20*n.cfg.Timeout))
	s.asked = s.asked[:0]
	if n.reign.merge != nil || n.saidAll() || n.busy() {
		return
	}
	for _, lost := range n.view.lost {
		if lost.addr != n.self.addr && n.peerAt(lost.addr) == nil {
			n.probe(lost.addr, lost.nickname)
		}
	}
}

func (n *Node) probe(addr transport.Addr, nickname string) {
	n.send(addr, 0, n.groupAddMe(addr, nickname))
}

func (n *Node) groupAddMe(addr transport.Addr, seeks string) Message {
	return Message{
		kind: kindAddMe, at: n.log.end(), nickname: n.cfg.Nickname, addr: addr,
		seeks: seeks, size: uint64(len(n.view.members)),
	}
}

// yieldsTo reports whether this group should join the one that sent m, rather
// than the reverse. The larger keeps its leader, so that a member who comes and
// goes does not unseat it each time.
func (n *Node) yieldsTo(m *Message) bool {
	return cmp.Or(
		cmp.Compare(uint64(len(n.view.members)), m.size),
		cmp.Compare(n.cfg.Nickname, m.nickname),
		cmp.Compare(n.id, m.from),
	) < 0
}

// canMerge reports whether no member has a batch that the other group may have
// delivered and this one has not. Both groups check, so nothing that is ordered
// after a merge is known to anyone from before it.
func (n *Node) canMerge() bool {
	return !n.busy() && !n.outbox.unsure() &&
		!slices.ContainsFunc(n.peers, func(p *peer) bool { return !p.progress.sure })
}

func (n *Node) onMergeAnswer(from transport.Addr, m *Message) bool {
	switch r := &n.reign; {
	case m.kind == kindLeaderID:
		// Members with stale views may point at each other, so follow only once.
		if s := &r.search; !slices.Contains(s.asked, m.addr) && len(s.asked) < maxLost {
			s.asked = append(s.asked, m.addr)
			n.probe(m.addr, m.nickname)
		}
	case m.kind == kindJoinFailure && r.merge != nil && r.merge.leader == m.from:
		r.merge, n.due = nil, true
	case m.kind == kindJoinChallenge && r.merge == nil && m.nickname != "" && !n.saidAll() && n.canMerge():
		r.merge = &merge{leader: m.from, nickname: m.nickname, addr: from, ticket: m.ticket, until: n.now.Add(n.cfg.Timeout)}
		n.due = true
	}
	return true
}

// tickMerge applies once every member has the whole log. If no view comes, the
// group goes on by itself, and whoever does enter the other view has left it.
func (n *Node) tickMerge(repeat bool) {
	switch g := n.reign.merge; {
	case g == nil:
	case n.now >= g.until:
		n.reign.merge = nil
	case n.reign.stable == n.log.last() && (repeat || !g.applied):
		g.applied = true
		m := n.groupAddMe(g.addr, g.nickname)
		m.ticket, m.roster = g.ticket, &roster{id: n.view.id, leader: n.id, lost: n.view.lost}
		for _, member := range n.view.members {
			m.roster.members = append(m.roster.members, n.byID[member.id].member)
		}
		n.send(g.addr, 0, m)
	}
}
