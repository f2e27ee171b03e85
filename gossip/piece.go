package gossip

import (
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// On bare datagrams, every message keeps to what the narrowest IPv6 path carries, since many
// paths drop IP fragments. Pages and parts are cut to fit. What cannot be, such as one large
// update, travels to an upgraded replica in pieces. If one is lost, so is the message.
const (
	// narrowDatagram is the UDP payload of a packet of 1,280 bytes.
	narrowDatagram = 1232
	// headerBytes and dotBytes are at least what a message takes for its fixed fields, and for
	// an entry of a timestamp or a receipt's dot.
	headerBytes, dotBytes = 160, 22
	// maxAssemblies is how many messages are put together at once, and maxAssemblyBytes the size of one.
	maxAssemblies, maxAssemblyBytes = 64, 1 << 16
	// maxPieces is far more than a true sender makes.
	maxPieces = 256
)

// sizeBound is at least the length of m's encoding.
func (m *Message) sizeBound() int {
	size := 2*headerBytes + len(m.data) + dotBytes*(len(m.stamp)+len(m.base)+2*len(m.receipts))
	var before vectorClock
	for i := range m.records {
		size += m.records[i].size(before)
		before = m.records[i].prev
	}
	return size
}

// cutOutbox returns the outbox, with pieces in the place of each message that is too long.
func (e *endpoint) cutOutbox(rand transport.Rand, takesPieces func(transport.Addr) bool) []transport.Outbound[Message] {
	limit := e.sizes.datagram
	for i := 0; limit > 0 && i < len(e.outbox); i++ {
		out := &e.outbox[i]
		if out.Msg.sizeBound() <= limit || out.Msg.kind == MessagePiece || !takesPieces(out.To) {
			continue
		}
		e.scratch = Codec{}.Append(e.scratch[:0], out.Msg)
		if len(e.scratch) <= limit {
			continue
		}
		piece := Message{kind: MessagePiece, edition: rand.Uint64(), size: uint64(len(e.scratch))}
		var pieces []transport.Outbound[Message]
		for chunk := range slices.Chunk(slices.Clone(e.scratch), limit-headerBytes/4) {
			piece.data = chunk
			pieces = append(pieces, transport.Outbound[Message]{To: out.To, Msg: piece})
			piece.offset += uint64(len(chunk))
		}
		e.outbox = slices.Replace(e.outbox, i, i+1, pieces...)
	}
	return e.outbox
}

// assembly is a message of which some pieces have come.
type assembly struct {
	from    transport.Addr
	edition uint64
	data    []byte
	offsets []uint64
	missing int
}

// assembler puts pieces together. When it is full, it gives up the oldest message.
type assembler struct {
	drops *transport.Drops
	open  []*assembly
}

// add returns the message that m completes, if it does.
func (a *assembler) add(from transport.Addr, m *Message) (whole Message, isComplete bool) {
	if m.size > maxAssemblyBytes || len(m.data) == 0 || m.offset+uint64(len(m.data)) > m.size {
		a.drops.Malformed++
		return whole, false
	}
	i := a.find(from, m)
	partial := a.open[i]
	if slices.Contains(partial.offsets, m.offset) || len(partial.offsets) >= maxPieces {
		a.drops.Unexpected++
		return whole, false
	}
	partial.offsets = append(partial.offsets, m.offset)
	partial.missing -= copy(partial.data[m.offset:], m.data)
	if partial.missing > 0 {
		return whole, false
	}
	a.open = slices.Delete(a.open, i, i+1)
	whole, err := Codec{}.Decode(partial.data)
	if err != nil || whole.kind == MessagePiece {
		a.drops.Malformed++
		return whole, false
	}
	return whole, true
}

// find returns the place of m's assembly, and begins one if there is none.
func (a *assembler) find(from transport.Addr, m *Message) int {
	i := slices.IndexFunc(a.open, func(p *assembly) bool {
		return p.edition == m.edition && p.from == from && uint64(len(p.data)) == m.size
	})
	if i >= 0 {
		return i
	}
	if len(a.open) == maxAssemblies {
		a.open = slices.Delete(a.open, 0, 1)
		a.drops.Overflow++
	}
	a.open = append(a.open, &assembly{from: from, edition: m.edition, data: make([]byte, m.size), missing: int(m.size)})
	return len(a.open) - 1
}

// takesPieces reports whether an upgraded peer may be at addr.
func (t *peerTable) takesPieces(addr transport.Addr) bool {
	return slices.ContainsFunc(t.all, func(p *peer) bool {
		return p.features.hasValues() && (p.addr == addr || p.home == addr || p.hint == addr)
	})
}

func (c *contact) takesPieces(addr transport.Addr) bool {
	return c.features.hasValues() && addr == c.addr()
}
