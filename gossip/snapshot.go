package gossip

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/transport"
)

// storedPageBytes is the size of a page in a snapshot or the journal. It is small for the
// same reason as [pieceBytes].
const storedPageBytes = 8 << 10

// These are fields of a snapshot.
const (
	valueField    = 6
	setAsideField = 13
)

// image is a replica's state at one moment. Making it copies little, and encoding it needs
// nothing of the replica, so that can be a job if the value freezes.
type image struct {
	head, tail []byte
	streams    []stream
	ids        fifo.Long[seenID]
	setAside   []record
	value      func() (rope, error)
}

// image captures the value and the log, for a peer or for the store. All stable records must
// have run, so that a reader can tell which have.
func (s *replicaState) image() *image {
	log := &s.log
	im := &image{value: s.value.encoder(), ids: log.executed.byAge.Clone(), setAside: slices.Clip(log.setAside)}
	// The first release must refuse what it would misread.
	im.head = wire.PutUint(nil, 1, firstStoreVersion)
	if log.open || len(log.setAside) > 0 {
		im.head = wire.PutUint(nil, 1, storeVersion)
	}
	im.head = wire.AppendUint(im.head, 2, log.clock)
	for _, live := range log.streams {
		im.head = appendStream(im.head, 3, live)
		im.streams = append(im.streams, stream{origin: live.origin, base: live.base, entries: live.entries.Clone()})
	}
	if log.open {
		im.tail = appendCluster(nil, log)
	}
	im.tail = wire.AppendUint(im.tail, 11, uint64(s.value.version()))
	im.tail = wire.AppendUint(im.tail, 12, log.stableClock)
	return im
}

func appendCluster(dst []byte, log *updateLog) []byte {
	for _, m := range log.roster.live {
		dst = appendMember(dst, 7, m)
	}
	for _, id := range log.roster.retired {
		dst = appendMember(dst, 7, member{id: id, retired: true})
	}
	dst = appendTimestamp(dst, 8, log.floor)
	dst = appendTimestamp(dst, 9, log.folds)
	return wire.AppendUint(dst, 10, log.controls)
}

func (im *image) encode() (rope, error) {
	value, err := im.value()
	if err != nil {
		return rope{}, fmt.Errorf("encode the value: %w", err)
	}
	snapshot := im.encodeLog()
	snapshot.add(wire.PutLength(nil, valueField, value.len()))
	snapshot.add(value.pieces...)
	return snapshot, nil
}

func (im *image) encodeLog() (encoded rope) {
	dst := im.head
	cutIfFull := func() {
		if len(dst) >= pieceBytes {
			encoded.add(dst)
			dst = make([]byte, 0, pieceBytes+storedPageBytes)
		}
	}
	for i := range im.streams {
		s := &im.streams[i]
		for next := s.base + 1; next <= s.have(); cutIfFull() {
			dst, next = appendPage(dst, s, next)
		}
	}
	for i := range im.ids.Len() {
		dst = appendReceipt(dst, 5, im.ids.At(i).receipt, 0)
		cutIfFull()
	}
	dst = append(dst, im.tail...)
	before := new(record)
	for i := range im.setAside {
		dst = appendRecord(dst, setAsideField, &im.setAside[i], before)
		before = &im.setAside[i]
		cutIfFull()
	}
	encoded.add(dst)
	return encoded
}

// encodeSnapshot gives the present state to then: at once, or after a job.
func (s *replicaState) encodeSnapshot(now transport.Time, then func(now transport.Time, snapshot rope, err error)) {
	var (
		snapshot rope
		err      error
	)
	im := s.image()
	s.env.jobs.start(now, func() { snapshot, err = im.encode() }, func(now transport.Time) { then(now, snapshot, err) })
}

// appendStream writes the counters of s, without its records.
func appendStream(dst []byte, f wire.Field, s *stream) []byte {
	dst, start := wire.Begin(dst, f)
	dst = wire.AppendFixed64(dst, 1, uint64(s.origin))
	dst = wire.AppendUint(dst, 2, s.base)
	dst = wire.AppendUint(dst, 3, s.applied)
	dst = wire.AppendBool(dst, 4, s.sealed)
	return wire.End(dst, start)
}

// pageField holds a page, in a snapshot and in a journal entry.
const pageField = 4

// appendPage writes a page of the records of s from first on, and returns the number that follows it.
func appendPage(dst []byte, s *stream, first uint64) (_ []byte, end uint64) {
	dst, start := wire.Begin(dst, pageField)
	dst = appendDot(dst, 1, dot{s.origin, first})
	end = s.pageEnd(first, s.have(), storedPageBytes)
	before := new(record)
	for seq := first; seq < end; seq++ {
		rec := &s.entry(seq).record
		dst = appendRecord(dst, 2, rec, before)
		before = rec
	}
	return wire.End(dst, start), end
}

// readPage reads a page that must continue its stream in l.
func readPage(outer *wire.Reader, l *updateLog) (first dot, _ []record) {
	var list recordList
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			first = readDot(&r)
		case 2:
			list.read(&r)
		}
	}
	s := l.openStream(first.origin)
	if !first.origin.valid() || first.seq != s.have()+1 {
		r.Fail(fmt.Errorf("%w: a gap in the log before %v", wire.ErrMalformed, first))
	}
	outer.Fail(r.Err())
	return first, list.records
}

// decodedSnapshot is ready to become a replica's state. It shares nothing with its encoding.
type decodedSnapshot struct {
	log        updateLog
	adoptValue func()
	// doubt is why the Type may have misread the value.
	doubt error
}

// decodeSnapshot changes nothing in v, so it can be a job.
func decodeSnapshot(data []byte, v value) (*decodedSnapshot, error) {
	log, encodedValue, author, err := decodeLog(data)
	if err != nil {
		return nil, err
	}
	adopt, verdict := v.decode(encodedValue, author)
	if verdict.refusal != nil {
		return nil, verdict.refusal
	}
	return &decodedSnapshot{log: *log, adoptValue: adopt, doubt: verdict.doubt}, nil
}

func decodeLog(data []byte) (_ *updateLog, value []byte, author typeVersion, _ error) {
	var (
		l       updateLog
		aside   recordList
		entries []*entry
		floor   vectorClock
	)
	r := wire.NewReader(data)
	for r.Next() {
		switch r.Field() {
		case 1:
			r.Fail(wire.CheckVersion("gossip snapshot", r.Uint(), storeVersion))
		case 2:
			l.clock = r.UintMax(maxCounter)
		case 3:
			readStream(&r, &l)
		case pageField:
			first, records := readPage(&r, &l)
			s := l.openStream(first.origin)
			for _, rec := range records {
				rec.data = append([]byte(nil), rec.data...)
				entries = append(entries, l.appendEntry(s, rec))
			}
		case 5:
			l.executed.add(0, readReceipt(&r), l.clock)
		case valueField:
			value = r.Bytes()
		case 7:
			l.roster.merge(readMember(&r))
		case 8:
			floor = readEntry(&r, floor)
		case 9:
			l.folds = readEntry(&r, l.folds)
		case 10:
			l.controls = r.UintMax(maxCounter)
		case 11:
			author = typeVersion(r.UintMax(maxTypeVersion))
		case 12:
			l.stableClock = r.UintMax(maxCounter)
		case setAsideField:
			aside.read(&r)
		}
	}
	if err := r.Err(); err != nil {
		return nil, nil, 0, err
	}
	for _, rec := range aside.records {
		rec.data = bytes.Clone(rec.data)
		l.setAside = append(l.setAside, rec)
	}
	l.open = l.controls > 0
	l.floor = floor
	for _, s := range l.streams {
		s.floor = floor.get(s.origin)
		if s.floor > s.have() {
			return nil, nil, 0, fmt.Errorf("%w: the floor is above the records of %v", wire.ErrMalformed, s.origin)
		}
	}
	// The records that are stable had run when the snapshot was made. The others wait.
	for _, e := range entries {
		blocker := l.advance(e)
		if blocker == nil {
			e.ran = true
		} else {
			l.schedule(e)
		}
	}
	return &l, value, author, nil
}

// readStream adds to l a stream that has no records yet.
func readStream(outer *wire.Reader, l *updateLog) {
	var s stream
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			s.origin = origin(r.Fixed64())
		case 2:
			s.base = r.UintMax(maxCounter)
		case 3:
			s.applied = r.UintMax(maxCounter)
		case 4:
			s.sealed = r.Bool()
		}
	}
	if l.findStream(s.origin) != nil || !s.origin.valid() {
		r.Fail(fmt.Errorf("%w: an origin is missing or repeated", wire.ErrMalformed))
	}
	outer.Fail(r.Err())
	*l.openStream(s.origin) = s
}
