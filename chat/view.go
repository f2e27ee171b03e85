package chat

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// memberID names one run of a process. A restart makes a new member.
type memberID uint64

type member struct {
	id       memberID
	nickname string
	addr     transport.Addr
	said     uint64 // the number of its last batch in the log
}

// roster is a view, as the log holds it. It never changes.
type roster struct {
	id      uint64
	leader  memberID
	members []member // by nickname
	lost    []member // who went without a word, oldest first
	// Besides from the entry before it, a view can be entered by a newcomer, or
	// from the position of a group that merges.
	newcomer memberID
	merged   position
}

func (r *roster) has(id memberID) bool {
	return slices.ContainsFunc(r.members, func(m member) bool { return m.id == id })
}

func (r *roster) valid() bool {
	seen := make(map[memberID]bool, len(r.members))
	for i, m := range r.members {
		if seen[m.id] || (i > 0 && r.members[i-1].nickname >= m.nickname) {
			return false
		}
		seen[m.id] = true
	}
	return r.id != 0 && seen[r.leader]
}

// peer is what this node knows of a member of its view.
type peer struct {
	member
	gone     bool // has said LEAVE
	suspect  bool // fell silent while this node followed it
	ballot   ballot
	progress progress
}

// Status is the group as one member has it now. It may be ahead of the events
// that have been read, and is empty until the member has joined.
type Status struct {
	// Leader is the nickname of the member that orders the messages.
	Leader string
	// Members are in order of nickname.
	Members []Member
}

// Status returns a copy of the present view.
func (n *Node) Status() (status Status) {
	if n.view == nil {
		return status
	}
	status.Leader = n.byID[n.view.leader].nickname
	for _, m := range n.view.members {
		status.Members = append(status.Members, m.public())
	}
	return status
}

// install appends a view, which includes this node, and tells the application.
func (n *Node) install(r *roster) {
	event := View{ID: r.id, Missed: r.merged != position{}}
	old := n.byID
	n.byID, n.peers = make(map[memberID]*peer, len(r.members)), make([]*peer, 0, len(r.members))
	for _, m := range r.members {
		p := old[m.id]
		if p == nil {
			p = new(peer)
			event.Joined = append(event.Joined, m.public())
		}
		p.member, n.byID[m.id] = m, p
		// Only a victor that is catching up still has an election to hurry.
		p.suspect = p.suspect && n.role == victor && r.leader != n.id
		if m.id != n.id {
			n.peers = append(n.peers, p)
		}
	}
	if n.view != nil {
		for _, m := range n.view.members {
			if n.byID[m.id] == nil {
				event.Left = append(event.Left, m.public())
			}
		}
		if n.view.leader != r.leader {
			n.outbox.changeLeader()
		}
	}
	n.view, n.self, n.due = r, n.byID[n.id], true
	status := n.Status()
	event.Members, event.Leader = status.Members, status.Leader
	e := entry{roster: r}
	n.log.append(e)
	n.inbox.push(delivery{event: event, cost: e.cost()})
}

func (m member) public() Member { return Member{Nickname: m.nickname, Addr: m.addr} }

// deliver appends a batch, which the log then owns, if it is its sender's next.
// Every member keeps that count, so whichever of them leads next recognises a
// batch that is resent although it was already ordered.
func (n *Node) deliver(e entry) bool {
	sender := n.byID[e.sender]
	if sender == nil || e.number != sender.said+1 {
		return false
	}
	sender.said = e.number
	n.log.append(e)
	n.inbox.push(delivery{from: sender.nickname, own: sender == n.self, batch: bytes.Clone(e.batch), cost: e.cost()})
	if sender == n.self {
		n.outbox.confirm(e.number, n.log.last())
		n.due = n.due || n.outbox.batches.Len() > 0
	}
	return true
}

// nextView drafts a view led by this node, of itself and the peers to keep.
func (n *Node) nextView(keep func(*peer) bool) *roster {
	r := &roster{id: n.random(), leader: n.id, members: []member{n.self.member}}
	if n.role != leading || n.searching() {
		r.lost = slices.Clone(n.view.lost)
	}
	for _, p := range n.peers {
		switch {
		case p.gone:
		case keep(p):
			r.members = append(r.members, p.member)
		default:
			r.lost = append(r.lost, p.member)
		}
	}
	return r
}

// tidy puts a draft in order, and forgets the lost who are back or listed twice.
func (r *roster) tidy() {
	slices.SortFunc(r.members, func(a, b member) int { return cmp.Compare(a.nickname, b.nickname) })
	known := make(map[Member]bool, len(r.members))
	for _, m := range r.members {
		known[m.public()] = true
	}
	var lost []member
	for _, m := range slices.Backward(r.lost) {
		if !known[m.public()] && len(lost) < maxLost {
			known[m.public()] = true
			lost = append(lost, m)
		}
	}
	slices.Reverse(lost)
	r.lost = lost
}
