package gossip

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// updateServer turns the updates of clients into records.
type updateServer struct {
	env     *replicaEnv
	state   *replicaState
	tickets *ticketIssuer
	clock   *clusterClock
}

// onUpdate accepts or refuses each update of a batch.
func (u *updateServer) onUpdate(now transport.Time, client transport.Addr, m *Message) {
	if slices.ContainsFunc(m.records, isNoClientUpdate) {
		u.env.drops.Malformed++
		return
	}
	if !u.tickets.isValid(now, client, m.ticket) {
		u.tickets.welcome(now, client, m.ticket.cookie)
		return
	}
	// The ticket was issued before it reached the client, so this is an upper bound.
	age := now.Sub(m.ticket.issued) + m.span
	log := &u.state.log
	receipts := make([]receipt, 0, len(m.records))
	for _, rec := range m.records {
		// A repeated request gets the same answer, since the first may have been lost.
		at, known := log.executed.first[rec.id]
		if !known {
			why, cause := u.check(&rec, age)
			if why == ReasonBusy && u.state.isFull() {
				u.state.noteRefusal(client)
			}
			if why != ReasonNone {
				u.env.refuse(client, rec.id, why, cause)
				continue
			}
			rec.data = bytes.Clone(rec.data) // The message is only lent.
			at = u.state.accept(now, rec)
		}
		receipts = append(receipts, receipt{rec.id, at})
	}
	if len(receipts) == 0 {
		return
	}
	reply := Message{kind: MessageAccepted, from: u.env.self, clock: log.clock, time: u.clock.time(), receipts: receipts, list: u.env.listDigest}
	// A session that only writes gets no value timestamp, so it must be told what is folded.
	reply.base = log.folded(m.records[len(m.records)-1].prev)
	if len(reply.base) > 0 {
		reply.stamp = log.folds
	}
	u.env.send(client, &reply)
}

// isNoClientUpdate reports whether rec is something that no client would send.
func isNoClientUpdate(rec record) bool {
	return rec.id == uuid.Nil || !rec.isUpdate() || rec.clock == 0
}

// check says why an update that is new here cannot be accepted, or returns ReasonNone.
func (u *updateServer) check(rec *record, age time.Duration) (Reason, error) {
	switch {
	case age > u.env.cfg.RetryWindow:
		return ReasonTooOld, nil // It may have run already, and its id have been forgotten.
	case rec.clock < u.state.leastClock() && u.state.isFenced(rec):
		return ReasonTooOld, nil // The tombstones that it would lose to may be gone.
	case u.state.isFull() || u.state.isLeaving():
		return ReasonBusy, nil
	case u.state.log.hasTooManyUnknownOrigins(rec.prev):
		return ReasonBehind, nil
	}
	own := u.state.log.openStream(u.env.self)
	if rec.prev.get(own.origin) > own.have() {
		return ReasonInvalid, errors.New("it depends on an update that this replica never made")
	}
	if err := u.env.sizes.checkRequest(rec.data); err != nil {
		return ReasonInvalid, err
	}
	if err := u.state.value.check(rec); err != nil {
		return ReasonInvalid, err
	}
	return ReasonNone, nil
}
