package gossip

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

const (
	// maxPatience bounds how long one QUERY waits. The client then asks again.
	maxPatience = time.Minute
	// maxWaitingBytes bounds the memory of the queries that wait.
	maxWaitingBytes = 64 << 20
	// maxCause bounds the text that explains a refusal.
	maxCause = 400
	// maxStrangers bounds the origins in a request that are new to the replica.
	maxStrangers = 1024
)

func (r *replica) onUpdate(now transport.Time, client transport.Addr, m *Message) {
	if slices.ContainsFunc(m.records, func(rec record) bool { return rec.id == uuid.Nil || rec.seals != 0 || rec.clock == 0 }) {
		r.dropped++
		return
	}
	if !r.admit(now, client, m.ticket) {
		return
	}
	age := now.Sub(m.ticket.issued) + m.span
	receipts := make([]receipt, 0, len(m.records))
	for _, rec := range m.records {
		// A repeated request gets the same answer: the first may have been lost.
		at, known := r.log.executed.first[rec.id]
		if !known {
			if why, cause := r.objection(&rec, age); why != 0 {
				r.refuse(client, rec.id, why, cause)
				continue
			}
			rec.data = bytes.Clone(rec.data)
			at = r.accept(now, rec)
		}
		receipts = append(receipts, receipt{rec.id, at})
	}
	if len(receipts) > 0 {
		r.out.send(client, &Message{kind: kindAccepted, from: r.self, clock: r.log.clock, receipts: receipts})
	}
}

// objection says why a request that is new here cannot be accepted, if so.
func (r *replica) objection(rec *record, age time.Duration) (reason, error) {
	switch {
	case age > r.cfg.RetryWindow:
		return reasonTooOld, nil
	case r.full():
		return reasonBusy, nil
	case r.tooStrange(rec.prev):
		return reasonBehind, nil
	case rec.prev.get(r.self) > r.log.stream(r.self).have():
		return reasonInvalid, errors.New("it depends on an update that this replica never made")
	}
	if err := r.sizes.checkRequest(rec.data); err != nil {
		return reasonInvalid, err
	}
	if err := r.value.check(rec.data); err != nil {
		return reasonInvalid, err
	}
	return 0, nil
}

// tooStrange reports whether t names too many unknown origins to wait for: each
// that does not exist would cost a verdict, and stay in all timestamps. If they
// are real, the client is served once the replica has caught up.
func (r *replica) tooStrange(t timestamp) bool {
	if len(t) <= maxStrangers {
		return false
	}
	strangers := 0
	for _, d := range t {
		if _, known := r.log.search(d.need().origin); !known {
			strangers++
		}
	}
	return strangers > maxStrangers
}

func (r *replica) refuse(client transport.Addr, id uuid.UUID, why reason, cause error) {
	m := Message{kind: kindRefused, id: id, reason: why}
	if cause != nil {
		text := cause.Error()
		m.data = []byte(text[:min(len(text), maxCause)])
	}
	r.out.send(client, &m)
}

type query struct {
	client transport.Addr
	id     uuid.UUID
	stamp  timestamp
	data   []byte
	until  transport.Time
}

// waitingQueries are those that the value timestamp does not cover yet.
type waitingQueries struct {
	list  []query
	ids   map[uuid.UUID]bool
	bytes int
	// awaited covers what they lack.
	awaited timestamp
	// They are looked at again when the value timestamp moves on from checked, or
	// at checkAt.
	checked timestamp
	checkAt transport.Time
}

func (r *replica) onQuery(now transport.Time, client transport.Addr, m *Message) {
	w := &r.queries
	// A client whose link is full asks again once it has read what is on its way.
	if r.links.Full(client) || !r.admit(now, client, m.ticket) || w.ids[m.id] {
		return
	}
	if h := r.holdings.find(now, client, m.id); h != nil {
		r.sendParts(h, 0)
		return
	}
	if r.tooStrange(m.stamp) {
		r.refuse(client, m.id, reasonBehind, nil)
		return
	}
	r.run()
	q := query{client: client, id: m.id, stamp: m.stamp, data: m.data, until: now.Add(min(m.span, maxPatience))}
	if len(r.serve(now, &q, r.log.valueStamp())) == 0 {
		return
	}
	if len(w.list) >= r.cfg.MaxPending || w.bytes >= maxWaitingBytes {
		r.refuse(client, q.id, reasonBusy, nil)
		return
	}
	if w.ids == nil {
		w.ids = make(map[uuid.UUID]bool)
	}
	q.data = bytes.Clone(q.data)
	w.list, w.ids[q.id], w.bytes, w.checkAt = append(w.list, q), true, w.bytes+len(q.data), transport.Due
}

// serve replies to q, or returns the records that it must wait for.
func (r *replica) serve(now transport.Time, q *query, value timestamp) (awaited timestamp) {
	var (
		lost bool
		// unmet is the rest of what q asks for, and marks stand for its missing records.
		unmet, marks timestamp
	)
	for _, d := range q.stamp {
		switch {
		case value.has(d):
		case r.log.isSealed(d.origin):
			lost = true
		case r.log.isMissing(d):
			marks = append(marks, sealMark(d.origin))
		default:
			unmet, awaited = append(unmet, d), awaited.including(d.need())
		}
	}
	switch {
	case len(marks) > 0:
		// The client is told now, since the verdict may be a retry window away. It
		// need wait for that only if something that it has seen may be waiting too.
		if len(unmet) > 0 || r.log.waiting > 0 {
			value = value.merge(unmet).merge(marks)
		}
		r.reportLoss(q, value)
		return nil
	case len(awaited) > 0:
	case lost:
		r.reportLoss(q, value)
	case r.holdings.bytes >= r.cfg.MaxTransferBytes:
		r.refuse(q.client, q.id, reasonBusy, nil)
	default:
		r.answer(now, q, value)
	}
	return awaited
}

// reportLoss gives q's session a timestamp to go on from.
func (r *replica) reportLoss(q *query, instead timestamp) {
	r.out.send(q.client, &Message{kind: kindRefused, id: q.id, reason: reasonLost, stamp: instead, clock: r.log.clock})
}

func (r *replica) answer(now transport.Time, q *query, value timestamp) {
	data, err := r.value.query(q.data)
	if err != nil {
		r.refuse(q.client, q.id, reasonInvalid, err)
		return
	}
	r.offer(now, q.client, Message{kind: kindAnswer, id: q.id, stamp: value, clock: r.log.clock}, data)
}

func (r *replica) serveQueries(now transport.Time) transport.Time {
	w := &r.queries
	if len(w.list) == 0 {
		return transport.Never
	}
	value := r.log.valueStamp()
	if now < w.checkAt && slices.Equal(value, w.checked) {
		return w.checkAt
	}
	w.awaited, w.checked, w.checkAt = nil, value, transport.Never
	w.list = slices.DeleteFunc(w.list, func(q query) bool {
		if awaited := r.serve(now, &q, value); len(awaited) > 0 {
			if now < q.until {
				w.awaited, w.checkAt = w.awaited.merge(awaited), min(w.checkAt, q.until)
				return false
			}
			r.refuse(q.client, q.id, reasonBehind, nil)
		}
		delete(w.ids, q.id)
		w.bytes -= len(q.data)
		return true
	})
	return w.checkAt
}

// onMore continues an answer.
func (r *replica) onMore(now transport.Time, client transport.Addr, m *Message) {
	if h := r.holdings.find(now, client, m.id); h != nil && h.head.edition == m.edition {
		r.sendParts(h, m.offset)
	} else if m.offset < m.size {
		r.refuse(client, m.id, reasonGone, nil)
	}
}
