package gossip

import (
	"fmt"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// returnAfter is how many Failover times pass before a client asks whether a
// replica that it prefers is back.
const returnAfter = 30

// contact is a client's standing with the replica that it uses.
type contact struct {
	replica int
	// admitted means that ticket is that replica's. It came at ticketAt.
	admitted bool
	ticket   ticket
	ticketAt transport.Time

	// hello is the id of a greeting that is unanswered since helloAt, or zero. It
	// outlasts a failover, so that on a slow network a late reply still counts.
	hello   uuid.UUID
	helloAt transport.Time
	// greetAt is when each replica may next be greeted.
	greetAt []transport.Time
	// heardAt is when the replica was last heard or, if later, first greeted.
	heardAt transport.Time

	// recall is the id of the last greeting to the preferred replicas.
	recall   uuid.UUID
	recallAt transport.Time
}

// doubt greets the replica instead of repeating requests. On a slow link the
// greeting queues behind them, so its reply shows that they were really lost.
func (c *client) doubt(now transport.Time) {
	if k := &c.contact; k.hello == uuid.Nil {
		k.hello, k.helloAt, k.heardAt = newID(c.cfg.Rand), now, now
	}
}

func (c *client) failOver(now transport.Time) {
	k := &c.contact
	k.replica, k.admitted = (k.replica+1)%len(c.cfg.Replicas), false
	k.heardAt, k.recallAt = now, now.Add(returnAfter*c.cfg.Failover)
	c.deadline = transport.Due
}

func (c *client) tendContact(now transport.Time) transport.Time {
	k := &c.contact
	if len(c.open) == 0 {
		k.hello = uuid.Nil
		return transport.Never
	}
	if k.hello != uuid.Nil && now >= k.heardAt.Add(c.cfg.Failover) {
		c.failOver(now)
	}
	if !k.admitted {
		c.doubt(now)
	} else if k.replica > 0 && now >= k.recallAt {
		k.recall, k.recallAt = newID(c.cfg.Rand), now.Add(returnAfter*c.cfg.Failover)
		for _, addr := range c.cfg.Replicas[:k.replica] {
			c.out.send(addr, &Message{kind: kindHello, id: k.recall})
		}
	}
	if k.hello == uuid.Nil {
		return transport.Never
	}
	if now >= k.greetAt[k.replica] {
		k.greetAt[k.replica] = now.Add(c.cfg.RetryInterval)
		c.out.send(c.cfg.Replicas[k.replica], &Message{kind: kindHello, id: k.hello})
	}
	return min(k.greetAt[k.replica], k.heardAt.Add(c.cfg.Failover))
}

func (c *client) onWelcome(now transport.Time, replica int, m *Message) {
	k := &c.contact
	current := k.admitted && replica == k.replica
	resendBefore := transport.Never
	switch {
	case m.id == uuid.Nil || m.cluster == 0:
		c.dropped++
		return
	case m.id == k.hello && current:
		resendBefore = k.helloAt
	case m.id == k.hello && !k.admitted:
	case m.id == k.ticket.cookie && current: // the ticket was refused
	case m.id == k.recall && replica < k.replica:
	default:
		return
	}
	if c.session.cluster != 0 && m.cluster != c.session.cluster {
		c.refuseCluster(now, replica)
		return
	}
	c.session.cluster, c.session.clock = m.cluster, max(c.session.clock, m.clock)
	k.replica, k.admitted, k.ticket, k.ticketAt, k.hello = replica, true, m.ticket, now, uuid.Nil
	for _, q := range c.requests {
		if q.sentAt <= resendBefore {
			c.enqueue(q)
		}
	}
}

func (c *client) refuseCluster(now transport.Time, replica int) {
	err := fmt.Errorf("%w than replica %s", ErrOtherCluster, c.cfg.Replicas[replica])
	for _, q := range c.requests {
		if !q.ended {
			c.end(q, outcome{err: err})
		}
	}
	c.contact.replica, c.contact.hello = replica, uuid.Nil
	c.failOver(now)
}

// LinkChanged implements [transport.LinkWatcher].
func (c *client) LinkChanged(now transport.Now, notice transport.LinkNotice) {
	if !c.links.Update(notice) || len(c.open) == 0 {
		return
	}
	c.deadline = transport.Due
	if notice.Change == transport.LinkDown && notice.Peer == c.cfg.Replicas[c.contact.replica] {
		c.failOver(now.Mono)
	}
}
