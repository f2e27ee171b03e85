package penguard

import (
	"slices"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// rounds is the schedule of a guardian's statuses.
type rounds struct {
	count      uint64
	last, next transport.Time
}

// serial orders our statuses, across restarts too.
func (g *Guardian) serial() uint64 { return g.boots<<32 | g.rounds.count }

// announce brings the next round forward, because there is news. The delay lets
// a burst of news share a round, and bounds the rate of rounds.
func (g *Guardian) announce() {
	const fraction = 25
	g.rounds.next = min(g.rounds.next, g.now.Add(g.cfg.Interval/fraction))
	g.deadline = transport.Due
}

func (g *Guardian) tickStatus() {
	r := &g.rounds
	if !g.due(r.next) {
		return
	}
	r.count++
	r.last, r.next = g.now, g.now.Add(g.cfg.Interval)
	g.due(r.next)
	g.repeatDecisions()
	g.forgetStrangers()
	if len(g.others) == 0 {
		return
	}
	m := g.describe(pgp.GGStatus, g.group)
	for _, name := range g.others {
		if p := g.peers[name]; p.plain() {
			g.sendPlainStatus(p, m)
		} else {
			g.sendStatus(p, m)
		}
	}
}

// sendStatus leaves out the ledger only if the peer has just shown the same one.
func (g *Guardian) sendStatus(p *peer, m datagram) {
	m.added = addedFields{serial: g.serial(), digest: g.digest, local: string(g.cfg.LocalAddr)}
	if p.digest != g.digest || !g.heardLately(p) {
		m.added.ledger = g.group
	}
	if g.isDirect(p) {
		g.send(p, m)
	} else {
		g.punch(p, m)
	}
}

func (g *Guardian) onStatus(a *arrival) bool {
	if a.plain() {
		return g.onPlainStatus(a)
	}
	if a.added.ledger != nil && a.added.toLife != 0 && a.added.digest != g.digest && !g.reconcile(a) {
		return false
	}
	p := g.member(a)
	if p == nil && len(g.group.removalsOf(item{key: a.Name})) > 0 {
		g.reply(a, g.kickNotice(a.Name)) // harmless if it has been let in again since
	}
	if p == nil || p.life != a.added.life || a.added.serial < p.serial {
		return false
	}
	// An equal serial is the same status by another path, which deserves its own
	// acknowledgement but is no news. Zero is from a peer that takes us for plain.
	if a.added.serial > p.serial || a.added.serial == 0 {
		p.serial, p.digest = a.added.serial, a.added.digest
		g.hear(p)
		g.learnRoutes(a)
		g.noteSightings(p, a.Penguins)
	}
	if !a.relayed {
		p.source = a.from
	}
	g.reply(a, datagram{pgp.Message{Type: pgp.GGAck}, addedFields{serial: a.added.serial, digest: g.digest}})
	return true
}

// reconcile merges the sender's ledger into ours, unless the sender was removed,
// in which case it is told. A sender that we do not list yet, but which knows our
// life, was let in by a change that we missed.
func (g *Guardian) reconcile(a *arrival) bool {
	merged := g.group.merge(a.added.ledger)
	if !merged.listsLife(a.Name, a.added.life) {
		g.reply(a, g.kickNotice(a.Name))
		return false
	}
	return g.adoptForeign(merged)
}

func (g *Guardian) onAck(a *arrival) bool {
	p := g.member(a)
	// An acknowledgement of an older round says nothing of the present.
	if p == nil || (a.added.serial != 0 && g.serial()-a.added.serial > 1) {
		return false
	}
	g.hear(p)
	if p.digest, p.kickAt = a.added.digest, 0; !a.relayed && (!g.isDirect(p) || p.direct == a.from) {
		p.direct, p.directUntil = a.from, g.rounds.last.Add(g.cfg.recent())
	}
	return true
}

func (g *Guardian) noteSightings(p *peer, penguins []pgp.Penguin) {
	p.sees = p.sees[:0]
	for _, w := range penguins {
		if w.Seen != pgp.FlagYes {
			continue
		}
		if mac, err := parseMAC(w.MAC); err == nil && g.watches[mac] != nil && !slices.Contains(p.sees, mac) {
			p.sees = append(p.sees, mac)
			g.sighted(mac, p.name)
		}
	}
}
