package secure

import (
	"time"

	"github.com/stepnet/stepnet/transport"
)

// call is an attempt to hear from a peer: HELLOs, further and further apart,
// until it answers or the inner machine loses interest.
type call struct {
	next    transport.Time // when a HELLO is due; Never if there is no call
	backoff time.Duration
	// first and last are HELLOs of this call. Both are zero before it sends one.
	first, last attempt
}

type attempt struct {
	serial uint64
	at     transport.Time
}

func noCall() call { return call{next: transport.Never} }

func (c *call) begun() bool { return c.first.serial != 0 }

// roundTrip estimates how long the HELLO with that serial took to be answered,
// erring on the long side.
func (c *call) roundTrip(now transport.Time, serial uint64) time.Duration {
	if serial == c.last.serial {
		return now.Sub(c.last.at)
	}
	return now.Sub(c.first.at)
}

// callBy makes sure that a call to p has begun by the given time.
func (l *Layer) callBy(p *peer, at transport.Time) {
	if !p.call.begun() && at < p.call.next {
		p.call.next = at
		l.timers.wakeBy(p, at)
	}
}

func (l *Layer) sendHello(now transport.Time, p *peer) {
	l.dropOverdue(now, p)
	if now.Sub(p.wanted) >= maxWait {
		p.call = noCall()
		return
	}
	pause := minPatience
	var resume sessionID
	if s := p.current; s != nil {
		pause = s.patience
		if !s.worn(now) {
			resume = s.id.other()
		}
		if !s.confirmed {
			l.sendAck(now, p.addr, s) // the responder may still be waiting for one
		}
	}
	p.call.backoff = max(min(2*p.call.backoff, maxBackoff), pause)
	p.call.next = now.Add(p.call.backoff)

	if p.offer == nil {
		offer, err := l.suite.newOffer(l.run)
		if err != nil {
			return // only a Rand that breaks its contract gets here
		}
		p.offer = offer
	}
	if p.call.backoff == maxBackoff {
		// Calls that began together drift apart. In step, a copy of one call's
		// HELLO could outrun the other's every time, and make its serial stale.
		p.call.next = p.call.next.Add(-time.Duration(l.cfg.Rand.Uint64() % uint64(maxDrift)))
	}
	l.serial++
	if p.call.last = (attempt{serial: l.serial, at: now}); !p.call.begun() {
		p.call.first = p.call.last
	}
	l.greet(p.addr, &greeting{
		kind: kindHello, run: l.run, serial: l.serial, session: p.offer.id, resume: resume, noise: p.offer.noise,
	})
}

// onWelcome accepts only an answer to the present call. An offer outlives a call
// that an ACK ended, and a WELCOME held back since then would move us to keys
// that the responder has long dropped.
func (l *Layer) onWelcome(now transport.Time, from transport.Addr, welcome greeting) bool {
	p := l.findPeer(from)
	if p == nil || p.offer == nil || p.offer.id != welcome.session ||
		!p.call.begun() || welcome.serial < p.call.first.serial {
		return false
	}
	k, err := p.offer.finish(welcome)
	if p.offer = nil; err != nil {
		return false
	}
	s := l.newSession(now, k, welcome.session, welcome.run)
	s.measure(p.call.roundTrip(now, welcome.serial))
	l.adopt(p, s)
	if l.flush(now, p); s.sent == 0 {
		l.sendAck(now, from, s)
	}
	l.callBy(p, now.Add(s.patience))
	return true
}
