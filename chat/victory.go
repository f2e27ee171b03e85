package chat

import (
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// A dead leader may have sent its last entries to some members only. The victor
// collects them before it starts a view, and then passes them on, so that all who
// enter that view have delivered the same.

// ballot is a victor's record of one member's latest report.
type ballot struct {
	ticket  uint64
	at      position
	pledged bool
	ahead   bool
}

// fetch is a victor's request for entries. One at a time is enough, since the
// members that are ahead hold the same ones.
type fetch struct {
	from  memberID
	at    position
	until transport.Time
}

// claimVictory leaves the members five sixths of a Timeout, from the start of
// the election, to report. The group thus talks again within two Timeouts of the
// leader's death even if others died with it.
func (n *Node) claimVictory() {
	e := &n.election
	n.role, e.repeatAt = victor, n.now
	e.until = max(e.began.Add(n.cfg.Timeout*5/6), n.now.Add(n.cfg.Timeout/2))
	for _, p := range n.peers {
		p.ballot = ballot{}
	}
}

func (n *Node) sendVictory(p *peer, f flags) {
	n.send(p.addr, p.id, Message{
		kind: kindElectionVictory, at: n.log.end(), nickname: n.cfg.Nickname, ticket: p.ballot.ticket, flags: f,
	})
}

func (n *Node) onElectionReport(m *Message) bool {
	p, e := n.byID[m.from], &n.election
	if n.role != victor || p == nil {
		return false
	}
	if !m.flags.has(flagPledged) {
		if m.ticket != p.ballot.ticket {
			p.ballot, p.suspect = ballot{ticket: m.ticket}, false
			n.sendVictory(p, 0)
		}
		return true
	}
	if m.ticket != p.ballot.ticket {
		return false
	}
	p.ballot = ballot{ticket: m.ticket, at: m.at, pledged: true, ahead: m.flags.has(flagAhead)}
	e.backed, n.due = true, true
	served := e.fetch.from == p.id && e.fetch.at != n.log.end()
	if n.lacks(p) && (served || n.now >= e.fetch.until) {
		e.fetch = fetch{from: p.id, at: n.log.end(), until: n.now.Add(n.cfg.Timeout / 6)}
		n.sendVictory(p, flagFetch)
	}
	return true
}

// lacks reports whether p holds entries that this node has yet to fetch.
func (n *Node) lacks(p *peer) bool {
	_, reached := n.log.find(p.ballot.at)
	return p.ballot.ahead && !reached
}

func (n *Node) onFetched(m *Message) bool {
	if n.extend(m) {
		n.election.until, n.due = max(n.election.until, n.now.Add(n.cfg.Timeout/2)), true
	}
	return true
}

func (n *Node) collected() bool {
	return !slices.ContainsFunc(n.peers, func(p *peer) bool {
		return !p.gone && (n.lacks(p) || (p.awaited() && !p.ballot.pledged))
	})
}

// takeOffice starts a view of those who pledged from a position in this node's
// history. Any others form a group of their own, and the two merge later.
func (n *Node) takeOffice() {
	r := n.nextView(func(p *peer) bool {
		_, ok := n.log.find(p.ballot.at)
		return ok && p.ballot.pledged
	})
	r.tidy()
	n.install(r)
	n.beginReign()
	for _, p := range n.peers {
		index, _ := n.log.find(p.ballot.at)
		n.track(p, index)
	}
}
