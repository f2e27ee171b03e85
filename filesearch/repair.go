package filesearch

import (
	"errors"
	"slices"
	"time"

	"github.com/stepnet/stepnet/filesearch/internal/message"
	"github.com/stepnet/stepnet/transport"
)

// A node that vanishes leaves orphans, each with a list of the others. Each makes
// the hand-over that the node did not: it joins the first live one on its list,
// the anchor, and has that one join the rest. Lists that agree give one star, and
// lists that differ give stars that touch.
//
// An orphan is struck off only when a link to it exists, here or at the anchor, or
// when it refuses, as one does that has left or been replaced. Until then it is
// tried again, for Config.RedialFor, and a leaver passes it on to its heir.

const (
	firstRedial    = time.Second
	maxRedialPause = 30 * time.Second
	// maxLeads bounds what a leaver passes on.
	maxLeads = 2 * (maxElders + maxMissing)
)

// loss is a neighbour that went without a goodbye. It may be dead, or only out
// of reach, so each round calls it and, failing that, repairs around it.
type loss struct {
	who message.Contact
	at  transport.Time
	// orphans is replaced, never changed in place: a round holds a part of it.
	orphans []message.Contact

	inherited bool // from a leaver: there are only orphans
	dead      bool // there is no use in calling who
	regained  bool
	busy      bool // a round waits for a join
	retryAt   transport.Time
	pause     time.Duration

	anchor   *peer // nil unless it has yet to answer
	handOver transport.ID
	handed   []message.Contact
}

func (l *loss) strikeOff(settled func(message.Contact) bool) {
	l.orphans = slices.DeleteFunc(slices.Clone(l.orphans), settled)
}

// tried takes note of how a join of an orphan ended.
func (l *loss) tried(orphan message.Contact, err error) {
	if err == nil || errors.Is(err, ErrRefused) {
		l.strikeOff(func(c message.Contact) bool { return c == orphan })
	}
}

func (n *Node) addLoss(l *loss) {
	l.at, l.pause, l.retryAt = n.now, firstRedial, n.now.Add(firstRedial)
	if len(n.losses) == maxCircle {
		n.losses = slices.Delete(n.losses, 0, 1)
	}
	n.losses = append(n.losses, l)
}

func (n *Node) lose(p *peer, cause error) {
	if n.leave.stage >= parting {
		return
	}
	l := &loss{who: p.contact(), orphans: p.known}
	if n.addLoss(l); n.worthRetry(cause, 0) {
		n.call(l)
	} else {
		n.mend(l, l.orphans)
	}
}

// leads lists those whom the node has yet to reach, the latest loss first.
func (n *Node) leads() (leads []message.Contact) {
	add := func(c message.Contact) {
		if len(leads) < maxLeads && !n.reaches(c) && !slices.Contains(leads, c) {
			leads = append(leads, c)
		}
	}
	for _, l := range slices.Backward(n.losses) {
		if !l.dead {
			add(l.who)
		}
		for _, c := range l.orphans {
			add(c)
		}
	}
	return leads
}

// inherit takes over the leads of a leaver.
func (n *Node) inherit(leads []message.Contact) {
	leads = slices.DeleteFunc(slices.Clone(leads[:min(len(leads), maxLeads)]), n.reaches)
	if len(leads) > 0 {
		l := &loss{orphans: leads, inherited: true, dead: true}
		n.addLoss(l)
		n.mend(l, leads)
	}
}

// reaches reports whether c is this node or a neighbour.
func (n *Node) reaches(c message.Contact) bool {
	p := n.peers[c.Addr]
	return c.Instance == n.instance || (p != nil && p.neighbour && c.Is(p.instance))
}

// regain forgets the loss of a neighbour that is back, and looks after its own
// neighbours again.
func (n *Node) regain(p *peer) {
	n.losses = slices.DeleteFunc(n.losses, func(l *loss) bool {
		l.regained, l.dead = l.who == p.contact(), l.dead || l.who.Addr == p.addr
		return l.regained
	})
}

func (n *Node) call(l *loss) {
	l.busy = true
	n.link(&join{to: l.who, done: func(err error) {
		l.dead = l.dead || errors.Is(err, ErrRefused)
		n.mend(l, l.orphans)
	}})
}

// mend makes an anchor of the first candidate that answers, which may be this node.
func (n *Node) mend(l *loss, candidates []message.Contact) {
	if l.busy = len(candidates) > 0 && l.anchor == nil && !l.regained && n.mayMend(l); !l.busy {
		return
	}
	next, rest := candidates[0], candidates[1:]
	if next.Instance == n.instance {
		n.linkAll(rest, l.tried, func() { l.busy = false })
		return
	}
	n.link(&join{to: next, done: func(err error) {
		if l.tried(next, err); err != nil {
			n.mend(l, rest)
			return
		}
		l.busy, l.handed = false, slices.DeleteFunc(slices.Clone(rest), n.reaches)
		if l.strikeOff(n.reaches); len(l.handed) > 0 && !l.regained {
			l.anchor, l.handOver = n.peers[next.Addr], n.nextID()
			n.send(l.anchor, message.Body{Kind: message.HandOver, ID: l.handOver, Contacts: slices.Clone(l.handed)})
		}
	}})
}

// mayMend keeps calls that nobody answers from holding up a leave for long. What
// is not done by then is left to the heir.
func (n *Node) mayMend(l *loss) bool {
	if n.leave.stage != asking {
		return n.leave.stage == staying
	}
	return n.now.Sub(l.at) < n.cfg.silence() && (!l.inherited || len(n.neighbours()) == 0)
}

func (n *Node) onAnchorAck(p *peer, m *message.Body) {
	for _, l := range n.losses {
		if l.anchor != p || l.handOver != m.ID {
			continue
		}
		if l.anchor = nil; m.Reason == 0 || len(m.Contacts) > 0 {
			l.strikeOff(func(c message.Contact) bool { return slices.Contains(l.handed, c) && !slices.Contains(m.Contacts, c) })
		}
	}
}

// reanchor goes on with the repairs whose anchor went before it answered.
func (n *Node) reanchor(gone *peer) {
	for _, l := range n.losses {
		if l.anchor != gone {
			continue
		}
		if l.anchor = nil; !l.busy {
			n.mend(l, l.orphans)
		}
	}
}

// redial goes on trying what a partition may have prevented. A leaver does not:
// each attempt would hold up its leave.
func (n *Node) redial() {
	if n.now < n.redialDeadline() {
		return
	}
	n.due, n.losses = true, slices.DeleteFunc(n.losses, func(l *loss) bool {
		return n.now.Sub(l.at) > max(n.cfg.RedialFor, 2*n.cfg.silence())
	})
	for _, l := range n.losses {
		if n.now < l.retryAt {
			continue
		}
		l.pause = min(l.pause+l.pause/2, maxRedialPause)
		switch l.retryAt = n.now.Add(l.pause); {
		case l.busy:
		case l.dead:
			n.mend(l, l.orphans)
		default:
			n.call(l)
		}
	}
}

func (n *Node) redialDeadline() transport.Time {
	at := transport.Never
	if n.leave.stage == staying {
		for _, l := range n.losses {
			at = min(at, l.retryAt)
		}
	}
	return at
}

// orphansDue is when the other orphans of the latest loss will have called. They
// may notice it only by its silence, and know of no other node than this. A node
// that has nobody else has nobody to introduce them to.
func (n *Node) orphansDue() transport.Time {
	if len(n.circle) > 0 || len(n.losses) > 1 {
		for _, l := range slices.Backward(n.losses) {
			if !l.inherited {
				return l.at.Add(min(n.cfg.silence()+n.cfg.PingInterval/2, n.cfg.LeaveTimeout/2))
			}
		}
	}
	return transport.Due
}
