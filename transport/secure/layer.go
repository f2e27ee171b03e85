package secure

import (
	"errors"
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// maxTimersPerTick bounds the work of a Tick, since a timer may make a key pair.
const maxTimersPerTick = 128

// Layer is a machine whose datagrams are those of the machine inside, encrypted.
// That machine's optional interfaces pass through it.
type Layer struct {
	transport.Hooks
	inner transport.Machine[[]byte]
	cfg   Config
	suite *suite

	run     runID
	serial  uint64 // of our last HELLO
	serials serials
	answers answers

	peers       map[transport.Addr]*peer
	lastPeer    *peer
	timers      timers
	queuedBytes int

	plain   []byte
	out     output
	dropped uint64
}

// NewLayer wraps inner.
func NewLayer(inner transport.Machine[[]byte], cfg Config) (*Layer, error) {
	if inner == nil {
		return nil, errors.New("secure: the inner machine is nil")
	}
	if err := cfg.check(); err != nil {
		return nil, fmt.Errorf("secure: %w", err)
	}
	suite, err := newSuite(cfg.Key, cfg.Rand)
	if err != nil {
		return nil, fmt.Errorf("secure: %w", err)
	}
	cfg = cfg.withDefaults()
	return &Layer{
		Hooks:   transport.HooksOf(inner),
		inner:   inner,
		cfg:     cfg,
		suite:   suite,
		run:     runID(cfg.Rand.Uint64()),
		serials: serials{limit: cfg.MaxPeers},
		answers: answers{byKey: make(map[answerKey]*answer), turns: make(map[offerKey]*turn)},
		peers:   make(map[transport.Addr]*peer),
	}, nil
}

// Attach implements [transport.Attacher]. The inner machine gets datagrams that
// are 25 bytes shorter. It gets datagrams even over reliable links, because the
// layer may lose some while it replaces a session: put rmp above it, or use TLS
// (securenet.TLSConfig) in its place.
func (l *Layer) Attach(info transport.LinkInfo) error {
	if err := info.Require(transport.LinkInfo{MaxPayload: greetingSize}); err != nil {
		return fmt.Errorf("secure: %w", err)
	}
	return l.Hooks.Attach(transport.LinkInfo{MaxPayload: info.MaxPayload - overhead, Overhead: info.Overhead + overhead})
}

// LinkChanged implements [transport.LinkWatcher]. It keeps the notice from the
// inner machine: datagrams have no links, and anyone can open one below.
func (*Layer) LinkChanged(transport.Now, transport.LinkNotice) {}

// Dropped implements [transport.DropCounter]. To the inner machine's count it
// adds the packets that were malformed, forged, replayed or for no session, and
// the outgoing datagrams that found no room or waited in vain for a handshake.
func (l *Layer) Dropped() uint64 { return l.dropped + l.Hooks.Dropped() }

// Deadline implements [transport.Machine].
func (l *Layer) Deadline() transport.Time {
	return min(l.inner.Deadline(), l.timers.next(), l.answers.next())
}

// Tick implements [transport.Machine].
func (l *Layer) Tick(now transport.Now) []transport.Outbound[[]byte] {
	l.out.reset()
	// The inner machine goes first, since what it sends may save an ACK.
	if l.inner.Deadline() <= now.Mono {
		l.send(now.Mono, l.inner.Tick(now))
	}
	for i := 0; i < maxTimersPerTick && l.timers.next() <= now.Mono; i++ {
		l.tend(now.Mono, l.timers[0])
	}
	for l.answers.next() <= now.Mono {
		l.answers.dropOldest()
	}
	return l.out.packets
}

// Step implements [transport.Machine].
func (l *Layer) Step(in transport.Inbound[[]byte]) []transport.Outbound[[]byte] {
	l.out.reset()
	if len(in.Msg) == 0 || !l.receive(in) {
		l.dropped++
	}
	return l.out.packets
}

func (l *Layer) receive(in transport.Inbound[[]byte]) bool {
	switch kind(in.Msg[0]) {
	case kindData, kindAck:
		h, ok := parseHeader(in.Msg)
		return ok && l.onSealed(in, h)
	case kindHello:
		hello, ok := l.suite.openGreeting(in.Msg)
		return ok && l.onHello(in.Now.Mono, in.From, hello)
	case kindWelcome:
		welcome, ok := l.suite.openGreeting(in.Msg)
		return ok && l.onWelcome(in.Now.Mono, in.From, welcome)
	}
	return false
}

func (l *Layer) onSealed(in transport.Inbound[[]byte], h header) bool {
	now := in.Now.Mono
	p := l.findPeer(in.From)
	s := p.session(h.session)
	if s == nil {
		if p, s = l.confirm(now, in.From, h, in.Msg); s == nil {
			return false
		}
	} else if !l.open(now, s, h, in.Msg) {
		return false
	}
	// Only the session that we send in can show that our packets are getting
	// through. A call for new keys goes on even so.
	if s == p.current && !s.worn(now) {
		p.call = noCall()
	}
	l.flush(now, p)
	if h.kind == kindData {
		l.oweAck(now, p, s)
		in.Msg = l.plain
		l.send(now, l.inner.Step(in))
	}
	return true
}

func (l *Layer) oweAck(now transport.Time, p *peer, s *session) {
	if s.ackAt == transport.Never {
		s.ackAt = now.Add(ackDelay)
		l.timers.wakeBy(p, s.ackAt)
	}
}
