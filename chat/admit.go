package chat

import (
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// applicant is a node or a group that has been challenged. By echoing the ticket
// it shows that it can hear, that the address is its own, and that the request is
// no stale copy.
type applicant struct {
	id     memberID
	addr   transport.Addr
	ticket uint64
	since  transport.Time
}

// onAddMe handles a node that wants to join or, if m.seeks is set, the leader of
// a group that looks for a member it lost.
func (n *Node) onAddMe(from transport.Addr, m *Message) bool {
	group := m.seeks != ""
	switch {
	case m.from == n.id, len(from) > maxAddrBytes:
		return false
	case group && m.seeks != n.cfg.Nickname:
		return false // a stranger has this address now, and its chat is its own
	case n.byID[m.from] != nil && (group || n.role == leading):
		// It is being sent its view already, or else will soon be evicted.
	case n.led():
		n.answer(from, m, Message{kind: kindLeaderID, nickname: n.byID[n.source.id].nickname, addr: n.source.addr})
	case n.role != leading || n.saidAll() || n.reign.merge != nil || (group && !n.canMerge()):
		n.answer(from, m, Message{kind: kindJoinFailure})
	case group && m.ticket == 0 && n.yieldsTo(m):
		n.probe(from, m.nickname)
	case n.pause.wary && len(n.peers) > 0:
		n.answer(from, m, Message{kind: kindJoinFailure})
	default:
		return n.consider(from, m)
	}
	return true
}

func (n *Node) answer(to transport.Addr, request *Message, m Message) {
	m.at = request.at
	n.send(to, request.from, m)
}

func (n *Node) consider(from transport.Addr, m *Message) bool {
	size := len(n.view.members)
	if m.seeks == "" && n.peerAt(from) != nil {
		size--
	}
	if max(m.size, 1) > uint64(max(n.cfg.MaxMembers-size, 0)) {
		n.answer(from, m, Message{kind: kindJoinFailure, flags: flagFull})
		return true
	}
	a := n.applicant(from, m.from)
	switch r := m.roster; {
	case m.ticket != a.ticket:
		n.answer(from, m, Message{kind: kindJoinChallenge, nickname: n.cfg.Nickname, ticket: a.ticket})
	case m.seeks == "":
		n.admitNode(a, m)
	case r != nil && r.leader == m.from && r.id == m.at.view && uint64(len(r.members)) == m.size:
		n.admitGroup(a, m)
	default:
		return false
	}
	return true
}

// applicant returns the record of the process at addr, with a new ticket if it
// has none that is recent.
func (n *Node) applicant(addr transport.Addr, id memberID) applicant {
	for _, a := range n.reign.applicants {
		if a.addr == addr && a.id == id && n.now.Sub(a.since) < 4*n.cfg.Timeout {
			return a
		}
	}
	if n.forgetApplicant(addr); len(n.reign.applicants) >= n.cfg.MaxMembers {
		n.forgetApplicant(n.reign.applicants[0].addr)
	}
	a := applicant{id: id, addr: addr, ticket: n.random(), since: n.now}
	n.reign.applicants = append(n.reign.applicants, a)
	return a
}

func (n *Node) forgetApplicant(addr transport.Addr) {
	n.reign.applicants = slices.DeleteFunc(n.reign.applicants, func(a applicant) bool { return a.addr == addr })
}

func (n *Node) peerAt(addr transport.Addr) *peer {
	if i := slices.IndexFunc(n.peers, func(p *peer) bool { return p.addr == addr }); i >= 0 {
		return n.peers[i]
	}
	return nil
}

func (n *Node) holderOf(nickname string) *peer {
	for _, m := range n.view.members {
		if m.nickname == nickname {
			return n.byID[m.id]
		}
	}
	return nil
}

// defends reports whether the holder of a nickname has shown life since a asked
// for it. Until then a may be the same person, restarted at another address.
func (n *Node) defends(holder *peer, a applicant) bool {
	return holder == n.self || (holder.progress.arrived() && holder.progress.heard > a.since)
}

// admitNode adds a newcomer. An address has one process, so a member that had
// the applicant's is dead, and the newcomer takes its place at once.
func (n *Node) admitNode(a applicant, m *Message) {
	dead, holder := n.peerAt(a.addr), n.holderOf(m.nickname)
	switch {
	case holder == nil || holder == dead:
		r := n.nextView(func(p *peer) bool { return p != dead })
		r.newcomer = a.id
		n.admit(r, a, m, member{id: a.id, nickname: m.nickname, addr: a.addr})
	case n.defends(holder, a):
		n.answer(a.addr, m, Message{kind: kindJoinNicknameFailure})
	default:
		n.answer(a.addr, m, Message{kind: kindJoinFailure})
	}
}

// admitGroup merges another group into this one, except for namesakes. Those count
// as lost, like anyone else who is left out without having said LEAVE.
func (n *Node) admitGroup(a applicant, m *Message) {
	var admitted, namesakes []member
	for _, other := range m.roster.members {
		if other.id == a.id {
			other.addr = a.addr
		}
		holder := n.holderOf(other.nickname)
		switch {
		case n.byID[other.id] != nil, n.peerAt(other.addr) != nil, other.addr == n.self.addr, other.addr == m.addr,
			holder != nil && !n.defends(holder, a):
			// One of the two views may be out of date, which a timeout will mend.
			n.answer(a.addr, m, Message{kind: kindJoinFailure})
			return
		case holder != nil:
			namesakes = append(namesakes, other)
		default:
			admitted = append(admitted, other)
		}
	}
	for _, other := range namesakes {
		n.send(other.addr, other.id, Message{kind: kindJoinNicknameFailure, at: m.at})
	}
	if len(admitted) > 0 {
		r := n.nextView(func(*peer) bool { return true })
		r.merged, r.lost = m.at, slices.Concat(r.lost, m.roster.lost, namesakes)
		n.admit(r, a, m, admitted...)
	}
}

func (n *Node) admit(draft *roster, a applicant, m *Message, members ...member) {
	if me := &draft.members[0]; me.addr == "" {
		me.addr = m.addr // a founder learns its address from the first to reach it
	}
	draft.members = append(draft.members, members...)
	n.forgetApplicant(a.addr)
	n.announce(draft)
}
