package gossip

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/internal/pure/wire"
)

// These bound what is decoded, so that no arithmetic on it overflows.
const (
	maxCounter  = 1 << 62
	maxDuration = 100_000 * time.Hour
)

// record is an update as its client made it. It is the same at every replica
// that accepts it.
type record struct {
	// id is zero if a replica made the record itself: that is never retried.
	id uuid.UUID
	// clock is that of the update's Order.
	clock uint64
	// version is that of the author's Type.
	version typeVersion
	// prev is all that the client had seen.
	prev vectorClock
	data []byte
	// seals, if set, makes the record a seal instead of an update: prev covers
	// every record of that origin that still exists.
	seals origin
	// control, if set, makes the record one about the cluster itself. It is never modified.
	control *control
}

// control is the content of a record that changes the roster or the floor.
type control struct {
	members []member
	folds   vectorClock
}

func (r *record) isUpdate() bool { return !r.isSeal() && r.control == nil }

func (r *record) isFold() bool { return r.control != nil && len(r.control.folds) > 0 }

// ensureControl serves the decoder.
func (r *record) ensureControl() *control {
	if r.control == nil {
		r.control = new(control)
	}
	return r.control
}

func (r *record) isSeal() bool { return r.seals != 0 }

// size is at least the length of r's encoding after a record with before as its
// prev.
func (r *record) size(before vectorClock) int {
	const fixed, perMember = 44, 40
	size := fixed + len(r.data)
	if r.control != nil {
		size += dotBytes * len(r.control.folds)
		for _, m := range r.control.members {
			size += perMember + len(m.name)
		}
	}
	pairs(before, r.prev, func(_ origin, a, b uint64) {
		if a != b {
			size += dotBytes
		}
	})
	return size
}

// order is the Order of r where it is stored as d. A record without an id is never
// copied, so its dot identifies it.
func (r *record) order(d dot) Order {
	o := Order{Clock: r.clock, ID: r.id}
	if r.id == uuid.Nil {
		binary.BigEndian.PutUint64(o.ID[:], uint64(d.origin))
		binary.BigEndian.PutUint64(o.ID[8:], d.seq)
	}
	return o
}

// appendRecord writes the version and the entries of prev only where they differ from those
// of the record before it, which is usually nowhere. Before the first comes the zero record.
func appendRecord(dst []byte, f wire.Field, r, before *record) []byte {
	dst, start := wire.Begin(dst, f)
	dst = appendID(dst, 1, r.id)
	dst = wire.AppendUint(dst, 2, r.clock)
	pairs(before.prev, r.prev, func(o origin, a, b uint64) {
		if a != b {
			dst = appendDot(dst, 3, dot{o, b})
		}
	})
	dst = wire.AppendBytes(dst, 4, r.data)
	dst = wire.AppendFixed64(dst, 5, uint64(r.seals))
	if r.control != nil {
		for _, m := range r.control.members {
			dst = appendMember(dst, 6, m)
		}
		dst = appendTimestamp(dst, 7, r.control.folds)
	}
	if r.version != before.version {
		dst = wire.PutUint(dst, 8, uint64(r.version))
	}
	return wire.End(dst, start)
}

// recordList gathers the records of one message.
type recordList struct {
	records []record
	// dots counts the entries of the timestamps that have been built.
	dots int
}

// maxListDots bounds the memory that a list's timestamps expand to. A page of
// records whose large timestamps all differ slightly ends early to keep to it.
const maxListDots = 1 << 20

// read adds one record, whose prev is given by its difference from the last one's.
func (l *recordList) read(outer *wire.Reader) {
	var (
		rec     record
		changes vectorClock
	)
	if len(l.records) > 0 {
		before := &l.records[len(l.records)-1]
		rec = record{prev: before.prev, version: before.version}
	}
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			r.Array(rec.id[:])
		case 2:
			rec.clock = r.UintMax(maxCounter)
		case 3:
			changes = readEntry(&r, changes)
		case 4:
			rec.data = r.Bytes()
		case 5:
			rec.seals = origin(r.Fixed64())
			if !rec.seals.valid() {
				r.Fail(fmt.Errorf("%w: a seal of no origin", wire.ErrMalformed))
			}
		case 6:
			c := rec.ensureControl()
			c.members = append(c.members, readMember(&r))
		case 7:
			c := rec.ensureControl()
			c.folds = readEntry(&r, c.folds)
		case 8:
			rec.version = typeVersion(r.UintMax(maxTypeVersion))
		}
	}
	outer.Fail(r.Err())
	if len(changes) > 0 {
		rec.prev = rec.prev.changedBy(changes)
		l.dots += len(rec.prev)
		if l.dots > maxListDots {
			outer.Fail(fmt.Errorf("%w: timestamps of over %d entries in all", wire.ErrMalformed, maxListDots))
		}
	}
	if l.records == nil {
		// The records of a message are mostly alike, so the first tells how many may follow.
		const mostGuessed = 1024
		l.records = make([]record, 0, 1+min(len(outer.Rest())/(1+len(outer.Bytes())), mostGuessed))
	}
	l.records = append(l.records, rec)
}

// changedBy returns t with some entries replaced, or removed by a zero.
func (t vectorClock) changedBy(changes vectorClock) vectorClock {
	out := make(vectorClock, 0, max(len(t), len(changes)))
	pairs(t, changes, func(o origin, seq, changed uint64) {
		if _, ok := changes.search(o); ok {
			seq = changed
		}
		if seq > 0 {
			out = append(out, dot{o, seq})
		}
	})
	return out
}

// pageBudget works out how many records fit in a page.
type pageBudget struct {
	// room is how many bytes are left.
	room int
	// records counts those that were added, and dots the entries of their timestamps.
	records, dots int
	// prev is that of the last record, on which the size of the next depends.
	prev vectorClock
}

func (b *pageBudget) add(r *record) {
	b.room -= r.size(b.prev)
	b.records++
	b.dots += len(r.prev)
	b.prev = r.prev
}

// isExceeded reports whether the last record was one too many. The first never is,
// or a large record could not be sent at all.
func (b *pageBudget) isExceeded() bool { return b.records > 1 && (b.room < 0 || b.dots > maxListDots) }

func appendID(dst []byte, f wire.Field, id uuid.UUID) []byte {
	if id == uuid.Nil {
		return dst
	}
	return wire.PutBytes(dst, f, id[:])
}

func appendDot(dst []byte, f wire.Field, d dot) []byte {
	dst, start := wire.Begin(dst, f)
	dst = wire.AppendFixed64(dst, 1, uint64(d.origin))
	dst = wire.AppendUint(dst, 2, d.seq)
	return wire.End(dst, start)
}

func readDot(outer *wire.Reader) (d dot) {
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			d.origin = origin(r.Fixed64())
		case 2:
			d.seq = r.UintMax(maxCounter)
		}
	}
	outer.Fail(r.Err())
	return d
}

func appendTimestamp(dst []byte, f wire.Field, t vectorClock) []byte {
	for _, d := range t {
		dst = appendDot(dst, f, d)
	}
	return dst
}

// readEntry adds the next entry to a timestamp that is being decoded.
func readEntry(r *wire.Reader, t vectorClock) vectorClock {
	d := readDot(r)
	ascends := len(t) == 0 || d.origin > t[len(t)-1].origin
	if d.origin < minOrigin || !ascends {
		r.Fail(fmt.Errorf("%w: a timestamp's origins are out of order", wire.ErrMalformed))
	}
	return append(t, d)
}

// receipt says as which record an update was accepted.
type receipt struct {
	id uuid.UUID
	dot
}

// appendReceipt leaves out the origin if it is the usual one.
func appendReceipt(dst []byte, f wire.Field, rc receipt, usual origin) []byte {
	dst, start := wire.Begin(dst, f)
	if rc.origin != usual {
		dst = wire.AppendFixed64(dst, 1, uint64(rc.origin))
	}
	dst = wire.AppendUint(dst, 2, rc.seq)
	dst = appendID(dst, 3, rc.id)
	return wire.End(dst, start)
}

func readReceipt(outer *wire.Reader) (rc receipt) {
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			rc.origin = origin(r.Fixed64())
		case 2:
			rc.seq = r.UintMax(maxCounter)
		case 3:
			r.Array(rc.id[:])
		}
	}
	outer.Fail(r.Err())
	return rc
}
