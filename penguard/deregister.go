package penguard

import (
	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// Deregister frees the guardian's name. Its group goes on as far as it can
// without the liaison, and a restart registers anew.
func (g *Guardian) Deregister(now transport.Now) (transport.ID, error) {
	a := &g.account
	if a.standing == deregistering {
		return 0, errFull("a deregistration is under way")
	}
	id, err := g.command(now)
	switch {
	case err != nil:
	case a.standing == deregistered && a.err == nil:
		g.conclude(id, nil, nil)
	default:
		a.unsure = a.standing != registered || a.forgotten
		a.standing, a.goodbye = deregistering, id
		a.sendAt, a.goodbyeBy = g.now, g.now.Add(g.cfg.VoteTimeout)
	}
	return id, err
}

func (g *Guardian) tickGoodbye() {
	switch a := &g.account; {
	case g.due(a.goodbyeBy):
		g.endAccount(g.liaisonSilent())
	case !g.repeat(&a.sendAt):
	case a.unsure:
		g.register()
	default:
		g.toLiaison(bare(pgp.Message{Type: pgp.GSDeregister, UUID: a.uuid}))
	}
}

func (g *Guardian) onGoodbyeAnswer(m *datagram) bool {
	a := &g.account
	acked := m.Type == pgp.SGAck && m.UUID != "" && len(m.UUID) <= MaxNameBytes
	switch {
	case !a.unsure && acked && m.User == "" && m.UUID == a.uuid, !a.unsure && m.Error == textUnknownUUID:
		g.endAccount(nil)
	case a.unsure && acked && m.User == g.cfg.Name:
		a.uuid, g.dirty = m.UUID, true
		a.unsure, a.sendAt, g.deadline = false, g.now, transport.Due
	case a.unsure && (m.Error == textNameTaken || m.Error == textFull):
		// The published liaison also says that a name is taken to its owner.
		if a.unsure, a.sendAt = false, g.now; a.uuid == "" {
			g.endAccount(nil)
		}
	default:
		return false
	}
	return true
}

// endAccount keeps the UUID after a failure, since the name may still be ours.
func (g *Guardian) endAccount(err error) {
	a := &g.account
	if a.standing, a.err = deregistered, err; err == nil {
		a.uuid, g.dirty = "", true
	}
	g.conclude(a.goodbye, nil, err)
}
