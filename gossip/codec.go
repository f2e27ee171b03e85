package gossip

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/transport"
)

const wireVersion = 1

// Codec is the wire format of a [Message], which gossip.proto describes.
type Codec struct{}

// Append implements [transport.Codec].
func (Codec) Append(dst []byte, m Message) []byte {
	dst = wire.PutUint(dst, 1, wireVersion)
	dst = wire.PutUint(dst, 2, uint64(m.kind))
	dst = wire.AppendFixed64(dst, 3, uint64(m.from))
	dst = appendID(dst, 4, m.id)
	dst = wire.AppendUint(dst, 5, m.clock)
	dst = appendTimestamp(dst, 6, m.stamp)
	dst = appendID(dst, 7, m.ticket.cookie)
	dst = wire.AppendUint(dst, 8, uint64(m.ticket.issued))
	dst = wire.AppendSint(dst, 9, int64(m.span))
	if m.at != (dot{}) {
		dst = appendDot(dst, 10, m.at)
	}
	before := new(record)
	for i := range m.records {
		dst = appendRecord(dst, 11, &m.records[i], before)
		before = &m.records[i]
	}
	for _, rc := range m.receipts {
		dst = appendReceipt(dst, 12, rc, m.from)
	}
	dst = appendTimestamp(dst, 13, m.base)
	dst = wire.AppendBytes(dst, 14, m.data)
	dst = wire.AppendUint(dst, 15, uint64(m.reason))
	dst = wire.AppendFixed64(dst, 16, m.cluster)
	dst = wire.AppendFixed64(dst, 17, m.view)
	dst = wire.AppendFixed64(dst, 18, m.ping)
	dst = wire.AppendFixed64(dst, 19, m.pong)
	dst = wire.AppendBool(dst, 20, m.pull)
	dst = wire.AppendFixed64(dst, 21, m.edition)
	dst = wire.AppendUint(dst, 22, m.offset)
	dst = wire.AppendUint(dst, 23, m.size)
	dst = wire.AppendUint(dst, 24, uint64(m.features))
	dst = wire.AppendFixed64(dst, 25, uint64(m.member))
	dst = wire.AppendUint(dst, 26, uint64(m.ground))
	dst = wire.AppendBool(dst, 27, m.probe)
	dst = wire.AppendBool(dst, 28, m.leaving)
	dst = wire.AppendBool(dst, 29, m.seeking)
	dst = wire.AppendFixed64(dst, 30, m.floor)
	dst = wire.AppendFixed64(dst, 31, m.list)
	dst = wire.AppendFixed64(dst, 32, uint64(m.subject))
	dst = wire.AppendFixed64(dst, 33, m.rank)
	dst = wire.AppendUint(dst, 34, m.time)
	dst = wire.AppendSint(dst, 35, m.skew)
	dst = wire.AppendUint(dst, 36, m.marks.fence)
	dst = wire.AppendUint(dst, 37, m.marks.settled)
	dst = wire.AppendFixed64(dst, 38, m.digest.key)
	dst = wire.AppendFixed64(dst, 39, m.digest.sum)
	return wire.AppendUint(dst, 40, m.marks.agreed)
}

// Decode implements [transport.Codec].
func (Codec) Decode(data []byte) (Message, error) {
	var (
		m    Message
		list recordList
	)
	r := wire.NewReader(data)
	for r.Next() {
		if r.Field() == 11 {
			list.read(&r)
		} else {
			m.readField(&r)
		}
	}
	if m.kind == 0 || m.span > maxDuration || m.span < -maxDuration {
		r.Fail(fmt.Errorf("%w: no kind, or a duration out of range", wire.ErrMalformed))
	}
	if err := r.Err(); err != nil {
		return Message{}, named(err)
	}
	m.records = list.records
	// A receipt leaves its origin out if that is the sender's.
	for i := range m.receipts {
		m.receipts[i].origin = cmp.Or(m.receipts[i].origin, m.from)
	}
	return m, nil
}

// readField reads any field but the records.
func (m *Message) readField(r *wire.Reader) {
	switch r.Field() {
	case 1:
		r.Fail(wire.CheckVersion("gossip message", r.Uint(), wireVersion))
	case 2:
		m.kind = MessageKind(r.UintMax(uint64(MessagePiece)))
	case 3:
		m.from = origin(r.Fixed64())
	case 4:
		r.Array(m.id[:])
	case 5:
		m.clock = r.UintMax(maxCounter)
	case 6:
		m.stamp = readEntry(r, m.stamp)
	case 7:
		r.Array(m.ticket.cookie[:])
	case 8:
		m.ticket.issued = transport.Time(r.UintMax(math.MaxInt64))
	case 9:
		m.span = time.Duration(r.Sint())
	case 10:
		m.at = readDot(r)
	case 12:
		m.receipts = append(m.receipts, readReceipt(r))
	case 13:
		m.base = readEntry(r, m.base)
	case 14:
		m.data = r.Bytes()
	case 15:
		m.reason = Reason(r.UintMax(uint64(ReasonGone)))
	default:
		m.readRareField(r)
	}
}

// readRareField reads the fields from 16 on, whose tags take two bytes.
func (m *Message) readRareField(r *wire.Reader) {
	switch r.Field() {
	case 16:
		m.cluster = r.Fixed64()
	case 17:
		m.view = r.Fixed64()
	case 18:
		m.ping = r.Fixed64()
	case 19:
		m.pong = r.Fixed64()
	case 20:
		m.pull = r.Bool()
	case 21:
		m.edition = r.Fixed64()
	case 22:
		m.offset = r.UintMax(maxCounter)
	case 23:
		m.size = r.UintMax(maxCounter)
	default:
		m.readMembershipField(r)
	}
}

// readMembershipField reads the fields that the first release skips.
func (m *Message) readMembershipField(r *wire.Reader) {
	switch r.Field() {
	case 24:
		m.features = features(r.Uint())
	case 25:
		m.member = MemberID(r.Fixed64())
	case 26:
		m.ground = ground(r.UintMax(math.MaxUint8))
	case 27:
		m.probe = r.Bool()
	case 28:
		m.leaving = r.Bool()
	case 29:
		m.seeking = r.Bool()
	case 30:
		m.floor = r.Fixed64()
	case 31:
		m.list = r.Fixed64()
	case 32:
		m.subject = MemberID(r.Fixed64())
	case 33:
		m.rank = r.Fixed64()
	default:
		m.readValueField(r)
	}
}

// readValueField reads the fields about clocks and digests, which the first release skips too.
func (m *Message) readValueField(r *wire.Reader) {
	switch r.Field() {
	case 34:
		m.time = r.UintMax(maxCounter)
	case 35:
		m.skew = min(max(r.Sint(), -maxCounter), maxCounter-1)
	case 36:
		m.marks.fence = r.UintMax(maxCounter)
	case 37:
		m.marks.settled = r.UintMax(maxCounter)
	case 38:
		m.digest.key = r.Fixed64()
	case 39:
		m.digest.sum = r.Fixed64()
	case 40:
		m.marks.agreed = r.UintMax(maxCounter)
	}
}
