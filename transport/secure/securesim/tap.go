package securesim

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/secure"
	"github.com/stepnet/stepnet/transport/sim"
)

// The wire format, as an eavesdropper sees it.
const (
	kindHello   = 0xE6
	kindWelcome = 0xE7
	kindData    = 0xEE

	greetingSessionAt = 18
	helloResumeAt     = 22
)

// tap sits between a layer and the network, and judges what passes.
type tap struct {
	*secure.Layer
	member    *member
	racesLeft int
	lastSent  time.Duration
	inRelayed bool // the packet being stepped is a DATA of a relayed session

	answered map[*packet][]transport.Addr // where each HELLO's replies went
	raced    map[*packet]bool
	sessions map[sessionKey]*sessionUse
	offered  map[transport.Addr]bool // a HELLO to it awaits its WELCOME
	inUse    map[transport.Addr]*sessionUse
}

// sessionPair is what the ids at the two ends of a session have in common.
type sessionPair uint32

func pairAt(id []byte) sessionPair { return sessionPair(binary.BigEndian.Uint32(id) >> 1) }

// sessionKey names a session by what its outgoing packets show.
type sessionKey struct {
	to transport.Addr
	id uint32
}

// sessionUse is when a session has sent, and the counter that it must use next.
type sessionUse struct {
	began, last transport.Time
	busySince   transport.Time // its first DATA after a pause of more than handshakeTime
	next        uint32
}

// handshakeTime is how long a session may go on sending while it is being replaced. It is
// longer than pingGap, so a session that carries the pings never counts as idle.
const handshakeTime = 500 * time.Millisecond

func newTap(m *member, layer *secure.Layer) *tap {
	return &tap{
		Layer:    layer,
		member:   m,
		answered: make(map[*packet][]transport.Addr),
		raced:    make(map[*packet]bool),
		sessions: make(map[sessionKey]*sessionUse),
		offered:  make(map[transport.Addr]bool),
		inUse:    make(map[transport.Addr]*sessionUse),
	}
}

func (t *tap) Tick(now transport.Now) []transport.Outbound[[]byte] {
	return t.watch(now.Mono, t.Layer.Tick(now))
}

func (t *tap) Step(in transport.Inbound[[]byte]) []transport.Outbound[[]byte] {
	r := t.member.run
	origin := r.wire.origins[string(in.Msg)]
	dropped := t.Dropped()
	t.inRelayed = origin != nil && origin.data[0] == kindData && r.relayed[pairAt(origin.data[1:])]
	out := t.Layer.Step(in)
	switch {
	case origin != nil && t.member.hasRemoved(origin.key):
		r.world.Checked(ruleRevocation)
		r.world.Reach(removedIgnored)
		if len(out) > 0 || t.Dropped() == dropped {
			r.fail("revocation: %v took a packet under the removed key %d from %s", t.member.node, origin.key, in.From)
		}
	case origin == nil || !t.member.holds(origin.key):
		if len(out) > 0 || t.Dropped() == dropped {
			r.fail("silence: %v took a forged packet from %s, and sent %d", t.member.node, in.From, len(out))
		}
		if origin != nil && origin.data[0] == kindHello {
			r.world.Reach(outsiderIgnored)
		}
	case origin.data[0] == kindHello:
		t.judgeReply(origin, in.From, out)
	case origin.data[0] == kindData && in.From == sim.Stranger:
		t.raced[origin] = true
	case t.raced[origin] && t.Dropped() == dropped:
		r.world.Reach(racedAhead)
	case origin.data[0] == kindWelcome && len(out) > 0:
		t.accepted(origin, in.From)
	}
	return t.watch(in.Now.Mono, out)
}

// accepted follows a WELCOME that the layer took, and notes whether it was relayed.
func (t *tap) accepted(welcome *packet, from transport.Addr) {
	delete(t.offered, from)
	if r := t.member.run; !r.isAt(t.member, welcome.to) || !r.isAt(welcome.sender, from) {
		r.relayed[pairAt(welcome.data[greetingSessionAt:])] = true
		t.member.relayedAt[from] = true
		welcome.sender.relayedAt[welcome.to] = true
	}
}

// judgeReply allows a HELLO one reply. It may have one more at its sender's own
// address, so that a copy which outruns it cannot cut off a peer in session.
func (t *tap) judgeReply(hello *packet, from transport.Addr, out []transport.Outbound[[]byte]) {
	r := t.member.run
	before := t.answered[hello]
	if len(out) == 0 {
		if len(before) > 0 {
			r.world.Reach(recordingIgnored)
		}
		return
	}
	own := r.isAt(hello.sender, from) || t.member.relayedAt[from]
	switch {
	case len(out) > 1 || out[0].To != from || len(out[0].Msg) > len(hello.data):
		r.fail("silence: %v amplified a HELLO from %s", t.member.node, from)
	case hello.sender == t.member && from != t.member.node.Addr():
		r.fail("silence: %v answered its own HELLO, reflected from %s", t.member.node, from)
	case len(before) > 0 && (!own || slices.Contains(before, from)):
		r.fail("silence: %v answered a HELLO again, at %s after %s", t.member.node, from, before)
	case from == sim.Stranger:
		r.world.Reach(recordingFooled)
	case out[0].Msg[0] != kindWelcome:
		r.world.Reach(resumed)
	case t.offered[from] && hello.sender != t.member:
		r.world.Reach(crossed)
	}
	t.answered[hello] = append(before, from)
}

// watch records and checks what the layer sends, and passes it on unchanged.
func (t *tap) watch(now transport.Time, out []transport.Outbound[[]byte]) []transport.Outbound[[]byte] {
	r := t.member.run
	for _, o := range out {
		t.lastSent = r.world.Elapsed()
		p := r.wire.record(t.member, o)
		r.judgeKey(p)
		if bytes.Contains(p.data, []byte(marker)) {
			r.fail("secrecy: %v sent plaintext to %s", t.member.node, o.To)
		}
		switch p.data[0] {
		case kindWelcome:
		case kindHello:
			t.offered[o.To] = binary.BigEndian.Uint32(p.data[helloResumeAt:]) == 0
		default:
			t.judgeSealed(now, p)
		}
		if o.To == sim.Stranger && p.data[0] != kindWelcome && !t.member.relayedAt[o.To] {
			r.fail("silence: %v sent a stranger %s", t.member.node, t.Describe(p.data))
		}
		t.race(p)
	}
	return out
}

// race gets a copy there first: it leaves now, and the original once the node
// has finished its batch.
func (t *tap) race(p *packet) {
	w := t.member.run.world
	if to := w.NodeAt(p.to); to != nil && t.racesLeft > 0 && !w.Calm() {
		t.racesLeft--
		w.Inject(sim.Stranger, to.Index(), p.data)
	}
}

// excuse allows the note in a DATA to be lost.
func (t *tap) excuse(p *packet) {
	_, fields, _ := strings.Cut(t.Describe(p.data), " ")
	var id int
	if _, err := fmt.Sscanf(fields, "id=%d", &id); err == nil {
		t.member.run.notes[id].required = false
		t.member.run.notes[id].relayed = true
	}
}

// judgeSealed checks that a session repeats no counter, and is replaced in time.
func (t *tap) judgeSealed(now transport.Time, p *packet) {
	r := t.member.run
	key := sessionKey{to: p.to, id: binary.BigEndian.Uint32(p.data[1:])}
	use := t.sessions[key]
	if use == nil {
		use = &sessionUse{began: now}
		t.sessions[key] = use
	}
	if counter := binary.BigEndian.Uint32(p.data[5:]); counter != use.next {
		r.fail("secrecy: %v used counter %d after %d packets of a session", t.member.node, counter, use.next)
	}
	use.next++
	if p.data[0] != kindData {
		return
	}
	if r.relayed[pairAt(p.data[1:])] && r.steadyFor() < 0 {
		t.excuse(p)
	}
	old := t.inUse[p.to]
	if old != nil && old != use && now.Sub(old.began) >= r.rekeyAfter() && now.Sub(old.last) <= 2*streamGap {
		r.world.Reach(rekeyed)
	}
	if now.Sub(use.last) > handshakeTime {
		use.busySince = now
	}
	use.last = now
	t.inUse[p.to] = use
	// A responder's session lasts 1 s longer. An idle one is replaced only when it is used again.
	due := max(use.began.Add(r.rekeyAfter()+time.Second), use.busySince)
	if r.steadyFor() > time.Second && now.Sub(due) > handshakeTime {
		r.fail("rekeying: %v still sends to %s in a session %v old", t.member.node, p.to, now.Sub(use.began))
	}
}
