package chat

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/transport"
)

const (
	wireVersion = 1
	// maxCount keeps indexes and numbers far from wrapping.
	maxCount = math.MaxInt64
)

// Codec reads and writes the format in chat.proto.
type Codec struct{}

// Append implements [transport.Codec].
func (Codec) Append(dst []byte, m Message) []byte {
	dst = wire.PutUint(dst, 1, wireVersion)
	dst = wire.PutUint(dst, 2, uint64(m.kind))
	dst = wire.AppendFixed64(dst, 3, uint64(m.from))
	dst = wire.AppendFixed64(dst, 4, uint64(m.to))
	dst = wire.AppendFixed64(dst, 5, m.at.view)
	dst = wire.AppendUint(dst, 6, m.at.index)
	dst = wire.AppendString(dst, 7, m.nickname)
	dst = wire.AppendString(dst, 8, string(m.addr))
	dst = wire.AppendString(dst, 9, m.seeks)
	dst = wire.AppendUint(dst, 10, m.size)
	dst = wire.AppendFixed64(dst, 11, m.ticket)
	dst = wire.AppendUint(dst, 12, m.round)
	dst = wire.AppendUint(dst, 13, m.number)
	dst = wire.AppendUint(dst, 14, m.stable)
	dst = wire.AppendUint(dst, 15, m.read)
	dst = wire.AppendUint(dst, 16, uint64(m.flags))
	dst = wire.AppendUint(dst, 17, uint64(m.unheard.Milliseconds()))
	dst = wire.AppendBytes(dst, 18, m.batch)
	var start int
	for i := range m.entries {
		e := &m.entries[i]
		dst, start = wire.Begin(dst, 19)
		dst = wire.AppendFixed64(dst, 1, uint64(e.sender))
		dst = wire.AppendUint(dst, 2, e.number)
		dst = wire.AppendBytes(dst, 3, e.batch)
		dst = wire.AppendBool(dst, 4, e.partial)
		dst = appendPiece(dst, 5, e.piece)
		dst = wire.End(dst, start)
	}
	if m.roster != nil {
		dst, start = wire.Begin(dst, 20)
		dst = appendRoster(dst, m.roster)
		dst = wire.End(dst, start)
	}
	dst = wire.AppendUint(dst, 21, m.backlog)
	if d := m.details; d != nil {
		dst = wire.AppendString(dst, 22, string(d.advertise))
		dst = wire.AppendFixed64(dst, 23, uint64(d.applicant))
		dst = wire.AppendFixed64(dst, 24, d.state)
		dst = wire.AppendUint(dst, 25, d.keepFrom)
		dst = appendPiece(dst, 26, d.piece)
	}
	return dst
}

func appendPiece(dst []byte, f wire.Field, p *piece) []byte {
	if p == nil {
		return dst
	}
	dst, start := wire.Begin(dst, f)
	dst = wire.AppendFixed64(dst, 1, p.state)
	dst = wire.AppendUint(dst, 2, p.index)
	dst = wire.AppendUint(dst, 3, p.count)
	dst = wire.AppendBytes(dst, 4, p.data)
	return wire.End(dst, start)
}

func appendRoster(dst []byte, r *roster) []byte {
	dst = wire.AppendFixed64(dst, 1, r.id)
	dst = wire.AppendFixed64(dst, 2, uint64(r.leader))
	dst = appendMembers(dst, 3, r.members)
	dst = appendMembers(dst, 4, r.lost)
	dst = wire.AppendFixed64(dst, 5, uint64(r.newcomer))
	dst = wire.AppendFixed64(dst, 6, r.merged.view)
	dst = wire.AppendUint(dst, 7, r.merged.index)
	dst = wire.AppendUint(dst, 8, r.clock)
	return wire.AppendFixed64(dst, 9, uint64(r.source))
}

func appendMembers(dst []byte, f wire.Field, members []member) []byte {
	var start int
	for _, m := range members {
		dst, start = wire.Begin(dst, f)
		dst = wire.AppendFixed64(dst, 1, uint64(m.id))
		dst = wire.AppendString(dst, 2, m.nickname)
		dst = wire.AppendString(dst, 3, string(m.addr))
		dst = wire.AppendUint(dst, 4, m.said)
		dst = wire.AppendUint(dst, 5, uint64(m.traits))
		dst = wire.End(dst, start)
	}
	return dst
}

// Decode implements [transport.Codec]. The batches and pieces in the result share memory
// with data. A nested message that appears twice is merged, as protobuf requires, so it is
// checked only at the end.
func (Codec) Decode(data []byte) (m Message, _ error) {
	r := wire.NewReader(data)
	for r.Next() {
		m.decodeField(&r)
	}
	if r.Err() == nil {
		r.Fail(m.check())
	}
	if err := r.Err(); err != nil {
		return Message{}, fmt.Errorf("chat: %w", err)
	}
	return m, nil
}

// decodeField reads one field of a Message. It skips those that it does not know.
func (m *Message) decodeField(r *wire.Reader) {
	switch r.Field() {
	case 1:
		r.Fail(wire.CheckVersion("chat message", r.Uint(), wireVersion))
	case 2:
		m.kind = MessageKind(r.UintMax(uint64(lastKind)))
	case 3:
		m.from = memberID(r.Fixed64())
	case 4:
		m.to = memberID(r.Fixed64())
	case 5:
		m.at.view = r.Fixed64()
	case 6:
		m.at.index = r.UintMax(maxCount)
	case 7:
		m.nickname = readNickname(r)
	case 8:
		m.addr = readAddr(r)
	case 9:
		m.seeks = readNickname(r)
	case 10:
		m.size = r.Uint()
	case 11:
		m.ticket = r.Fixed64()
	case 12:
		m.round = r.Uint()
	case 13:
		m.number = r.UintMax(maxCount)
	case 14:
		m.stable = r.Uint()
	case 15:
		m.read = r.Uint()
	case 16:
		m.flags = flags(r.Uint())
	case 17:
		m.unheard = time.Duration(r.UintMax(math.MaxUint32)) * time.Millisecond
	case 18:
		m.batch = readBatch(r)
	case 19:
		m.entries = append(m.entries, readEntry(r))
		if len(m.entries) > maxEntries {
			r.Fail(malformed("too many entries"))
		}
	case 20:
		m.roster = readRoster(r, m.roster)
	default:
		m.decodeExtension(r)
	}
}

// decodeExtension reads a field that the first release lacks.
func (m *Message) decodeExtension(r *wire.Reader) {
	d := m.detail()
	switch r.Field() {
	case 21:
		m.backlog = r.UintMax(maxCount)
	case 22:
		d.advertise = readAddr(r)
	case 23:
		d.applicant = memberID(r.Fixed64())
	case 24:
		d.state = r.Fixed64()
	case 25:
		d.keepFrom = r.Uint()
	case 26:
		d.piece = readPiece(r, d.piece)
	}
	m.details = d.orNil()
}

// check refuses a message that lacks what its kind needs.
func (m *Message) check() error {
	needsNameAndAddr := m.kind == MessageAddMe || m.kind == MessageLeaderID
	switch {
	case m.kind == 0 || m.from == 0:
		return malformed("no kind or no sender")
	case needsNameAndAddr && (m.nickname == "" || m.addr == ""):
		return malformed("no nickname or no address")
	case m.kind == MessageSay && m.batch == nil, m.kind == MessageOrder && m.entries == nil:
		return malformed("no batch")
	case m.kind == MessageParticipantUpdate && m.roster == nil:
		return malformed("no roster")
	case m.roster != nil && !m.roster.valid():
		return malformed("inconsistent roster")
	case m.kind == MessageIntroduce && m.addr == "":
		return malformed("no address")
	case m.kind == MessageState && !m.detail().piece.valid():
		return malformed("no piece, or one beyond the last")
	}
	return nil
}

func malformed(why string) error { return fmt.Errorf("%w: %s", wire.ErrMalformed, why) }

func readNickname(r *wire.Reader) string {
	nickname := r.Text()
	if err := checkNickname(nickname); err != nil {
		r.Fail(errors.Join(wire.ErrMalformed, err))
	}
	return nickname
}

func readAddr(r *wire.Reader) transport.Addr {
	if len(r.Bytes()) > maxAddrBytes {
		r.Fail(malformed("address too long"))
	}
	return transport.Addr(r.Text())
}

func readBatch(r *wire.Reader) []byte {
	if !validBatch(r.Bytes()) {
		r.Fail(malformed("broken batch"))
	}
	return r.Bytes()
}

func readEntry(outer *wire.Reader) (e entry) {
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			e.sender = memberID(r.Fixed64())
		case 2:
			e.number = r.UintMax(maxCount)
		case 3:
			e.batch = readBatch(&r)
		case 4:
			e.partial = r.Bool()
		case 5:
			e.piece = readPiece(&r, e.piece)
		}
	}
	isBatch := e.batch != nil && e.piece == nil
	isPiece := e.batch == nil && e.piece.valid()
	if !isBatch && !isPiece {
		r.Fail(malformed("entry that is neither a batch nor a piece"))
	}
	outer.Fail(r.Err())
	return e
}

// readPiece adds to p, which is nil unless the field has appeared before.
func readPiece(outer *wire.Reader, p *piece) *piece {
	if p == nil {
		p = new(piece)
	}
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			p.state = r.Fixed64()
		case 2:
			p.index = r.Uint()
		case 3:
			p.count = r.UintMax(maxCount)
		case 4:
			p.data = r.Bytes()
		}
	}
	if len(p.data) == 0 {
		p.data = nil
	}
	outer.Fail(r.Err())
	return p
}

// readRoster adds to view, which is nil unless the field has appeared before. It checks
// the limits after each field, so that a long list is refused before it is all in memory.
func readRoster(outer *wire.Reader, view *roster) *roster {
	if view == nil {
		view = new(roster)
	}
	view.members = slices.Grow(view.members, countMembers(outer.Bytes()))
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			view.id = r.Fixed64()
		case 2:
			view.leader = memberID(r.Fixed64())
		case 3:
			view.members = append(view.members, readMember(&r))
		case 4:
			view.lost = append(view.lost, readMember(&r))
		case 5:
			view.newcomer = memberID(r.Fixed64())
		case 6:
			view.merged.view = r.Fixed64()
		case 7:
			view.merged.index = r.UintMax(maxCount)
		case 8:
			view.clock = r.UintMax(maxCount)
		case 9:
			view.source = memberID(r.Fixed64())
		}
		if len(view.members) > membersCeiling || len(view.lost) > maxLost {
			r.Fail(malformed("too many members"))
		}
	}
	outer.Fail(r.Err())
	return view
}

// countMembers returns how many members an encoded roster lists, up to the most that it may.
func countMembers(roster []byte) (count int) {
	for r := wire.NewReader(roster); r.Next() && count < membersCeiling; {
		if r.Field() == 3 {
			count++
		}
	}
	return count
}

func readMember(outer *wire.Reader) (m member) {
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			m.id = memberID(r.Fixed64())
		case 2:
			m.nickname = readNickname(&r)
		case 3:
			m.addr = readAddr(&r)
		case 4:
			m.said = r.UintMax(maxCount)
		case 5:
			m.traits = traits(r.Uint()) & allTraits
		}
	}
	if m.id == 0 || m.nickname == "" {
		r.Fail(malformed("member without an id or a nickname"))
	}
	outer.Fail(r.Err())
	return m
}
