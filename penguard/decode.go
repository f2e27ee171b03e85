package penguard

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/stepnet/stepnet/internal/wire"
)

// Decode implements transport.Codec. The message does not point into data.
func (Codec) Decode(data []byte) (Message, error) {
	var m Message
	if err := decodeMessage(data, &m); err != nil {
		return Message{}, fmt.Errorf("penguard: %w", err)
	}
	return m, nil
}

func malformed(what string) error { return fmt.Errorf("%w: %s", wire.ErrMalformed, what) }

func decodeMessage(data []byte, m *Message) error {
	size, n := binary.Uvarint(data)
	if n <= 0 || size > uint64(len(data)-n) {
		return malformed("the datagram is shorter than its length prefix says")
	}
	var (
		typed bool
		body  wire.Field
		raw   []byte
	)
	r := wire.NewReader(data[n:][:size])
	for r.Next() {
		switch f := r.Field(); {
		case f == 1:
			m.Type, typed = Type(r.UintMax(uint64(GGKick))), true
		case f == 2:
			m.Name = r.Text()
		case f >= bodyAck && f <= bodyGoodbye:
			body, raw = f, r.Bytes()
		case f == 12:
			m.RecipientIP = r.Text()
		case f == 13:
			m.RecipientPort = int32(r.Uint())
		default:
			decodeAdded(&r, &m.added)
		}
	}
	switch want := bodyOf(m.Type); {
	case r.Err() != nil:
		return r.Err()
	case !typed:
		return malformed("it has no type")
	case want == bodyNone, m.Type == GSRegister && body != want:
		return nil
	case body != want:
		return malformed(m.Type.String() + " lacks its content")
	case body == bodyGroup:
		return decodeGroup(raw, m)
	}
	return decodeBody(raw, body, m)
}

func decodeBody(data []byte, body wire.Field, m *Message) error {
	type place struct{ body, field wire.Field }
	r := wire.NewReader(data)
	for r.Next() {
		switch (place{body, r.Field()}) {
		case place{bodyAck, 1}, place{bodyPing, 1}, place{bodyGoodbye, 1}:
			m.UUID = r.Text()
		case place{bodyAck, 2}, place{bodyMergeReq, 1}, place{bodyGroupReq, 1}:
			m.User = r.Text()
		case place{bodyAck, 3}, place{bodyMergeReq, 2}:
			m.IP = r.Text()
		case place{bodyAck, 4}, place{bodyMergeReq, 3}:
			m.Port = int32(r.Uint())
		case place{bodyError, 1}:
			m.Error = r.Text()
		case place{bodySeq, 1}:
			m.Seq = readSeq(&r)
		}
	}
	return r.Err()
}

func readSeq(r *wire.Reader) int32 { return int32(r.UintMax(math.MaxInt32)) }

func decodeGroup(data []byte, m *Message) error {
	r := wire.NewReader(data)
	for r.Next() {
		switch r.Field() {
		case 1:
			m.Seq = readSeq(&r)
		case 2:
			m.Guardians = append(m.Guardians, readGuardian(&r))
		case 3:
			m.Penguins = append(m.Penguins, readPenguin(&r))
		}
	}
	return r.Err()
}

func readGuardian(outer *wire.Reader) (g WireGuardian) {
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			g.Name = r.Text()
		case 2:
			g.IP = r.Text()
		case 3:
			g.Port = int32(r.Uint())
		case 4:
			g.BadNAT = flagOf(r.Bool())
		}
	}
	outer.Fail(r.Err())
	return g
}

func readPenguin(outer *wire.Reader) (p WirePenguin) {
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			p.Name = r.Text()
		case 2:
			p.MAC = r.Text()
		case 3:
			p.Seen = flagOf(r.Bool())
		}
	}
	outer.Fail(r.Err())
	return p
}

func decodeAdded(r *wire.Reader, a *addedFields) {
	switch r.Field() {
	case 100:
		r.Fail(wire.CheckVersion("message", r.Uint(), wireVersion))
	case 101:
		a.to = r.Text()
	case 102:
		a.life = r.Fixed64()
	case 103:
		a.toLife = r.Fixed64()
	case 104:
		a.serial = r.Uint()
	case 105:
		a.digest = r.Fixed64()
	case 106:
		a.ledger = readLedger(r)
	case 107:
		a.local = r.Text()
	case 108:
		a.token = r.Fixed64()
	case 109:
		a.ended = r.Bool()
	case 110:
		a.uuid = r.Text()
	}
}

func readLedger(outer *wire.Reader) *ledger {
	l := &ledger{}
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			l.seq = readSeq(&r)
		case 2:
			l.entries = append(l.entries, readEntry(&r))
		case 3:
			l.removals = append(l.removals, readRemoval(&r))
		}
	}
	if outer.Fail(r.Err()); len(l.removals) > maxRemovals {
		outer.Fail(malformed("a ledger has too many removals"))
	}
	l.sort()
	return l
}

// readEntry also reads a bare item, whose fields are an entry's first three.
func readEntry(outer *wire.Reader) (e entry) {
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			e.penguin = r.Bool()
		case 2:
			e.key = r.Text()
		case 3:
			e.name = r.Text()
		case 4:
			e.id = r.Fixed64()
		case 5:
			e.seq = readSeq(&r)
		case 6:
			e.life = r.Fixed64()
		case 7:
			e.hearsay = r.Bool()
		case 8:
			e.contested = r.Bool()
		}
	}
	if outer.Fail(r.Err()); !e.valid() {
		outer.Fail(malformed("an entry has a bad name or MAC address"))
	}
	return e
}

func readRemoval(outer *wire.Reader) (rm removal) {
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			rm.id = r.Fixed64()
		case 2:
			rm.seq = readSeq(&r)
		case 3:
			rm.slot = uint32(r.UintMax(math.MaxUint32))
		case 4:
			rm.by = uint32(r.UintMax(math.MaxUint32))
		case 5:
			rm.hearsay = r.Bool()
		}
	}
	outer.Fail(r.Err())
	return rm
}
