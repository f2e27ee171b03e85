package penguard

import (
	"slices"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// vote is another guardian's change, for which we voted yes. It is not stored,
// and it expires: votes only keep changes from crossing, and safety rests on the
// merging of ledgers.
type vote struct {
	initiator string
	life      uint64
	seq       int32
	endAt     transport.Time
	// proposal is set if the initiator sent a ledger, and items if it is plain.
	proposal *ledger
	items    []item
	// inStep means that a plain initiator was in touch when it proposed.
	inStep bool
}

func (v *vote) from(a *arrival) bool {
	return v != nil && v.initiator == a.Name && v.life == a.added.life
}

func (g *Guardian) onGroupChange(a *arrival) bool {
	v, ok := g.readProposal(a)
	if !ok {
		return false
	}
	verdict := pgp.GGVoteYes
	switch held := g.vote; {
	case held.from(a) && held.seq == v.seq && slices.Equal(held.items, v.items):
		// A repeat gets the same answer.
	case v.seq <= g.group.seq, g.attempt != nil, held != nil && (!held.from(a) || held.seq >= v.seq):
		verdict = pgp.GGVoteNo
	case len(v.items) > len(g.items) && g.checkPlainSize(g.peers[a.Name], *a.datagram) != nil:
		verdict = pgp.GGVoteNo // the app would go deaf, and it does not check
	default:
		// A higher number from the same initiator shows that its last attempt is over.
		g.vote = v
		g.expectPeers(a.Guardians)
		g.learnRoutes(a)
	}
	if p := g.member(a); p != nil {
		g.hear(p)
	}
	if r := g.request(a.Name); r != nil && r.answer == accepted {
		r.proposed = true
	}
	g.reply(a, bare(pgp.Message{Type: verdict, Seq: a.Seq}))
	return true
}

func (g *Guardian) readProposal(a *arrival) (v *vote, ok bool) {
	v = &vote{initiator: a.Name, life: a.added.life, seq: a.Seq, endAt: g.now.Add(2 * g.cfg.VoteTimeout)}
	p := g.peers[a.Name]
	switch {
	case a.plain():
		v.items, ok = plainItems(a.datagram)
		v.inStep = g.heardLately(p)
		return v, ok && holds(v.items, item{key: g.cfg.Name})
	case p != nil && p.life == v.life && a.Seq <= p.decided:
		return nil, false
	case a.added.ledger == nil || a.added.toLife == 0:
		return v, true // it takes us for plain; its next status brings the ledger
	}
	v.proposal = a.added.ledger
	if !g.group.merge(v.proposal).listsLife(a.Name, v.life) {
		g.reply(a, g.kickNotice(a.Name))
		return nil, false
	}
	return v, v.proposal.seq == v.seq
}

func (g *Guardian) onDecision(a *arrival) bool {
	p, v := g.peers[a.Name], g.vote
	if p != nil && !a.plain() && p.life == a.added.life {
		p.decided = max(p.decided, a.Seq)
	}
	if !v.from(a) || v.seq != a.Seq {
		return false
	}
	g.vote = nil
	switch {
	case a.Type == pgp.GGAbort:
	case v.proposal != nil:
		g.adoptForeign(g.group.merge(v.proposal))
	case v.items != nil:
		g.absorb(p, v.seq, v.items, v)
	}
	if p := g.member(a); p != nil {
		g.hear(p)
	}
	g.joinerDecided(a.Name, a.Type)
	return true
}

func (g *Guardian) tickVote() {
	if g.vote != nil && g.due(g.vote.endAt) {
		g.vote = nil
	}
}
