package filesearch

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/filesearch/internal/message"
	"github.com/stepnet/stepnet/transport"
)

// Of two neighbours, at most one holds the other's grant, and a node hands over
// only while it holds them all. So none of its neighbours can leave meanwhile,
// and the links that the heir makes are still there when the node says goodbye.

type stage uint8

const (
	staying stage = iota
	asking        // for grants or, with all of them, for the heir's word
	parting       // it has said goodbye
	left
)

type leave struct {
	stage    stage
	id       transport.ID
	giveUpAt transport.Time
	retryAt  transport.Time

	heir       *peer // nil unless a hand-over is under way
	handOver   transport.ID
	failed     bool // a hand-over, since the last retry
	farewells  int  // unanswered
	successors []message.Contact
}

// Leave takes the node out of the overlay, which stays connected. It ends with a
// [Left], within Config.LeaveTimeout. Searches and fetches that are under way
// then fail, and the node takes no more commands.
func (n *Node) Leave(now transport.Now) (transport.ID, error) {
	id, err := n.admit(now, false)
	if err == nil {
		n.leave = leave{stage: asking, id: id, giveUpAt: n.now.Add(n.cfg.LeaveTimeout)}
		n.due = true
	}
	return id, err
}

func (n *Node) leaveDeadline() transport.Time {
	switch l := &n.leave; l.stage {
	case asking:
		if due := n.orphansDue(); due > n.now {
			return min(l.retryAt, l.giveUpAt, due)
		}
		return min(l.retryAt, l.giveUpAt)
	case parting:
		return l.giveUpAt
	default:
		return transport.Never
	}
}

func (n *Node) advanceLeave() {
	l := &n.leave
	if l.stage == asking && n.now >= l.giveUpAt {
		n.finishLeave(fmt.Errorf("filesearch: leave: %w", ErrLeaveTimeout))
	}
	if l.stage == asking {
		n.ask()
		if l.heir == nil && !l.failed && n.mayHandOver() {
			n.handOver()
		}
	}
	if l.stage == parting && (l.farewells == 0 || n.now >= l.giveUpAt) {
		n.finishLeave(nil)
	}
}

func (n *Node) ask() {
	l := &n.leave
	retry := n.now >= l.retryAt
	if retry {
		l.retryAt, l.failed = n.now.Add(leaveRetry), false
	}
	for _, p := range n.circle {
		if p.neighbour && !p.granted && (retry || !p.asked) {
			p.asked = true
			n.send(p, message.Body{Kind: message.CanILeave, Priority: n.cfg.ID})
		}
	}
}

func (n *Node) mayHandOver() bool {
	return n.now >= n.orphansDue() &&
		!slices.ContainsFunc(n.circle, func(p *peer) bool { return !p.granted || len(p.joins) > 0 })
}

func (n *Node) onCanILeave(p *peer, m *message.Body) {
	first := cmp.Or(cmp.Compare(n.cfg.ID, m.Priority), cmp.Compare(n.instance, p.instance)) < 0
	if n.leave.stage == asking && (first || n.leave.heir != nil) {
		n.send(p, message.Body{Kind: message.NoYouCannot})
		return
	}
	// Saying yes gives back the grant that p may have made before it wanted to
	// leave. Two cannot cross: once the first in priority asks, it says only no.
	p.granted = false
	n.send(p, message.Body{Kind: message.YesYouCan})
}

func (n *Node) onYesYouCan(p *peer) bool {
	p.granted, n.due = p.asked, true
	return p.asked
}

func (n *Node) handOver() {
	l := &n.leave
	if len(n.circle) == 0 {
		l.stage = parting
		return
	}
	l.heir, l.handOver = n.choose(n.circle), n.nextID()
	var others []message.Contact
	for _, p := range n.circle {
		if p != l.heir {
			others = append(others, p.contact())
		}
	}
	if len(others) == 0 {
		n.sayGoodbye()
		return
	}
	n.send(l.heir, message.Body{Kind: message.HandOver, ID: l.handOver, Contacts: others})
}

// onHandOver joins the nodes that a leaver or an orphan names, and says when that
// is done, and with which of them it failed.
func (n *Node) onHandOver(p *peer, m *message.Body) bool {
	ack, cost := message.Body{Kind: message.HandOverAck, ID: m.ID}, len(m.Contacts)
	if p.inherited+cost > 4*maxCircle {
		ack.Reason = message.ReasonBusy
		n.send(p, ack)
		return false
	}
	p.inherited += cost
	n.linkAll(m.Contacts, func(c message.Contact, err error) {
		if err != nil {
			ack.Reason, ack.Contacts = message.ReasonUnreachable, append(ack.Contacts, c)
		}
	}, func() {
		if p.inherited -= cost; p.neighbour {
			n.send(p, ack)
		}
	})
	return true
}

func (n *Node) onHandOverAck(p *peer, m *message.Body) {
	switch l := &n.leave; {
	case l.heir != p || l.handOver != m.ID: // voided meanwhile, or a repair's
		n.onAnchorAck(p, m)
	case m.Reason != 0:
		l.heir, l.failed = nil, true
	default:
		n.sayGoodbye()
	}
}

func (n *Node) sayGoodbye() {
	l := &n.leave
	heir, leads := l.heir, n.leads()
	l.stage, l.successors = parting, []message.Contact{heir.contact()}
	for _, p := range n.neighbours() {
		n.dismiss(p, nil)
		p.parting = true
		l.farewells++
		bye := message.Body{Kind: message.Bye}
		if p == heir {
			bye.Contacts = leads
		}
		n.send(p, bye)
	}
}

func (n *Node) onBye(p *peer, m *message.Body) {
	n.dismiss(p, nil)
	n.send(p, message.Body{Kind: message.ByeAck})
	n.inherit(m.Contacts)
	n.reanchor(p)
}

func (n *Node) onByeAck(p *peer) bool {
	if !p.parting {
		return false
	}
	p.parting, n.due = false, true
	n.leave.farewells--
	return true
}

func (n *Node) finishLeave(err error) {
	n.leave.stage, n.losses = left, nil
	n.abortSearches()
	for _, f := range slices.Clone(n.fetches) {
		n.abortFetch(f, ErrLeaving)
	}
	for _, p := range slices.Clone(n.roster) {
		n.hangUp(p, ErrLeaving)
	}
	n.events.Push(Left{ID: n.leave.id, Err: err})
}
