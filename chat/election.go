package chat

import (
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// election is the state of a member whose leader is silent.
type election struct {
	// ticket is what a victor must echo to show that it hears this node.
	ticket   uint64
	began    transport.Time
	until    transport.Time // the end of the present role
	repeatAt transport.Time
	pledgee  string // the nickname of the victor that has this node's pledge

	// The rest is for a victor.
	backed bool // someone has pledged
	fetch  fetch
}

func (n *Node) suspectSource() {
	if p := n.byID[n.source.id]; p != nil {
		p.suspect = true
	}
	n.startElection()
}

func (n *Node) startElection() {
	n.role, n.due = candidate, true
	n.election = election{ticket: n.random(), began: n.now, until: n.now.Add(n.cfg.Timeout / 3), repeatAt: n.now}
}

// awaited reports whether an election should wait for word from p.
func (p *peer) awaited() bool { return !p.gone && !p.suspect }

func (n *Node) tickElection() {
	e := &n.election
	higher := func(p *peer) bool { return p.awaited() && p.nickname > n.cfg.Nickname }
	if n.role == outranked && n.now >= e.until {
		n.startElection()
	}
	if n.role == candidate && (n.now >= e.until || !slices.ContainsFunc(n.peers, higher)) {
		n.claimVictory()
	}
	if n.role == victor && (n.now >= e.until || n.collected()) {
		n.takeOffice()
		return
	}
	if n.now < e.repeatAt {
		return
	}
	e.repeatAt = n.now.Add(n.cfg.Heartbeat / 2)
	for _, p := range n.peers {
		switch {
		case p.gone:
		case n.role == candidate:
			n.send(p.addr, p.id, Message{kind: kindStartElection, at: n.log.end(), nickname: n.cfg.Nickname})
		case n.role == victor:
			n.sendVictory(p, 0)
		}
	}
}

// onClaim handles START_ELECTION and ELECTION_VICTORY. A member that still hears
// its leader ignores both, so that one with a bad link cannot unseat it.
func (n *Node) onClaim(from transport.Addr, m *Message) bool {
	switch {
	case n.role == joining || n.role == leading || len(from) > maxAddrBytes:
		return false
	case n.role == following && n.now.Sub(n.source.heard) < n.cfg.Timeout/2:
		return false
	case n.byID[m.from] == nil && m.at.index <= n.log.last():
		return false // it was evicted; one that is ahead may have joined since
	case n.role == following:
		n.suspectSource()
	}
	if p := n.byID[m.from]; p != nil {
		// The old leader may have known it by an address, such as a loopback one,
		// that is of no use from here.
		p.suspect, p.addr = false, from
	}
	if m.nickname < n.cfg.Nickname {
		n.send(from, m.from, Message{kind: kindElectionStop, nickname: n.cfg.Nickname})
	} else if m.kind == kindElectionVictory {
		n.report(from, m)
	}
	return true
}

func (n *Node) onElectionStop(m *Message) bool {
	if (n.role != candidate && n.role != outranked && n.role != victor) || m.nickname <= n.cfg.Nickname {
		return false
	}
	n.role, n.election.until = outranked, n.now.Add(n.cfg.Timeout/2)
	return true
}

// report tells a victor where this node stands. It pledges to stay there only
// once the victor has echoed its ticket: one that can send but not hear gets no
// pledge, and the others elect as if it were dead.
func (n *Node) report(to transport.Addr, victory *Message) {
	e := &n.election
	if n.role == pledged && victory.nickname < e.pledgee {
		return
	}
	reply := Message{kind: kindElectionReport, at: n.log.end(), ticket: e.ticket}
	if victory.ticket == e.ticket {
		n.role, n.source, e.pledgee = pledged, source{victory.from, to, n.now}, victory.nickname
		index, ok := n.log.find(victory.at)
		reply.flags = flagPledged | flagAhead.when(ok && index < n.log.last())
		if ok && victory.flags.has(flagFetch) {
			n.handOver(index)
		}
	}
	n.send(to, victory.from, reply)
}

// handOver sends the victor some of the entries after index.
func (n *Node) handOver(index uint64) {
	const framesPerFetch = 8
	for range framesPerFetch {
		if index == n.log.last() || n.links.Full(n.source.addr) {
			return
		}
		var m Message
		m, index = n.log.frame(index)
		n.send(n.source.addr, n.source.id, m)
	}
}
