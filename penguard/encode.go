package penguard

import (
	"github.com/stepnet/stepnet/internal/wire"
)

// wireVersion is the version of the added fields.
const wireVersion = 1

// The fields of PGPMessage that hold its content.
const (
	bodyNone     wire.Field = 0
	bodyAck      wire.Field = 3
	bodyError    wire.Field = 4
	bodyPing     wire.Field = 5
	bodyMergeReq wire.Field = 6
	bodyGroupReq wire.Field = 7
	bodyGroup    wire.Field = 8
	bodySeq      wire.Field = 9
	bodyGoodbye  wire.Field = 10
)

func bodyOf(t Type) wire.Field {
	switch t {
	case SGAck:
		return bodyAck
	case SGErr:
		return bodyError
	case SGMergeReq:
		return bodyMergeReq
	case GSRegister, GSPing:
		return bodyPing
	case GSDeregister:
		return bodyGoodbye
	case GSGroupReq:
		return bodyGroupReq
	case GGStatus, GGGroupChange, GGGroupInfo:
		return bodyGroup
	case GGCommit, GGAbort, GGVoteYes, GGVoteNo:
		return bodySeq
	default:
		return bodyNone
	}
}

// Codec is the published wire format, which penguard.proto describes.
type Codec struct{}

// Append implements transport.Codec.
func (Codec) Append(dst []byte, m Message) []byte {
	dst = append(dst, 0)
	start := len(dst)
	dst = wire.PutUint(dst, 1, uint64(m.Type))
	dst = wire.AppendString(dst, 2, m.Name)
	if body := bodyOf(m.Type); body != bodyNone && (m.Type != GSRegister || m.UUID != "") {
		var at int
		dst, at = wire.Begin(dst, body)
		dst = wire.End(appendBody(dst, body, &m), at)
	}
	dst = wire.AppendString(dst, 12, m.RecipientIP)
	dst = wire.AppendUint(dst, 13, widen(m.RecipientPort))
	if m.added != (addedFields{}) {
		dst = appendAdded(dst, &m.added)
	}
	return wire.End(dst, start)
}

// widen sign-extends, as protobuf does with an int32.
func widen(v int32) uint64 { return uint64(int64(v)) }

func appendBody(dst []byte, body wire.Field, m *Message) []byte {
	switch body {
	case bodyAck:
		dst = wire.AppendString(wire.PutString(dst, 1, m.UUID), 2, m.User)
		return wire.PutUint(wire.PutString(dst, 3, m.IP), 4, widen(m.Port))
	case bodyError:
		return wire.PutString(dst, 1, m.Error)
	case bodyPing, bodyGoodbye:
		return wire.PutString(dst, 1, m.UUID)
	case bodyMergeReq:
		return wire.PutUint(wire.PutString(wire.PutString(dst, 1, m.User), 2, m.IP), 3, widen(m.Port))
	case bodyGroupReq:
		return wire.PutString(dst, 1, m.User)
	case bodySeq:
		return wire.PutUint(dst, 1, widen(m.Seq))
	default:
		return appendGroup(dst, m)
	}
}

func appendGroup(dst []byte, m *Message) []byte {
	dst = wire.PutUint(dst, 1, widen(m.Seq))
	var at int
	for _, g := range m.Guardians {
		dst, at = wire.Begin(dst, 2)
		dst = wire.AppendString(wire.AppendString(dst, 1, g.Name), 2, g.IP)
		dst = wire.End(appendFlag(wire.AppendUint(dst, 3, widen(g.Port)), 4, g.BadNAT), at)
	}
	for _, p := range m.Penguins {
		dst, at = wire.Begin(dst, 3)
		dst = wire.PutString(wire.PutString(dst, 1, p.Name), 2, p.MAC)
		dst = wire.End(appendFlag(dst, 3, p.Seen), at)
	}
	return dst
}

func appendFlag(dst []byte, f wire.Field, v Flag) []byte {
	if v == FlagUnset {
		return dst
	}
	return wire.PutBool(dst, f, v == FlagYes)
}

func appendAdded(dst []byte, a *addedFields) []byte {
	dst = wire.PutUint(dst, 100, wireVersion)
	dst = wire.AppendString(dst, 101, a.to)
	dst = wire.AppendFixed64(dst, 102, a.life)
	dst = wire.AppendFixed64(dst, 103, a.toLife)
	dst = wire.AppendUint(dst, 104, a.serial)
	dst = wire.AppendFixed64(dst, 105, a.digest)
	if a.ledger != nil {
		dst = appendLedger(dst, 106, a.ledger)
	}
	dst = wire.AppendString(dst, 107, a.local)
	dst = wire.AppendFixed64(dst, 108, a.token)
	dst = wire.AppendBool(dst, 109, a.ended)
	return wire.AppendString(dst, 110, a.uuid)
}

func appendLedger(dst []byte, f wire.Field, l *ledger) []byte {
	dst, start := wire.Begin(dst, f)
	dst = wire.AppendUint(dst, 1, widen(l.seq))
	var at int
	for _, e := range l.entries {
		dst, at = wire.Begin(dst, 2)
		dst = appendItem(dst, e.item)
		dst = wire.AppendUint(wire.AppendFixed64(dst, 4, e.id), 5, widen(e.seq))
		dst = wire.AppendBool(wire.AppendFixed64(dst, 6, e.life), 7, e.hearsay)
		dst = wire.End(wire.AppendBool(dst, 8, e.contested), at)
	}
	for _, r := range l.removals {
		dst, at = wire.Begin(dst, 3)
		dst = wire.AppendUint(wire.AppendFixed64(dst, 1, r.id), 2, widen(r.seq))
		dst = wire.AppendUint(wire.AppendUint(dst, 3, uint64(r.slot)), 4, uint64(r.by))
		dst = wire.End(wire.AppendBool(dst, 5, r.hearsay), at)
	}
	return wire.End(dst, start)
}

func appendItem(dst []byte, it item) []byte {
	return wire.AppendString(wire.AppendString(wire.AppendBool(dst, 1, it.penguin), 2, it.key), 3, it.name)
}

func encodedSize(m Message) int { return len(Codec{}.Append(nil, m)) }
