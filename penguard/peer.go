package penguard

import (
	"maps"
	"slices"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// peer is what a guardian knows of another: a member, or one with which a change
// or a farewell is under way.
type peer struct {
	name string
	// life is zero as long as the peer counts as plain.
	life uint64
	route
	plainView

	heard       transport.Time // zero if never
	listed      transport.Time // when it entered our group, or we started
	unreachable bool
	serial      uint64 // of its newest status
	digest      uint64 // of its ledger
	decided     int32  // the number of its last change that has ended
	sees        []string
}

func (p *peer) plain() bool { return p.life == 0 }

func (p *peer) setLife(life uint64) {
	if p.life != life {
		p.life, p.serial, p.digest, p.decided, p.sees = life, 0, 0, 0, nil
	}
}

func (g *Guardian) peer(name string) *peer {
	p := g.peers[name]
	if p == nil {
		p = &peer{name: name}
		g.peers[name] = p
	}
	return p
}

// expectPeers makes room for the addresses of those whom a proposal brings in.
// Strangers are not forgotten during a vote, and votes may follow without a gap,
// so there is a bound. Beyond it, statuses bring the addresses later.
func (g *Guardian) expectPeers(listed []pgp.Guardian) {
	const maxPeers = 4096
	for _, w := range listed {
		if len(g.peers) < maxPeers && w.Name != g.cfg.Name && (item{key: w.Name}).valid() {
			g.peer(w.Name)
		}
	}
}

// arrival is a message from a guardian, and how it came.
type arrival struct {
	*datagram
	from    transport.Addr
	relayed bool
}

func (a *arrival) plain() bool { return a.added.life == 0 }

// fromGuardian checks that a message is from whom it says, and dispatches it.
//
// Only guardians that were let into our group know our life, so a message that
// names it may come from any address. Any other must come through the liaison,
// which vouches for the name, or from the address that we have for the sender.
func (g *Guardian) fromGuardian(a *arrival) bool {
	switch {
	case a.Name == g.cfg.Name || len(a.Name) > maxForeignName:
		return false
	case a.Type == pgp.GGKick && a.plain():
		return g.onPlainKick(a)
	case a.Name == "":
		return false
	case a.Type == pgp.GGGroupInfo:
		return g.onGroupInfo(a)
	case a.Type == pgp.GGAbort && a.added.token != 0:
		return g.onDenial(a)
	case a.added.toLife == 0:
		return g.fromUnproven(a)
	case a.plain():
		return false
	case a.added.toLife != g.life:
		return g.toFormerLife(a)
	case a.added.ended:
		return g.onFarewell(a)
	}
	return g.dispatch(a)
}

func (g *Guardian) fromUnproven(a *arrival) bool {
	p := g.peers[a.Name]
	vouched := a.relayed || (p != nil && p.public == a.from)
	if !g.group.lists(a.Name) && !g.invited(a.Name) && !g.attempt.asks(a.Name) {
		return g.fromPlainOutsider(a, vouched)
	}
	if p == nil || !vouched || a.added.ended || (a.plain() && !p.plain()) {
		return false
	}
	if g.group.lifeOf(a.Name) == 0 {
		p.setLife(a.added.life) // a peer that we took for plain may not be
	}
	return g.dispatch(a)
}

func (g *Guardian) dispatch(a *arrival) bool {
	switch a.Type {
	case pgp.GGStatus:
		return g.onStatus(a)
	case pgp.GGAck:
		return g.onAck(a)
	case pgp.GGGroupChange:
		return g.onGroupChange(a)
	case pgp.GGVoteYes, pgp.GGVoteNo:
		return g.onVote(a)
	case pgp.GGCommit, pgp.GGAbort:
		return g.onDecision(a)
	default:
		return g.onKick(a)
	}
}

// member returns the sender of a, if it is in our group in that same life.
func (g *Guardian) member(a *arrival) *peer {
	p := g.peers[a.Name]
	if p == nil || !g.group.lists(a.Name) || (p.life != a.added.life && !g.group.listsLife(a.Name, a.added.life)) {
		return nil
	}
	return p
}

func (g *Guardian) hear(p *peer) {
	if p.heard = g.now; p.unreachable {
		p.unreachable = false
		g.events.Push(GuardianBack{Name: p.name})
	}
}

func (g *Guardian) heardLately(p *peer) bool {
	return p.heard != 0 && g.now.Sub(p.heard) < g.cfg.recent()
}

func (g *Guardian) tickPeers() {
	for _, name := range g.others {
		p := g.peers[name]
		if p.kickAt != 0 && g.due(p.kickAt) {
			g.kicked(g.group, name)
			return
		}
		if !p.unreachable && g.due(max(p.heard, p.listed).Add(g.cfg.GoneAfter)) {
			p.unreachable, p.sees = true, nil
			g.events.Push(GuardianUnreachable{Name: name})
		}
	}
}

// forgetStrangers keeps the table of peers as small as the work in hand.
func (g *Guardian) forgetStrangers() {
	if g.vote != nil || g.queue.Len() > 0 {
		return // either may be about to bring in new members
	}
	maps.DeleteFunc(g.peers, func(name string, p *peer) bool {
		if g.group.lists(name) || g.invited(name) || g.attempt.asks(name) {
			return false
		}
		p.setLife(0) // if it comes back, it will be in another
		return !g.farewell.lists(name) && !slices.ContainsFunc(g.owed, func(d decision) bool { return d.to == name })
	})
}
