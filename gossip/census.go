package gossip

import (
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// census finds out which records exist anywhere.
//
// It collects from every peer a status that is younger than its beginning and
// made in this replica's view. Take a record from before that beginning which
// none of them covers. Each replica, when it reported, had shut out all earlier
// incarnations, so from then on it and its successors hear only from each other,
// and none of them has the record to give. It can never appear, not even from a
// message that is still on its way.
//
// That answers two questions: whether a record that something waits for was lost
// with a disk, and whether a second copy of an old request can still turn up.
//
// A verdict needs both. The author of a lost record may be retrying it, at a
// replica that is empty and cut off and so cannot know to refuse. Only the retry
// window stops that, so what waits for the record is released by a census that
// begins once the window has closed. Every copy is then here, or lost for good.
type census struct {
	active bool
	// suspects are the awaited records of origins outside the view. Each origin
	// existed before the census, and another has answered in its place since.
	suspects timestamp
	// expired is the time by which an update must have been sent for no replica to
	// have accepted it after the census began.
	expired transport.Time
	// total covers all the reports, once they are complete.
	total    timestamp
	complete bool
	// nextAt spaces out the censuses that only serve to forget ids.
	nextAt transport.Time
}

// retention is how long after an id is first seen no replica accepts it any
// more. The margin allows for clocks whose rates differ by a tenth.
func (r *replica) retention() time.Duration { return r.window + r.window/4 }

func (r *replica) beginCensus(now transport.Time) transport.Time {
	if r.census.active || r.view == 0 {
		return transport.Never
	}
	suspects := r.suspects()
	due := max(r.log.executed.oldest().Add(r.retention()), r.census.nextAt)
	for _, s := range r.log.streams {
		if s.awaitsVerdict() {
			due = min(due, s.endedBy.Add(r.retention()))
		}
	}
	if len(suspects) == 0 && now < due {
		return due
	}
	r.census = census{active: true, suspects: suspects, expired: now.Add(-r.retention()), nextAt: now.Add(r.window / 4)}
	for _, p := range r.peers {
		p.counted = false
		r.ping(p)
	}
	return transport.Due
}

func (r *replica) suspects() (suspects timestamp) {
	for _, s := range r.log.streams {
		if len(s.waiting) > 0 && s.endedBy == 0 && !r.isCurrent(s.origin) {
			suspects = append(suspects, dot{s.origin, s.waiting[0].awaited()})
		}
	}
	for _, d := range r.queries.awaited {
		if s := r.log.stream(d.origin); s.have() < d.seq && !s.sealed && s.endedBy == 0 && !r.isCurrent(d.origin) {
			suspects = suspects.including(d)
		}
	}
	return suspects
}

// concludeCensus acts once every record that the census found is here.
func (r *replica) concludeCensus(now transport.Time) {
	c := &r.census
	if !c.active || slices.ContainsFunc(r.peers, func(p *peer) bool { return !p.counted }) {
		return
	}
	if !c.complete {
		c.complete = true
		for _, p := range r.peers {
			c.total = c.total.merge(p.report)
		}
	}
	have := r.log.replicaStamp()
	if !have.covers(c.total) {
		return
	}
	c.active = false
	r.log.executed.forget(c.expired, r.log.baseStamp())
	for _, d := range c.suspects {
		if !have.has(d) {
			r.log.stream(d.origin).endedBy, r.queries.checkAt = r.viewAt, transport.Due
		}
	}
	for _, s := range slices.Clone(r.log.streams) {
		if s.awaitsVerdict() && s.endedBy <= c.expired {
			// As a record, the verdict is durable and reaches every replica. Its prev
			// covers any copy that another replica made of a lost record, which so
			// runs before what the verdict releases.
			r.accept(now, record{clock: r.nextClock(), prev: have, seals: s.origin})
			r.notify(Sealed{Replica: s.origin.replica()})
		}
	}
	r.run()
}
