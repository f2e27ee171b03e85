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
	// uploadIdleTimeout is how long an upload is kept after the last request for it.
	uploadIdleTimeout = 10 * time.Second
	// unclaimedTimeout is how long a new snapshot waits for a request. It counts from before
	// the encoding, if that is no job.
	unclaimedTimeout = 2 * time.Minute
	// uploadOverhead is about what an upload takes in memory besides its data.
	uploadOverhead = 512
)

// upload is an answer or a snapshot that is being fetched from this replica.
type upload struct {
	to transport.Addr
	// head is the first part, without its data. Its edition is a random number that
	// tells this upload from another that a repeated request made under the same id.
	head  Message
	data  rope
	until transport.Time
}

// uploads holds answers and snapshots until their receivers have all the parts.
type uploads struct {
	env *replicaEnv

	byID  map[uuid.UUID]*upload
	bytes int
	// expireAt is the earliest that an upload may expire.
	expireAt transport.Time
}

// begin sends the first parts of data, and holds the rest for the receiver to ask
// for. Data that fits in one message is not held, and has no edition.
func (u *uploads) begin(now transport.Time, to transport.Addr, head Message, data []byte) {
	if len(data) > u.env.sizes.firstPart(head.stamp) {
		u.hold(now.Add(uploadIdleTimeout), to, head, ropeOf(data))
		return
	}
	head.size = uint64(len(data))
	head.data = data
	u.env.send(to, &head)
}

// hold is begin for data that must be kept whatever its size.
func (u *uploads) hold(until transport.Time, to transport.Addr, head Message, data rope) {
	head.size = uint64(data.len())
	head.edition = u.env.cfg.Rand.Uint64() | 1
	held := &upload{to: to, head: head, data: data, until: until}
	u.remove(head.id)
	if u.byID == nil {
		u.byID = make(map[uuid.UUID]*upload)
	}
	u.byID[head.id] = held
	u.bytes += uploadOverhead + data.len()
	u.expireAt = min(u.expireAt, held.until)
	u.sendParts(held, 0)
}

// renew puts off the expiry of an upload and returns it. It returns nil if that
// receiver has none with the id.
func (u *uploads) renew(now transport.Time, to transport.Addr, id uuid.UUID) *upload {
	held := u.byID[id]
	if held == nil || held.to != to {
		return nil
	}
	held.until = now.Add(uploadIdleTimeout)
	u.expireAt = min(u.expireAt, held.until)
	return held
}

func (u *uploads) remove(id uuid.UUID) {
	if held := u.byID[id]; held != nil {
		u.bytes -= uploadOverhead + held.data.len()
		delete(u.byID, id)
	}
}

// tick drops the uploads that nobody has asked for lately.
func (u *uploads) tick(now transport.Time) transport.Time {
	if now < u.expireAt {
		return u.expireAt
	}
	u.expireAt = transport.Never
	for id, held := range u.byID {
		if now >= held.until {
			u.remove(id)
		} else {
			u.expireAt = min(u.expireAt, held.until)
		}
	}
	return u.expireAt
}

// sendParts sends one burst of parts, from offset on. It marks the last with pull,
// which invites the next request. A request for the end releases the upload.
func (u *uploads) sendParts(held *upload, offset uint64) {
	size := held.head.size
	if offset >= size {
		u.remove(held.head.id)
		return
	}
	burst := partsAtOnce
	if u.env.links.Full(held.to) {
		burst = 1
	}
	for n := 1; n <= burst && offset < size; n++ {
		m := held.head
		if offset > 0 {
			m.stamp = nil // Only the first part needs it.
		}
		end := min(offset+uint64(u.env.sizes.firstPart(m.stamp)), size)
		m.offset = offset
		m.data = bytes.Clone(held.data.slice(int(offset), int(end-offset)))
		m.pull = n == burst && end < size
		u.env.send(held.to, &m)
		offset = end
	}
}

// download puts the parts of one edition together.
type download struct {
	// begun means that the first part has come, which supplies the next four fields.
	begun         bool
	edition, size uint64
	stamp         vectorClock
	clock         uint64
	// data is what has come so far, without a gap.
	data rope
	// early holds parts that overtook others, by offset.
	early map[uint64]part
	// burstEnded means that all that was sent has come.
	burstEnded bool
}

// part is the content of one message of a download.
type part struct {
	data      []byte
	endsBurst bool
}

// add takes in a part, and reports whether the data has grown or is complete.
func (d *download) add(m *Message) (progressed bool) {
	if !d.begun && m.offset == 0 {
		*d = download{begun: true, edition: m.edition, size: m.size, stamp: m.stamp, clock: m.clock}
	}
	if !d.lacks(m) {
		return false
	}
	if len(m.data) == 0 && d.size > 0 {
		return false
	}
	if m.offset > d.received() {
		d.keepEarly(m)
		return false
	}
	d.extend(part{bytes.Clone(m.data), m.pull})
	for {
		next, ok := d.early[d.received()]
		if !ok {
			return true
		}
		d.extend(next)
	}
}

// lacks reports whether m is a part of this download that is not in its data yet.
func (d *download) lacks(m *Message) bool {
	sameEdition := d.begun && m.edition == d.edition && m.size == d.size
	return sameEdition && m.offset >= d.received() && m.offset+uint64(len(m.data)) <= d.size
}

// keepEarly keeps at most one burst of parts, which is all that can be under way.
func (d *download) keepEarly(m *Message) {
	if d.early == nil {
		d.early = make(map[uint64]part)
	}
	if len(d.early) < partsAtOnce {
		d.early[m.offset] = part{bytes.Clone(m.data), m.pull}
	}
}

func (d *download) extend(next part) {
	delete(d.early, d.received())
	d.data.add(next.data)
	d.burstEnded = next.endsBurst
}

func (d *download) received() uint64 { return uint64(d.data.len()) }

// bytes returns the data in one piece.
func (d *download) bytes() []byte { return d.data.bytes() }

func (d *download) isDone() bool { return d.begun && d.received() == d.size }

// senderAwaitsReply reports whether a MORE is due after progress. It either asks for
// the next burst or lets the sender release its upload.
func (d *download) senderAwaitsReply() bool { return d.burstEnded || (d.isDone() && d.edition != 0) }

// more returns the request for the next parts.
func (d *download) more(from origin, id uuid.UUID) *Message {
	return &Message{kind: MessageMore, from: from, id: id, edition: d.edition, offset: d.received(), size: d.size}
}
