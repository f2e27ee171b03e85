package filesearch

import (
	"errors"
	"slices"
	"time"

	"github.com/stepnet/stepnet/filesearch/internal/message"
	"github.com/stepnet/stepnet/transport"
)

// A node that vanishes leaves orphans, each with a list of its neighbours, the
// eldest first. The lists may be of different ages, but each holds everyone who
// is older than its owner. So if every orphan joins the first live node on its
// list, all but the eldest are linked to an elder, and the orphans form a tree.

const (
	maxElders      = 32
	firstRedial    = time.Second
	maxRedialPause = 30 * time.Second
)

// loss is a neighbour that went without a goodbye. It may be dead, or only out
// of reach, so the node both repairs around it and calls it again.
type loss struct {
	who     message.Contact
	at      transport.Time
	orphans []message.Contact // those not yet known to be gone

	anchor  message.Contact // the orphan that the node has joined
	mending bool
	calling bool
	dead    bool // someone else has answered at its address
	retryAt transport.Time
	pause   time.Duration
}

func (p *peer) learn(contacts []message.Contact) {
	p.known = append(p.known[:0], contacts[:min(len(contacts), maxElders)]...)
}

// elders lists the start of the circle. Those still being joined count: they may
// have accepted, and this node may crash before it can say so.
func (n *Node) elders(except *peer) []message.Contact {
	elders := make([]message.Contact, 0, min(len(n.circle), maxElders))
	for _, p := range n.circle[:cap(elders)] {
		if p != except {
			elders = append(elders, p.contact())
		}
	}
	return elders
}

func (n *Node) announce() {
	if !n.due {
		return
	}
	if elders := n.elders(nil); !slices.Equal(elders, n.announced) {
		n.announced = elders
		for _, p := range n.neighbours() {
			n.send(p, message.Body{Kind: message.Neighbours, Contacts: slices.Clone(elders)})
		}
	}
}

func (n *Node) lose(p *peer, cause error) {
	if n.leave.stage >= parting {
		return
	}
	l := &loss{who: p.contact(), at: n.now, pause: firstRedial, retryAt: n.now.Add(firstRedial)}
	l.orphans = slices.DeleteFunc(p.known, func(c message.Contact) bool { return c.Instance == n.instance })
	if len(n.losses) == maxCircle {
		n.losses = slices.Delete(n.losses, 0, 1)
	}
	n.losses = append(n.losses, l)
	n.mend(l, l.orphans)
	if n.worthRetry(cause, 0) {
		n.call(l)
	}
}

// regain forgets the loss of a neighbour that is back.
func (n *Node) regain(p *peer) {
	n.losses = slices.DeleteFunc(n.losses, func(l *loss) bool { return l.who == p.contact() })
}

// mend joins the first of the candidates that answers.
func (n *Node) mend(l *loss, candidates []message.Contact) {
	if l.mending = len(candidates) > 0 && n.leave.stage < parting; !l.mending {
		return
	}
	next := candidates[0]
	n.link(&join{to: next, done: func(err error) {
		if err == nil {
			l.anchor, l.mending = n.peers[next.Addr].contact(), false
			return
		}
		if errors.Is(err, ErrRefused) {
			l.orphans = without(slices.Clone(l.orphans), next)
		}
		n.mend(l, candidates[1:])
	}})
}

// reanchor repeats the recent repairs that rested on a node that now says
// goodbye. It may not have heard of the crash, and so not have waited for the
// other orphans.
func (n *Node) reanchor(leaver message.Contact) {
	for _, l := range n.losses {
		if l.anchor == leaver && n.now.Sub(l.at) < 2*n.cfg.silence() {
			l.anchor, l.orphans = message.Contact{}, without(slices.Clone(l.orphans), leaver)
			n.mend(l, l.orphans)
		}
	}
}

func (n *Node) call(l *loss) {
	l.calling = true
	n.link(&join{to: l.who, done: func(err error) {
		l.calling, l.dead = false, errors.Is(err, ErrRefused)
	}})
}

// redial goes on trying what a partition may have prevented. A leaver does not:
// each attempt would hold up its leave.
func (n *Node) redial() {
	if n.now < n.redialDeadline() {
		return
	}
	n.losses = slices.DeleteFunc(n.losses, func(l *loss) bool {
		return n.now.Sub(l.at) > max(n.cfg.RedialFor, 2*n.cfg.silence())
	})
	for _, l := range n.losses {
		if n.now < l.retryAt {
			continue
		}
		l.pause = min(l.pause+l.pause/2, maxRedialPause)
		l.retryAt = n.now.Add(l.pause)
		if !l.mending && l.anchor == (message.Contact{}) {
			n.mend(l, l.orphans)
		}
		if !l.calling && !l.dead {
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
// notice it up to one beat later, and may know of no other node than this.
func (n *Node) orphansDue() transport.Time {
	if len(n.losses) == 0 {
		return transport.Due
	}
	return n.losses[len(n.losses)-1].at.Add(n.cfg.PingInterval + n.cfg.PingInterval/2)
}
