package penguard

import (
	"fmt"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// standing is how a guardian stands with the liaison.
type standing uint8

const (
	registering standing = iota
	registered
	refused
	unanswered
	deregistering
	deregistered
)

// account is a guardian's registration.
type account struct {
	// token is stored before the first GS_REGISTER leaves, and lets the liaison
	// know a retry, even after a restart and from another address.
	token uint64
	uuid  string
	addr  transport.Addr // as the liaison sees us

	standing standing
	err      error // of the last Registered event
	// forgotten means that the liaison has said it does not know uuid.
	forgotten bool
	// pingOnly means that it wants a GS_PING to re-register, as the published one does.
	pingOnly bool
	heard    transport.Time
	sendAt   transport.Time

	goodbye   transport.ID
	goodbyeBy transport.Time
	// unsure means that a GS_REGISTER may have got us a UUID that we never heard.
	// To give up the name, we must first ask for it again.
	unsure bool
}

func (g *Guardian) liaisonSilent() error {
	return fmt.Errorf("penguard: no answer from the liaison at %s: %w", g.cfg.Liaison, transport.ErrUnreachable)
}

func (g *Guardian) canRelay() bool { return g.account.standing == registered }

func (g *Guardian) tickAccount() {
	a := &g.account
	switch a.standing {
	case deregistered:
	case deregistering:
		g.tickGoodbye()
	default:
		patience := g.cfg.VoteTimeout
		if a.standing != registering {
			patience += 2 * g.cfg.Interval
		}
		if a.standing != unanswered && g.due(a.heard.Add(patience)) {
			g.stand(unanswered, g.liaisonSilent())
		}
		if g.due(a.sendAt) {
			g.ping()
		}
	}
}

func (g *Guardian) ping() {
	a := &g.account
	if a.sendAt = g.now.Add(g.cfg.Interval); a.standing == registering {
		a.sendAt = g.now.Add(min(g.cfg.Interval, g.cfg.retry()))
	}
	g.due(a.sendAt)
	if a.uuid != "" && (a.standing == registered || a.pingOnly) {
		g.toLiaison(bare(pgp.Message{Type: pgp.GSPing, UUID: a.uuid}))
		if !a.forgotten {
			return
		}
	}
	g.register()
}

func (g *Guardian) register() {
	a := &g.account
	g.toLiaison(datagram{pgp.Message{Type: pgp.GSRegister, UUID: a.uuid}, addedFields{token: a.token}})
}

func (g *Guardian) toLiaison(m datagram) {
	m.Name = g.cfg.Name
	g.emit(g.cfg.Liaison, m)
}

func (g *Guardian) stand(s standing, err error) {
	if a := &g.account; a.standing != s || (s == refused && err.Error() != a.err.Error()) {
		a.standing, a.err = s, err
		g.events.Push(Registered{Addr: a.addr, Err: err})
	}
}

func (g *Guardian) fromLiaison(m *datagram) bool {
	a := &g.account
	switch {
	case a.standing == deregistering:
		return g.onGoodbyeAnswer(m)
	case a.standing == deregistered:
		return false
	case m.Type == pgp.SGAck:
		return g.onServerAck(m)
	case m.Type == pgp.SGErr:
		a.heard = g.now
		g.onServerError(m.Error)
		return true
	}
	return m.Type == pgp.SGMergeReq && g.onMergeRequest(m)
}

func (g *Guardian) onServerAck(m *datagram) bool {
	a := &g.account
	if m.User != g.cfg.Name || len(m.UUID) > MaxNameBytes {
		return false
	}
	if a.heard = g.now; m.UUID == "" {
		return true // it answers a GS_GROUP_REQ
	}
	if addr := joinAddr(m.IP, m.Port); addr != a.addr {
		a.addr = addr
		g.announce()
	}
	if m.UUID != a.uuid {
		a.uuid, g.dirty = m.UUID, true
	}
	if a.forgotten = false; a.standing != registered {
		a.sendAt, g.deadline = g.now.Add(g.cfg.Interval), transport.Due
		g.stand(registered, nil)
	}
	return true
}

// onServerError never gives up the UUID: the error may be an old one, or meant
// for someone else.
func (g *Guardian) onServerError(text string) {
	a := &g.account
	switch {
	case text == textUnknownName:
		g.joinRefused(fmt.Errorf("the liaison has no such user: %w", ErrNotFound))
	case text == textNotSender:
		a.sendAt = min(a.sendAt, g.now.Add(g.cfg.retry())) // our address has changed
	case text == textUnknownUUID:
		if !a.forgotten {
			a.forgotten, a.sendAt = true, g.now
		}
	case a.standing == registered && !a.forgotten:
	case text != textNameTaken:
		g.stand(refused, fmt.Errorf("penguard: the liaison refused the registration: %.200q", text))
	case a.uuid != "" && !a.forgotten:
		if !a.pingOnly {
			a.pingOnly, a.sendAt = true, g.now
		}
	default:
		g.stand(refused, fmt.Errorf("penguard: register %q: %w", g.cfg.Name, ErrNameTaken))
	}
}
