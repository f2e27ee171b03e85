package chat

import "github.com/stepnet/stepnet/transport"

// source is the member from which this node takes entries: its leader, or the
// victor of an election.
type source struct {
	id    memberID
	addr  transport.Addr
	heard transport.Time
}

// led reports whether this node follows the leader of its own view, rather than
// a victor whose view it has yet to reach.
func (n *Node) led() bool { return n.role == following && n.view.leader == n.source.id }

// hearSource reports whether m is from the source, and notes that it lives. That
// ends an election, unless others already count on this node to finish it.
func (n *Node) hearSource(m *Message) bool {
	if m.from != n.source.id || n.role == leading || n.role == joining || (n.role == victor && n.election.backed) {
		return false
	}
	// A leader that has not heard this node for a while is no more use than one
	// that has been silent as long.
	p := n.byID[m.from]
	if m.unheard >= n.cfg.Timeout || (p != nil && p.gone) {
		return false
	}
	if p != nil {
		p.suspect = false
	}
	n.role, n.source.heard = following, max(n.source.heard, n.now.Add(-m.unheard))
	n.owesAck, n.due = true, true
	n.confirmMembership()
	if m.at.view == n.view.id {
		n.log.trim(m.stable)
	}
	return true
}

// onHeartbeat also finds the loss of a last message, which no later one shows.
// A heartbeat from a stranger means that the view which admits this node was lost.
func (n *Node) onHeartbeat(from transport.Addr, m *Message) bool {
	if !n.hearSource(m) || !n.log.holds(m.at) {
		n.askAgain(from, m)
	}
	return true
}

func (n *Node) askAgain(from transport.Addr, m *Message) {
	n.send(from, m.from, Message{kind: kindResend, at: n.log.end(), round: m.round})
}

func (n *Node) onEntries(from transport.Addr, m *Message) bool {
	switch {
	case n.role == victor && n.byID[m.from] != nil && n.byID[m.from].ballot.pledged:
		return n.onFetched(m)
	case m.kind == kindParticipantUpdate && n.admittedBy(m.roster):
		n.enter(m)
		n.role, n.source, n.owesAck = following, source{m.from, from, n.now}, true
		return true
	case !n.hearSource(m):
		return false
	case !n.extend(m) && !n.log.holds(m.at):
		n.askAgain(from, m)
	}
	return true
}

// admittedBy reports whether r brings this node in from outside its history.
func (n *Node) admittedBy(r *roster) bool {
	if !r.has(n.id) || r.leader == n.id {
		return false
	}
	if n.role == joining {
		return r.newcomer == n.id
	}
	return r.merged == n.log.end()
}

// enter adopts another group's history, from the view that admits this node.
func (n *Node) enter(m *Message) {
	n.log, n.reign = log{base: m.at}, reign{}
	n.outbox.lastIndex = 0
	n.install(m.roster)
	n.pause = pause{}
}

// extend appends what m adds to the log, and reports whether there was any.
//
// Safety rests on this alone, whoever sent m and however late: an entry is taken
// only at the very position that it was written to follow.
func (n *Node) extend(m *Message) bool {
	end := n.log.end()
	if m.kind == kindParticipantUpdate {
		switch {
		case m.at == end && m.roster.has(n.id) && m.roster.leader != n.id:
			n.install(m.roster)
		case n.admittedBy(m.roster):
			n.enter(m)
		}
	} else if m.at.view == end.view && m.at.index <= end.index {
		for _, e := range m.entries[min(end.index-m.at.index, uint64(len(m.entries))):] {
			if e.batch = n.log.spares.copyOf(e.batch); !n.deliver(e) {
				break
			}
		}
	}
	return n.log.end() != end
}

func (n *Node) tickFollow() {
	if n.now >= n.source.heard.Add(n.cfg.Timeout) {
		n.suspectSource()
		return
	}
	if n.role != following {
		return
	}
	if n.owesAck {
		n.owesAck = false
		n.send(n.source.addr, n.source.id, Message{
			kind: kindAck, at: n.log.end(), number: n.outbox.cursor.sent, round: n.outbox.cursor.round,
			read: n.inbox.read, flags: flagBusy.when(n.busy()) | flagUnsure.when(n.outbox.unsure()),
		})
	}
	for n.led() && !n.links.Full(n.source.addr) {
		number, batch, ok := n.outbox.next(n.pause.wary)
		if !ok {
			return
		}
		n.send(n.source.addr, n.source.id, Message{kind: kindSay, number: number, round: n.outbox.cursor.round, batch: batch})
	}
}

// onResend goes back in the stream to its sender: the log if this node leads,
// and otherwise its own batches.
func (n *Node) onResend(m *Message) bool {
	p, rest := n.byID[m.from], n.cfg.Heartbeat/2
	switch {
	case p != nil && n.role == leading:
		from := p.progress.acked
		if n.log.holds(m.at) {
			from = max(from, m.at.index)
		}
		n.due = p.progress.cursor.rewind(n.now, rest, m.round, from) || n.due
	case m.from == n.source.id && n.led():
		n.due = n.outbox.cursor.rewind(n.now, rest, m.round, max(m.number, n.outbox.delivered)) || n.due
	default:
		return false
	}
	return true
}
