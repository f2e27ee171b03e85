package secure

import (
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
)

const (
	// maxPackets is the most that one key encrypts. It keeps AES-GCM well within
	// its bounds, even with the largest datagrams.
	maxPackets   = 1 << 23
	rekeyPackets = maxPackets / 2
)

// session is one pair of keys, shared with one run at one address.
type session struct {
	keys
	id   sessionID // ours
	run  runID     // the peer's
	sent uint32    // the next counter
	seen window

	born    transport.Time
	rekeyAt transport.Time
	expires transport.Time
	// heard is when the peer last showed that it has these keys.
	heard transport.Time
	// confirmed is false until a packet has come under these keys.
	confirmed bool
	// patience is how long an answer may take.
	patience time.Duration
	// ackAt is when a DATA that came must be answered, or Never.
	ackAt transport.Time
}

func (l *Layer) newSession(now transport.Time, k keys, id sessionID, run runID) *session {
	s := &session{keys: k, id: id, run: run, born: now, heard: now, ackAt: transport.Never}
	s.rekeyAt = now.Add(l.cfg.RekeyAfter)
	s.expires = s.rekeyAt.Add(rekeyGrace)
	if !id.initiator() {
		s.rekeyAt = s.rekeyAt.Add(rekeyStagger)
	}
	return s
}

func (s *session) measure(roundTrip time.Duration) {
	s.patience = min(max(2*roundTrip+ackDelay, minPatience), maxPatience)
}

// worn reports that the session should be replaced.
func (s *session) worn(now transport.Time) bool {
	return now >= s.rekeyAt || s.sent >= rekeyPackets
}

// spent reports that the session must not send again.
func (s *session) spent(now transport.Time) bool {
	return now >= s.expires || s.sent >= maxPackets
}

// seal sends a packet in s, which must not be spent.
func (l *Layer) seal(to transport.Addr, s *session, k kind, payload []byte) {
	h := header{kind: k, session: s.id.other(), counter: s.sent}
	s.sent++
	s.ackAt = transport.Never
	l.out.add(to, l.suite.seal(l.out.buf, s.send, h, payload))
}

func (l *Layer) sendAck(now transport.Time, to transport.Addr, s *session) {
	if s.ackAt = transport.Never; !s.spent(now) {
		l.seal(to, s, kindAck, nil)
	}
}

// open reports whether packet is authentic and new to s. If so, l.plain is its
// payload.
func (l *Layer) open(now transport.Time, s *session, h header, packet []byte) bool {
	if now >= s.expires || !s.seen.fresh(h.counter) {
		return false
	}
	l.plain = slices.Grow(l.plain[:0], len(packet))
	payload, ok := l.suite.open(l.plain, s.receive, h, packet)
	if ok {
		l.plain = payload
		s.seen.mark(h.counter)
		s.heard, s.confirmed = now, true
	}
	return ok
}
