package gossip

import (
	"errors"
	"fmt"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// checkRequests ends the requests that are out of time, and follows up those
// that have had no reply.
func (c *client) checkRequests(now transport.Time) {
	c.checkAt = transport.Never
	for _, q := range c.requests {
		if !q.ended && now >= q.until {
			c.timeOut(q)
		}
		if q.ended {
			continue
		}
		c.checkAt = min(c.checkAt, q.until)
		if q.queued && q.download == nil {
			continue
		}
		retryAt := q.sentAt.Add(c.cfg.RetryInterval)
		if now >= retryAt {
			c.followUp(now, q)
			retryAt = now.Add(c.cfg.RetryInterval)
		}
		c.checkAt = min(c.checkAt, retryAt)
	}
}

func (c *client) followUp(now transport.Time, q *request) {
	switch {
	case q.download == nil:
		c.doubt(now)
	case now.Sub(q.heardAt) > 2*c.cfg.Failover:
		q.download = nil
		c.enqueue(q)
	default:
		q.sentAt = now
		c.out.send(q.source, q.download.more(0, q.id))
	}
}

func (c *client) timeOut(q *request) {
	if answer, ok := c.cache.get(q.data); ok && q.query {
		c.end(q, outcome{answer: answer, stale: true})
		return
	}
	cause := errors.New("no replica answered")
	switch q.refusal {
	case reasonBehind:
		cause = errors.New("no replica that answered has all that this session has seen")
	case reasonBusy:
		cause = fmt.Errorf("a replica's %w", transport.ErrFull)
	default:
		if q.born == 0 {
			cause = transport.ErrUnreachable
		}
	}
	c.end(q, outcome{err: fmt.Errorf("%w after %v: %w", ErrTimeout, c.cfg.Timeout, cause)})
}

const (
	// burstBytes is how much a client sends before it lets the link say that it is
	// full.
	burstBytes = 1 << 20
	// gatherFor is how long a few requests may wait for company while many more are
	// under way. Otherwise busy callers would cost a packet each.
	gatherFor = time.Millisecond
)

func (c *client) sendRequests(now transport.Time) transport.Time {
	to := c.cfg.Replicas[c.contact.replica]
	if c.unsent.Len() == 0 || !c.contact.admitted || c.links.Full(to) {
		return transport.Never
	}
	if until := c.sentAt.Add(gatherFor); now < until && 3*c.unsent.Len() < len(c.open) {
		return until
	}
	c.sentAt = now
	var (
		batch *Message
		page  pager
	)
	for sent := 0; c.unsent.Len() > 0; {
		if sent >= burstBytes {
			return transport.Due
		}
		q, _ := c.unsent.Pop()
		if q.queued = false; q.ended || q.download != nil {
			continue
		}
		c.markSent(now, q)
		sent += len(q.data)
		if q.query {
			batch = nil
			c.out.send(to, &Message{
				kind: kindQuery, ticket: c.contact.ticket, id: q.id, stamp: q.prev, data: q.data, span: c.cfg.Failover,
			})
			continue
		}
		if age := c.contact.ticketAt.Sub(q.born); batch == nil || batch.span != age || !page.take(&q.record) {
			c.out.send(to, &Message{kind: kindUpdate, ticket: c.contact.ticket, span: age})
			batch, page = &c.out.messages[len(c.out.messages)-1].Msg, pager{room: c.sizes.page}
			page.take(&q.record)
		}
		batch.records = append(batch.records, q.record)
	}
	return transport.Never
}

// markSent fixes a request's Order as late as it can: by now the session has a
// replica's clock, so even its first update comes after what that replica holds.
func (c *client) markSent(now transport.Time, q *request) {
	if q.born == 0 {
		if q.born = now; !q.query {
			c.session.clock = min(c.session.clock+1, maxCounter)
			q.clock = c.session.clock
		}
	}
	q.sentAt = now
	c.checkAt = min(c.checkAt, now.Add(c.cfg.RetryInterval))
}
