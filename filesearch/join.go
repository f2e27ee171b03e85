package filesearch

import (
	"errors"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/filesearch/internal/message"
	"github.com/stepnet/stepnet/transport"
)

const (
	maxJoins     = 256
	maxReferrals = 16
)

// join is one attempt to become a node's neighbour.
type join struct {
	id transport.ID
	to message.Contact
	// newcomer marks a user's join, which any neighbour would satisfy. The others
	// mend the overlay, and need this very node.
	newcomer  bool
	tries     int
	referrals int
	done      func(err error)
}

// Join makes the node at addr a neighbour, and so merges two overlays into one.
// It ends with a [Joined].
func (n *Node) Join(now transport.Now, addr transport.Addr) (transport.ID, error) {
	if err := checkAddr(addr); err != nil {
		return 0, fmt.Errorf("filesearch: join: %w", err)
	}
	id, err := n.admit(now, n.joining >= maxJoins)
	if err != nil {
		return 0, err
	}
	n.joining++
	j := &join{to: message.Contact{Addr: addr}, newcomer: true}
	j.done = func(err error) {
		n.joining--
		if err != nil {
			n.events.Push(Joined{ID: id, Err: fmt.Errorf("filesearch: join %s: %w", addr, err)})
		} else {
			n.events.Push(Joined{ID: id, Peer: j.to.Addr, Referred: j.referrals > 0})
		}
	}
	n.link(j)
	return id, nil
}

func (n *Node) neighbours() []*peer {
	return slices.DeleteFunc(slices.Clone(n.circle), func(p *peer) bool { return !p.neighbour })
}

// link starts a join, which may be done before link returns.
func (n *Node) link(j *join) {
	p := n.dial(j.to.Addr)
	switch {
	case p.neighbour && j.to.Is(p.instance):
		j.done(nil)
	case p.neighbour:
		j.done(refusalError(message.ReasonReplaced))
	case len(p.joins) == 0 && len(n.circle) >= maxCircle:
		j.done(fmt.Errorf("the list of neighbours is %w: this node has %d already", transport.ErrTooLarge, maxCircle))
	default:
		if len(p.joins) == 0 {
			p.instance = j.to.Instance
			n.enlist(p)
		}
		j.id, j.tries = n.nextID(), j.tries+1
		p.joins = append(p.joins, j)
		n.send(p, message.Body{
			Kind: message.Join, ID: j.id, Instance: n.instance, Want: j.to.Instance, Newcomer: j.newcomer, Contacts: n.elders(p),
		})
	}
}

// linkAll joins the contacts at once. It tells each outcome, and then that all are in.
func (n *Node) linkAll(contacts []message.Contact, each func(message.Contact, error), done func()) {
	pending := len(contacts) + 1
	next := func() {
		if pending--; pending == 0 {
			done()
		}
	}
	for _, c := range contacts {
		if c.Instance == n.instance { // under another of its addresses
			next()
		} else {
			n.link(&join{to: c, done: func(err error) { each(c, err); next() }})
		}
	}
	next()
}

func (n *Node) retryJoin(j *join, cause error) {
	if n.worthRetry(cause, j.tries) {
		n.link(j)
	} else {
		j.done(cause)
	}
}

// onJoin accepts even while the node is leaving: the leave then needs the new
// neighbour's grant, and hands it over with the rest.
func (n *Node) onJoin(p *peer, m *message.Body) bool {
	if m.Instance == 0 || (p.neighbour && p.instance != m.Instance) {
		return false
	}
	if reason, instead := n.refusal(p, m); reason != 0 {
		n.send(p, message.Body{Kind: message.JoinRefused, ID: m.ID, Reason: reason, Contacts: instead})
		return true
	}
	if !p.neighbour && len(p.joins) == 0 {
		n.enlist(p)
	}
	n.befriend(p, m)
	n.send(p, message.Body{Kind: message.JoinAck, ID: m.ID, Instance: n.instance, Contacts: n.elders(p)})
	return true
}

func (n *Node) refusal(p *peer, m *message.Body) (_ message.Reason, instead []message.Contact) {
	switch {
	case m.Want != 0 && m.Want != n.instance:
		return message.ReasonReplaced, nil
	case m.Instance == n.instance:
		return message.ReasonSelf, nil
	case n.leave.stage >= parting:
		return message.ReasonLeft, n.leave.successors
	case p.neighbour || len(p.joins) > 0:
		return 0, nil
	case len(n.circle) >= maxCircle, m.Newcomer && len(n.circle) >= n.cfg.MaxNeighbours:
		if neighbours := n.neighbours(); len(neighbours) > 0 {
			instead = []message.Contact{n.choose(neighbours).contact()}
		}
		return message.ReasonBusy, instead
	}
	return 0, nil
}

func (n *Node) onJoinAnswer(p *peer, m *message.Body) bool {
	i := slices.IndexFunc(p.joins, func(j *join) bool { return j.id == m.ID })
	if i < 0 || (m.Kind == message.JoinAck && m.Instance == 0) {
		return false
	}
	j := p.joins[i]
	p.joins, n.due = without(p.joins, j), true
	if m.Kind == message.JoinAck {
		n.befriend(p, m)
		j.done(nil)
		return true
	}
	if !p.neighbour && len(p.joins) == 0 {
		n.dismiss(p, nil)
	}
	if j.newcomer && len(m.Contacts) > 0 && j.referrals < maxReferrals {
		j.to, j.tries, j.referrals = m.Contacts[0], 0, j.referrals+1
		n.link(j)
	} else {
		j.done(refusalError(m.Reason))
	}
	return true
}

func (n *Node) enlist(p *peer) {
	n.circle = append(n.circle, p)
	n.circleChanged()
}

func (n *Node) befriend(p *peer, m *message.Body) {
	p.instance = m.Instance
	p.learn(m.Contacts)
	if !p.neighbour {
		p.neighbour = true
		n.events.Push(NeighbourAdded{Peer: p.addr})
		n.regain(p)
		n.circleChanged()
	}
}

// dismiss takes p out of the circle, if it is there.
func (n *Node) dismiss(p *peer, cause error) {
	if !slices.Contains(n.circle, p) {
		return
	}
	if p.neighbour {
		n.events.Push(NeighbourRemoved{Peer: p.addr, Err: cause})
	}
	p.neighbour, p.asked, p.granted = false, false, false
	n.circle = without(n.circle, p)
	n.circleChanged()
}

// circleChanged voids the hand-over under way, whose list is no longer true.
func (n *Node) circleChanged() {
	n.leave.heir, n.due = nil, true
}

func checkAddr(addr transport.Addr) error {
	switch {
	case addr == "":
		return errors.New("the address is empty")
	case len(addr) > maxAddrBytes:
		return fmt.Errorf("the address is %w: over %d bytes", transport.ErrTooLarge, maxAddrBytes)
	}
	return nil
}
