package chat

import "github.com/stepnet/stepnet/transport"

// Leave ends the membership, with a [Stopped], once all that was said here has
// reached every member that is still in its view. It tells the others, which
// spares them a timeout; a member may also just exit.
func (n *Node) Leave(transport.Now) {
	n.leaving, n.due, n.owesAck = true, true, true
}

// saidAll reports whether the node is leaving and has delivered its last batch.
// Until then it still merges: one that was evicted during a pause would otherwise
// say its last words to nobody.
func (n *Node) saidAll() bool { return n.leaving && n.outbox.batches.Len() == 0 }

func (n *Node) tickLeave() {
	if n.role == stopped || !n.saidAll() {
		return
	}
	// The log is trimmed to what every member holds. A leader sees all of it out,
	// so that its successor has nothing to collect.
	needed := n.outbox.lastIndex
	if n.role == leading {
		needed = n.log.last()
	}
	if len(n.peers) > 0 && n.log.base.index < needed {
		return
	}
	for _, p := range n.peers {
		if !p.gone {
			n.send(p.addr, p.id, Message{kind: kindLeave})
		}
	}
	n.stop(nil)
}

func (n *Node) onLeave(m *Message) bool {
	p := n.byID[m.from]
	if p == nil || p.gone {
		return false
	}
	p.gone, n.due = true, true
	switch {
	case n.role == leading:
		n.announce(n.nextView(func(*peer) bool { return true }))
	case p.id == n.source.id && (n.role == following || n.role == pledged):
		n.startElection()
	}
	return true
}

// resign makes a leader go on alone, so that the others can go on together.
func (n *Node) resign() {
	for _, p := range n.peers {
		n.send(p.addr, p.id, Message{kind: kindResign, at: n.log.end()})
	}
	n.announce(n.nextView(func(*peer) bool { return false }))
}

func (n *Node) onResign(m *Message) bool {
	if !n.led() || m.from != n.source.id || m.at.view != n.view.id {
		return false
	}
	n.suspectSource()
	return true
}
