package rmp

import (
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// link is the messages on their way to one peer, in either dialect. The peer
// gets a prefix of them; after a failure, the next message begins a new link.
type link struct {
	outbox
	id       transport.LinkID
	up, full bool
	// heardAt is when the peer last answered, or the wait for an answer began.
	heardAt transport.Time
	// closeBy is Never unless the link is to end once it is empty.
	closeBy transport.Time
	// urgentAt is the position whose segment asks for a SACK at once.
	urgentAt     uint64
	waitingIndex int

	sender  *sender // nil in the classic dialect
	classic classicSender
}

var errIdle = fmt.Errorf("%w: idle", transport.ErrLinkClosed)

func (n *Node) enqueue(now transport.Time, p *peer, msg []byte) {
	if p.link == nil {
		n.lastLink++
		p.link = &link{id: n.lastLink, closeBy: transport.Never}
		if !n.cfg.Classic {
			n.dial(p)
		}
	}
	l := p.link
	if l.messages.Len() == 0 {
		l.heardAt, l.waitingIndex = now, len(n.waiting)
		n.waiting = append(n.waiting, p)
	}
	n.lastID++
	l.push(n.lastID, msg)
	if l.sender == nil || !l.sender.blocked {
		n.activate(p)
	}
}

// serveLink sends what it can, and returns when there will be more to do.
func (n *Node) serveLink(now transport.Time, p *peer) transport.Time {
	l := p.link
	if l.messages.Len() == 0 {
		idleAt := l.heardAt.Add(senderIdle)
		switch {
		case l.closeBy != transport.Never:
			n.endLink(p, transport.ErrLinkClosed)
		case now >= idleAt:
			n.endLink(p, errIdle)
		}
		return idleAt
	}
	if now >= l.closeBy {
		n.endLink(p, transport.ErrLinkClosed)
		return transport.Never
	}
	var next transport.Time
	giveUpAt := l.heardAt.Add(n.cfg.Timeout)
	switch {
	case l.sender == nil:
		next = n.serveClassic(now, p)
	case now >= giveUpAt:
		n.timeOut(p)
	default:
		next = min(n.serveSender(now, p), giveUpAt)
	}
	if p.link == nil {
		return transport.Never
	}
	if l.full && l.unsent() <= n.cfg.QueueBytes/2 {
		l.full = false
		n.notify(p, transport.LinkReady, nil)
	}
	return min(next, l.closeBy)
}

func (n *Node) reached(p *peer) {
	if !p.link.up {
		p.link.up = true
		n.notify(p, transport.LinkUp, nil)
	}
}

func (n *Node) timeOut(p *peer) {
	if p.receiver != nil {
		p.receiver.via = p.addr // its next segment will say if it is still elsewhere
	}
	n.endLink(p, fmt.Errorf("%w: no answer for %v", transport.ErrUnreachable, n.cfg.Timeout))
}

func (n *Node) endLink(p *peer, cause error) {
	l := p.link
	if l.messages.Len() > 0 {
		n.conclude(p, l.written, fmt.Errorf("%w: %w", ErrOutcomeUnknown, cause))
	}
	if l.sender != nil {
		delete(n.senders, l.sender.key)
	}
	n.notify(p, transport.LinkDown, cause)
	p.link = nil
	n.activate(p)
}

// conclude gives an outcome to the messages that end by a position.
func (n *Node) conclude(p *peer, to uint64, err error) {
	l := p.link
	last, count := l.release(to)
	if count == 0 {
		return
	}
	if l.messages.Len() == 0 {
		moved := n.waiting[len(n.waiting)-1]
		n.waiting[l.waitingIndex], moved.link.waitingIndex = moved, l.waitingIndex
		n.waiting = n.waiting[:len(n.waiting)-1]
	}
	if n.layered {
		return
	}
	if i := n.events.Len() - 1; i >= 0 && err == nil {
		if e := n.events.At(i); e.Peer == p.addr && e.Err == nil {
			e.ID, e.Count = last, e.Count+count
			return
		}
	}
	n.events.Push(Event{Peer: p.addr, ID: last, Count: count, Err: err})
}

func (n *Node) notify(p *peer, change transport.LinkChange, cause error) {
	if n.layered {
		n.notices.Push(transport.LinkNotice{Link: transport.Link{Peer: p.addr, ID: p.link.id}, Change: change, Err: cause})
	}
}
