package rmp

import (
	"cmp"
	"time"

	"github.com/stepnet/stepnet/internal/pure/timer"
	"github.com/stepnet/stepnet/transport"
)

// This file is path MTU discovery in the packetization layer (RFC 8899). It needs no ICMP.

const (
	// baseDatagramBytes is what UDP carries in 1,280 bytes of IPv6, which every path of that
	// family must pass. floorDatagramBytes is the same for the 576 bytes of IPv4.
	baseDatagramBytes  = 1232
	floorDatagramBytes = 548
	// mtuStep is the precision of the search.
	mtuStep = 4
	// maxMTUProbes is how many probes of one size must vanish before it counts as too long.
	maxMTUProbes = 3
	// blackHoleRepeats is the repeat of a segment at which the sender falls back. It is low
	// because a false alarm costs little: one probe restores the size.
	blackHoleRepeats = 3
	// With a probe timeout of over one part in slowRepeats of Config.Timeout, those repeats and their
	// back-off would take more than an eighth of it.
	slowRepeats = 8 * (1<<blackHoleRepeats - 1)
	// A search that ends below the ceiling is repeated after a pause that doubles between these.
	minSearchPause = 15 * time.Second
	maxSearchPause = 10 * time.Minute
)

// datagramSizes are the sizes that a node's senders choose among, less what the layers below add.
type datagramSizes struct {
	floor, base, ceiling int
	// overhead is what those layers add.
	overhead int
	// configured means that the user chose the ceiling. A link then begins with it, and
	// its datagrams may be fragmented.
	configured bool
}

func newDatagramSizes(configured int, below transport.LinkInfo) datagramSizes {
	ceiling := max(min(cmp.Or(configured, MaxDatagramBytes)-below.Overhead, below.MaxPayload), minDatagram)
	fit := func(bytes int) int { return min(max(bytes-below.Overhead, pieceHeader+maxPieceBytes), ceiling) }
	return datagramSizes{
		floor: fit(floorDatagramBytes), base: fit(baseDatagramBytes), ceiling: ceiling,
		overhead: below.Overhead, configured: configured != 0,
	}
}

// mtuSupport says whether a receiver understands MTU_PROBE and PIECE. One that does not
// cannot be sent a segment again in a smaller size, so its datagrams never grow.
type mtuSupport uint8

const (
	mtuUnknown mtuSupport = iota
	mtuSupported
	mtuUnsupported
)

// pathMTU chooses the size of one sender's datagrams. It has no timer: it acts when the
// sender does, so an idle link costs nothing, and an outage is not taken for a small MTU.
type pathMTU struct {
	sizes   *datagramSizes
	support mtuSupport
	// bytes is the size in use.
	bytes int
	// needed means that a segment has been cut short by that size since the last search.
	needed bool

	// tooLong is the least size that has failed in this search, or is above the ceiling.
	tooLong int
	// probeBytes is the size on trial, or zero. It has been sent probes times.
	probeBytes, probes int
	probedAt           transport.Time

	// found is the result of the last search, or the ceiling before the first.
	found    int
	searches int // since the last fall-back
	searchAt transport.Time

	// repeats counts those of the oldest segment, whose datagram has repeatBytes, since
	// one as long arrived.
	repeats, repeatBytes int
}

func newPathMTU(sizes *datagramSizes) pathMTU {
	m := pathMTU{sizes: sizes, bytes: sizes.base, found: sizes.ceiling, tooLong: sizes.ceiling + 1}
	if sizes.configured {
		m.bytes = sizes.ceiling
	}
	return m
}

// segmentBytes is the most payload that one datagram carries.
func (m *pathMTU) segmentBytes() int { return m.bytes - segmentHeader }

// dontFragment reports whether the size in use rests on a probe. If the path narrows, such
// datagrams must vanish, or the sender would never learn of it.
func (m *pathMTU) dontFragment() bool { return m.bytes > m.sizes.base && !m.sizes.configured }

func (m *pathMTU) searching(now transport.Time) bool {
	return m.needed && m.support == mtuSupported && now >= m.searchAt
}

// onEcho takes in a SACK's flags, and the transmission that it shows to have arrived.
func (m *pathMTU) onEcho(flags byte, t transmission) {
	if t.cost-udpOverhead >= m.repeatBytes {
		m.repeats = 0
	}
	switch {
	case flags&flagDiscovers != 0:
		m.support = mtuSupported
	case t.seq == noSegment && m.support == mtuUnknown:
		m.support = mtuUnsupported
	}
}

// candidate returns the next size to try, or zero if the search is over. Most paths carry
// what they did before, or else the ceiling, so those come before the binary search.
func (m *pathMTU) candidate() int {
	half := (m.tooLong - m.bytes) / (2 * mtuStep) * mtuStep
	for _, size := range [...]int{m.found, m.sizes.ceiling, m.sizes.base, m.bytes + half} {
		if m.bytes < size && size < m.tooLong {
			return size
		}
	}
	return 0
}

// fallBack follows the discovery of a black hole: a path that drops long datagrams in silence.
func (m *pathMTU) fallBack() {
	if m.bytes > m.sizes.base {
		m.bytes = m.sizes.base
	} else {
		m.bytes = m.sizes.floor
	}
	m.repeats = 0
	m.needed = true
	m.tooLong = m.sizes.ceiling + 1
	m.probeBytes = 0
	m.searches = 0
	m.searchAt = transport.Due
}

// searchMTU sends the next probe of the search, if one is due. A probe counts as lost only
// once the peer has answered something else after the probe's own answer was due.
func (s *sender) searchMTU(now transport.Time) {
	m := &s.mtu
	if !m.searching(now) || (m.probeBytes != 0 && s.peer.heardAt < m.probedAt.Add(s.rtt.timeout())) {
		return
	}
	if m.probeBytes != 0 && m.probes == maxMTUProbes {
		m.tooLong = m.probeBytes
		m.probeBytes = 0
	}
	if m.probeBytes == 0 {
		m.probeBytes = m.candidate()
		m.probes = 0
	}
	if m.probeBytes == 0 {
		s.endSearch(now)
		return
	}
	m.probes++
	m.probedAt = now
	var padding [MaxDatagramBytes]byte
	out := &s.env.out
	out.sendWithBody(s.peer.path(), &packet{kind: kindMTUProbe, session: s.key}, padding[:m.probeBytes-resetSize], nil)
	out.last().DontFragment = !m.sizes.configured
}

func (s *sender) endSearch(now transport.Time) {
	m := &s.mtu
	if m.bytes != m.found {
		s.env.book.Add(transport.Note{Kind: notePathMTU, Peer: s.peer.addr, Number: uint64(m.bytes + m.sizes.overhead)})
	}
	m.found = m.bytes
	m.needed = false
	m.tooLong = m.sizes.ceiling + 1
	m.searchAt = now.Add(timer.Backoff(minSearchPause, maxSearchPause, m.searches))
	m.searches++
}

// suspectBlackHole comes before each repeat of the oldest segment. A receiver that is short of
// memory causes no false alarm, because it echoes even the segments that it discards.
func (s *sender) suspectBlackHole(now transport.Time) {
	m := &s.mtu
	m.repeatBytes = segmentHeader + int(s.segment(s.first).size)
	inPieces := m.repeatBytes > m.bytes
	if inPieces && s.probes > segmentPieces {
		// The receiver is silent until it has every piece. A probe needs room for only one datagram.
		s.transmit(now, noSegment, flagUrgent)
	}
	if inPieces || m.repeatBytes <= m.sizes.floor {
		return
	}
	m.repeats++
	switch {
	case m.support == mtuSupported && m.repeats >= blackHoleRepeats:
		m.fallBack()
		s.env.counts.fallBacks++
	case m.support == mtuUnknown && m.repeats >= blackHoleRepeats-1:
		s.transmit(now, noSegment, flagUrgent) // its SACK will tell
	case m.support != mtuUnsupported && s.rtt.timeout() > s.env.cfg.Timeout/slowRepeats:
		// Repeats this slow would use up much of the timeout. A short datagram gets an answer.
		s.transmit(now, noSegment, flagUrgent)
	}
}

// onMTUProbe tells the sender how long a datagram has arrived.
func (t *sessionTable) onMTUProbe(from transport.Addr, probe *packet) verdict {
	if t.lookup(probe.session) == nil {
		return dropUnexpected
	}
	t.env.out.send(from, &packet{kind: kindMTUAck, session: probe.session, size: uint16(resetSize + len(probe.payload))})
	return accepted
}

// onMTUAck raises the size of a link's datagrams to that of the probe on trial.
func (t *linkTable) onMTUAck(ack *packet) verdict {
	p := t.byKey[ack.session]
	if p == nil || p.link.state != linkOpen {
		return dropUnexpected
	}
	if m := &p.link.sender.mtu; m.probeBytes != 0 && m.probeBytes == int(ack.size) {
		m.bytes = m.probeBytes
		m.probeBytes = 0
		t.peers.activate(p)
	}
	return accepted
}
