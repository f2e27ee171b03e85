package chat

import (
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// membership is the present view, and a record of each member in it.
type membership struct {
	view  *roster // nil until the node has joined
	self  *peer
	peers []*peer            // the other members, in order of nickname
	byID  map[memberID]*peer // peers and self
	// teller is the member from which the views come, or zero if this node leads.
	teller teller
}

// peer is what this node knows of a member. It lasts from view to view.
type peer struct {
	member
	// route is where this node sends to it, which need not be the address that the view lists.
	route   transport.Addr
	left    bool // it has said LEAVE
	suspect bool // it fell silent while this node followed it

	report   report    // kept only by a victor
	progress *progress // nil until this node leads, since it is most of the record
}

// awaited reports whether an election should wait for word from p.
func (p *peer) awaited() bool { return !p.left && !p.suspect }

func (ms *membership) alone() bool { return len(ms.peers) == 0 }

// anyPeer reports whether one of the other members meets a condition.
func (ms *membership) anyPeer(condition func(*peer) bool) bool {
	return slices.ContainsFunc(ms.peers, condition)
}

// allExtended reports whether a leader knows that all its members have the extensions to
// the first release. Only then may its log hold entries that need them.
func (ms *membership) allExtended() bool {
	return !ms.anyPeer(func(p *peer) bool { return !p.progress.status.has(flagExtended) })
}

// peerAt returns the other member that has an address, or nil.
func (ms *membership) peerAt(addr transport.Addr) *peer {
	for _, p := range ms.peers {
		if p.addr == addr || p.route == addr {
			return p
		}
	}
	return nil
}

// holderOf returns the member that has a nickname, or nil. It may be this node.
func (ms *membership) holderOf(nickname string) *peer {
	for _, m := range ms.view.members {
		if m.nickname == nickname {
			return ms.byID[m.id]
		}
	}
	return nil
}

// clearSuspicions is for a node that has just got a view from a working leader.
// That leader decides who is alive, and the next election starts afresh.
func (ms *membership) clearSuspicions() {
	for _, p := range ms.peers {
		p.suspect = false
	}
}

func (ms *membership) status() Status {
	if ms.view == nil {
		return Status{}
	}
	return Status{Leader: ms.byID[ms.view.leader].nickname, Members: publicMembers(ms.view.members)}
}

// publicMembers returns members as the application sees them, or nil if there are none.
func publicMembers(members []member) []Member {
	public := slices.Grow([]Member(nil), len(members))
	for _, m := range members {
		public = append(public, m.public())
	}
	return public
}

// switchTo makes next the present view. It must include self.
func (ms *membership) switchTo(next *roster, self memberID) {
	byID := make(map[memberID]*peer, len(next.members))
	peers := make([]*peer, 0, len(next.members))
	for _, m := range next.members {
		p := ms.byID[m.id]
		if p == nil {
			p = new(peer)
		}
		p.member = m
		byID[m.id] = p
		if m.id != self {
			peers = append(peers, p)
		}
	}
	*ms = membership{view: next, self: byID[self], peers: peers, byID: byID, teller: ms.teller}
	for _, p := range peers {
		// A leader hears its members, and so knows better than the view where they are.
		if p.route == "" || next.leader != self {
			p.route = ms.routeTo(p.member)
		}
	}
}

// describe returns the event for the present view, for an application that last saw
// previous. That is nil if it has seen none.
func (ms *membership) describe(previous *roster) View {
	status := ms.status()
	joined, left := ms.changesSince(previous)
	return View{
		ID: ms.view.id, Leader: status.Leader, Members: status.Members, Missed: ms.view.isMerge(),
		Joined: publicMembers(joined), Left: publicMembers(left),
	}
}

// changesSince compares the present view with an earlier one, which may be nil.
func (ms *membership) changesSince(previous *roster) (joined, left []member) {
	if previous == nil {
		return ms.view.members, nil
	}
	stayed := make(map[memberID]bool, len(previous.members))
	for _, m := range previous.members {
		stayed[m.id] = true
		if ms.byID[m.id] == nil {
			left = append(left, m)
		}
	}
	joined = make([]member, 0, len(ms.view.members)-len(previous.members)+len(left))
	for _, m := range ms.view.members {
		if !stayed[m.id] {
			joined = append(joined, m)
		}
	}
	return joined, left
}

// draft returns the view, led by this node, that results from a change.
func (r *replica) draft(change viewChange) *roster {
	self := r.self.carriedOver()
	self.learnOwnAddr(change.ownAddr)
	next := &roster{
		id: r.randomID(), leader: self.id, members: []member{self},
		newcomer: change.newcomer, merged: change.merged, clock: max(r.clock, change.clock, 1),
	}
	if !change.forgetLost {
		next.lost = slices.Clone(r.view.lost)
	}
	for _, p := range r.peers {
		switch {
		case p.left:
			// It chose to go, so nobody looks for it.
		case change.evicts != nil && change.evicts(p):
			next.lost = append(next.lost, p.carriedOver())
		default:
			next.members = append(next.members, p.carriedOver())
		}
	}
	next.members = append(next.members, change.admitted...)
	next.lost = append(next.lost, change.alsoLost...)
	publish(next.members, self.addr)
	publish(next.lost, self.addr)
	next.normalize()
	return next
}
