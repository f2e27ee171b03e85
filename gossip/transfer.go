package gossip

import (
	"bytes"
	"time"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// An answer or a snapshot travels in parts, which its receiver asks for a few at
// a time. So it may have any size, and never floods a link.
const (
	partsAtOnce = 8
	// holdFor is how long a transfer is kept after the last request for it.
	holdFor = 10 * time.Second
)

// holding is an answer or snapshot that is being fetched.
type holding struct {
	to transport.Addr
	// head is the first part, without its data. Its edition tells this holding
	// from another that a repeated request may have made under the same id.
	head  Message
	data  []byte
	until transport.Time
}

type holdings struct {
	byID     map[uuid.UUID]*holding
	bytes    int
	expireAt transport.Time
}

// holdingOverhead is about what a holding takes in memory besides its data.
const holdingOverhead = 512

func (hs *holdings) find(now transport.Time, to transport.Addr, id uuid.UUID) *holding {
	h := hs.byID[id]
	if h == nil || h.to != to {
		return nil
	}
	h.until = now.Add(holdFor)
	return h
}

func (hs *holdings) remove(id uuid.UUID) {
	if h := hs.byID[id]; h != nil {
		hs.bytes -= holdingOverhead + len(h.data)
		delete(hs.byID, id)
	}
}

func (hs *holdings) expire(now transport.Time) transport.Time {
	if now >= hs.expireAt {
		hs.expireAt = transport.Never
		for id, h := range hs.byID {
			if now >= h.until {
				hs.remove(id)
			} else {
				hs.expireAt = min(hs.expireAt, h.until)
			}
		}
	}
	return hs.expireAt
}

// offer sends data, or as much of it as goes unasked.
func (r *replica) offer(now transport.Time, to transport.Addr, head Message, data []byte) {
	if head.size = uint64(len(data)); len(data) <= r.sizes.page {
		head.data = data
		r.out.send(to, &head)
		return
	}
	head.edition = r.cfg.Rand.Uint64() | 1
	hs, h := &r.holdings, &holding{to: to, head: head, data: data, until: now.Add(holdFor)}
	if hs.remove(head.id); hs.byID == nil {
		hs.byID = make(map[uuid.UUID]*holding)
	}
	hs.byID[head.id], hs.bytes, hs.expireAt = h, hs.bytes+holdingOverhead+len(data), min(hs.expireAt, h.until)
	r.sendParts(h, 0)
}

// sendParts marks the last part with pull, which invites the next request. A
// request for the end releases the holding.
func (r *replica) sendParts(h *holding, offset uint64) {
	size := h.head.size
	if offset >= size {
		r.holdings.remove(h.head.id)
		return
	}
	parts := partsAtOnce
	if r.links.Full(h.to) {
		parts = 1
	}
	for ; parts > 0 && offset < size; parts-- {
		m, end := h.head, min(offset+uint64(r.sizes.page), size)
		if offset > 0 {
			m.stamp = nil
		}
		m.offset, m.data, m.pull = offset, bytes.Clone(h.data[offset:end]), parts == 1 && end < size
		r.out.send(h.to, &m)
		offset = end
	}
}

// download puts the parts of one edition together.
type download struct {
	begun         bool
	edition, size uint64
	stamp         timestamp
	clock         uint64
	data          []byte
	// early holds parts that overtook others, by offset.
	early map[uint64]part
	// invited means that all that was sent has come.
	invited bool
}

type part struct {
	data []byte
	last bool
}

// take reports whether m brought the download forward.
func (d *download) take(m *Message) bool {
	if !d.begun && m.offset == 0 {
		*d = download{begun: true, edition: m.edition, size: m.size, stamp: m.stamp, clock: m.clock}
	}
	have := uint64(len(d.data))
	if !d.begun || m.edition != d.edition || m.size != d.size || m.offset < have || m.offset+uint64(len(m.data)) > d.size {
		return false
	}
	if m.offset > have {
		if d.early == nil {
			d.early = make(map[uint64]part)
		}
		if len(d.early) < partsAtOnce {
			d.early[m.offset] = part{bytes.Clone(m.data), m.pull}
		}
		return false
	}
	for next, ok := (part{m.data, m.pull}), true; ok; next, ok = d.early[have] {
		delete(d.early, have)
		d.data, d.invited = append(d.data, next.data...), next.last
		have = uint64(len(d.data))
	}
	return true
}

func (d *download) done() bool { return d.begun && uint64(len(d.data)) == d.size }

// wantsReply reports whether the holder waits to hear, after a take.
func (d *download) wantsReply() bool { return d.invited || (d.done() && d.edition != 0) }

// more asks for the next parts.
func (d *download) more(from origin, id uuid.UUID) *Message {
	return &Message{kind: kindMore, from: from, id: id, edition: d.edition, offset: uint64(len(d.data)), size: d.size}
}
