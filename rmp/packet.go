package rmp

import (
	"encoding/binary"
	"time"
)

// The first byte of a datagram. docs/rmp.md lays out each kind.
const (
	kindData   = 0x00
	kindAck    = 0x01
	kindSynAck = 0x02

	kindHello   = 0x10
	kindWelcome = 0x11
	kindReset   = 0x12
	kindSack    = 0x13
	kindSegment = 0x20 // plus any of the flags below
)

// Flags of a segment.
const (
	flagUrgent  = 1 << iota // acknowledge at once
	flagAligned             // the payload begins with a message, which only traces need
	flagSack                // a SACK for the other direction precedes the payload

	segmentFlags = flagUrgent | flagAligned | flagSack
)

// Flags of a SACK.
const (
	flagBusy      = 1 << iota // the receiver is short of memory and discarded a segment
	flagReordered             // segments have arrived out of order
)

const (
	version = 1

	classicHeader = 5
	handshakeSize = 20 // of HELLO and WELCOME alike, so that neither amplifies
	resetSize     = 9
	segmentHeader = 17
	sackHeader    = 21 // without the first byte or the bitmap

	// maxWindow is the most segments in flight. Their bitmap fits one datagram.
	maxWindow = 8192
	// firstNumber starts segment numbers and stamps just short of where their 32
	// bits on the wire wrap, so that every session of any length crosses it.
	firstNumber = 1<<32 - 8
	delayUnit   = 16 * time.Microsecond
)

// packet is a datagram of either dialect. Its slices point into the datagram.
type packet struct {
	kind, flags byte
	id          uint32 // classic
	version     byte
	nonce       uint64
	origin      uint64 // the same in every HELLO of one sender's life to one address
	session     uint64
	window      uint16
	seq         uint32
	stamp       uint32 // numbers transmissions, where seq numbers segments
	payload     []byte
	sack        sack
}

type sack struct {
	session uint64
	next    uint32 // every segment below it has arrived
	stamp   uint32 // the highest that has arrived
	window  uint16 // segments that may be sent, from next on
	delay   uint16 // since that stamp arrived, in delayUnits
	flags   byte
	bitmap  []byte // bit i, lowest first, is set if segment next+i has arrived
}

func (p *packet) append(b []byte) []byte {
	be := binary.BigEndian
	b = append(b, p.kind|p.flags)
	switch p.kind {
	case kindData, kindAck, kindSynAck:
		b = be.AppendUint32(b, p.id)
	case kindHello:
		b = be.AppendUint16(be.AppendUint64(be.AppendUint64(append(b, p.version), p.nonce), p.origin), 0)
	case kindWelcome:
		b = be.AppendUint16(be.AppendUint64(be.AppendUint64(append(b, p.version), p.nonce), p.session), p.window)
	case kindReset:
		b = be.AppendUint64(b, p.session)
	case kindSack:
		b = append(p.sack.append(b), p.sack.bitmap...)
	case kindSegment:
		b = be.AppendUint32(be.AppendUint32(be.AppendUint64(b, p.session), p.seq), p.stamp)
		if p.flags&flagSack != 0 {
			b = p.sack.append(b)
		}
	}
	return append(b, p.payload...)
}

func (s *sack) append(b []byte) []byte {
	be := binary.BigEndian
	b = be.AppendUint32(be.AppendUint32(be.AppendUint64(b, s.session), s.next), s.stamp)
	return append(be.AppendUint16(be.AppendUint16(b, s.window), s.delay), s.flags)
}

// parse fills in a zero packet, and reports whether b is well formed.
func (p *packet) parse(b []byte) bool {
	if len(b) < classicHeader {
		return false
	}
	be := binary.BigEndian
	if p.kind = b[0]; p.kind&^segmentFlags == kindSegment {
		return p.parseSegment(b)
	}
	switch {
	case p.kind == kindData, (p.kind == kindAck || p.kind == kindSynAck) && len(b) == classicHeader:
		p.id, p.payload = be.Uint32(b[1:]), b[classicHeader:]
	case p.kind == kindHello && len(b) >= handshakeSize:
		p.version, p.nonce, p.origin = b[1], be.Uint64(b[2:]), be.Uint64(b[10:])
	case p.kind == kindWelcome && len(b) >= handshakeSize:
		p.version, p.nonce, p.session, p.window = b[1], be.Uint64(b[2:]), be.Uint64(b[10:]), be.Uint16(b[18:])
	case p.kind == kindReset && len(b) == resetSize:
		p.session = be.Uint64(b[1:])
	case p.kind == kindSack && len(b) > sackHeader && len(b) <= 1+sackHeader+maxWindow/8:
		p.sack.parse(b[1:])
		p.sack.bitmap = b[1+sackHeader:]
	default:
		return false
	}
	return true
}

func (p *packet) parseSegment(b []byte) bool {
	if len(b) < segmentHeader || len(b) > MaxDatagramBytes {
		return false
	}
	be := binary.BigEndian
	p.kind, p.flags = kindSegment, b[0]&segmentFlags
	p.session, p.seq, p.stamp, p.payload = be.Uint64(b[1:]), be.Uint32(b[9:]), be.Uint32(b[13:]), b[segmentHeader:]
	if p.flags&flagSack != 0 {
		if len(p.payload) < sackHeader {
			return false
		}
		p.sack.parse(p.payload)
		p.payload = p.payload[sackHeader:]
	}
	return true
}

func (s *sack) parse(b []byte) {
	be := binary.BigEndian
	s.session, s.next, s.stamp = be.Uint64(b), be.Uint32(b[8:]), be.Uint32(b[12:])
	s.window, s.delay, s.flags = be.Uint16(b[16:]), be.Uint16(b[18:]), b[20]
}

// widen returns the number nearest to near whose low 32 bits are low. Numbers
// start above 2^31, so it cannot go below zero.
func widen(low uint32, near uint64) uint64 { return near + uint64(int64(int32(low-uint32(near)))) }
