package penguard

import (
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// farewell is the last group that we were in, as we left it. It is stored, and
// handed to any of its members that still writes to us, so that they learn of our
// going and of any change that only we had.
type farewell struct {
	life  uint64
	group *ledger

	id            transport.ID // zero if we were kicked
	waiting       []string
	sendAt, endAt transport.Time
}

func (f *farewell) lists(name string) bool { return f != nil && f.group.lists(name) }

// Leave takes the guardian out of its group at once, since nobody may veto that.
// It is then alone, and the penguins stay with the others. The Outcome comes when
// they have been told. A guardian that is alone already keeps its penguins.
func (g *Guardian) Leave(now transport.Now) (transport.ID, error) {
	id, err := g.command(now)
	switch {
	case err != nil:
	case len(g.others) == 0:
		g.conclude(id, nil, nil)
	default:
		g.depart(g.group, "left")
		f := g.farewell
		f.id, f.waiting, f.endAt = id, f.group.others(g.cfg.Name), g.now.Add(g.cfg.VoteTimeout)
	}
	return id, err
}

func (g *Guardian) kicked(last *ledger, by string) {
	_, penguins := difference(g.items, nil)
	g.events.Push(Kicked{By: by, Penguins: penguins})
	g.depart(last, "was kicked")
}

// remover returns the guardian that took us out of l, if we know it.
func (g *Guardian) remover(l *ledger) string {
	for _, r := range slices.Backward(l.removalsOf(item{key: g.cfg.Name})) {
		for _, name := range g.others {
			if shortHash(name) == r.by {
				return name
			}
		}
	}
	return ""
}

// depart starts a new life. Nothing that is addressed to the old one can then
// draw us back in: that takes a Join.
func (g *Guardian) depart(last *ledger, how string) {
	reason := fmt.Errorf("%w: this guardian %s", ErrAborted, how)
	if g.attempt != nil {
		g.abort(reason)
	}
	for c, ok := g.queue.Pop(); ok; c, ok = g.queue.Pop() {
		g.conclude(c.id, nil, c.fail(reason))
	}
	for _, r := range g.requests {
		if r.answer == accepted {
			g.closeRequest(r, reason)
		}
	}
	g.endFarewell()
	self, seq := item{key: g.cfg.Name}, after(max(last.seq, g.group.seq))
	if entries := last.find(self); len(entries) > 0 {
		last = last.with(seq, nil, removalsFor(entries, seq, g.cfg.Name))
	}
	g.vote, g.farewell = nil, &farewell{life: g.life, group: last}
	g.install(g.newLife(seq, last.removalsOf(self)))
}

func (g *Guardian) newLife(seq int32, past []removal) *ledger {
	for _, r := range past {
		seq = max(seq, r.seq) // or one that goes by numbers would cancel the new entry
	}
	g.life = nonzero(g.cfg.Rand)
	self := entry{item: item{key: g.cfg.Name}, id: nonzero(g.cfg.Rand), seq: seq, life: g.life}
	return (&ledger{}).with(seq, []entry{self}, past)
}

func (g *Guardian) tickFarewell() {
	switch f := g.farewell; {
	case f == nil || f.id == 0:
	case len(f.waiting) == 0 || g.due(f.endAt):
		g.endFarewell()
	case g.repeat(&f.sendAt):
		// The published app does not answer a guardian that it no longer lists.
		for _, name := range f.waiting {
			g.punch(g.peer(name), g.farewellTo(f.group.lifeOf(name)))
		}
	}
}

func (g *Guardian) endFarewell() {
	if f := g.farewell; f != nil && f.id != 0 {
		g.conclude(f.id, append([]string(nil), f.waiting...), nil)
		f.id, f.waiting = 0, nil
	}
}

// farewellTo is a status that lacks its sender, which the published app adopts
// like any other with a higher number.
func (g *Guardian) farewellTo(life uint64) datagram {
	f := g.farewell
	m := g.describe(pgp.GGStatus, f.group)
	for i := range m.Penguins {
		m.Penguins[i].Seen = pgp.FlagNo
	}
	if m.added = (addedFields{life: f.life, toLife: life, ended: true}); life != 0 {
		m.added.ledger = f.group
	}
	return m
}

func (g *Guardian) farewellHeard(name string) {
	f := g.farewell
	f.waiting = slices.DeleteFunc(f.waiting, func(waiting string) bool { return waiting == name })
	g.deadline = transport.Due
}

// toFormerLife handles a message for a life that is over, which may be one that
// we forgot along with our store.
func (g *Guardian) toFormerLife(a *arrival) bool {
	last := g.farewell != nil && g.farewell.life == a.added.toLife
	switch {
	case a.Type == pgp.GGAck && last && a.added.digest == 0:
		// One with a digest answers an ordinary status, from before we left.
		g.farewellHeard(a.Name)
	case a.Type != pgp.GGStatus:
		return false
	case last && !a.added.ended:
		g.reply(a, g.farewellTo(a.added.life))
	case a.added.ended && !g.recordLeaver(a, last):
		return false // so that it does not count us as told
	default:
		g.reply(a, datagram{pgp.Message{Type: pgp.GGAck}, addedFields{life: a.added.toLife, toLife: a.added.life, ended: true}})
	}
	return true
}

// recordLeaver carries the farewell of a former companion into our present life,
// where a Join could otherwise bring it back from a member that has not heard. It
// reports whether we now have the removal. The sender is no longer trusted, so it
// can only cancel entries of its name that our last group had.
func (g *Guardian) recordLeaver(a *arrival, toLastLife bool) bool {
	if toLastLife && g.missedMember(a) {
		leaver, last, seq := item{key: a.Name}, g.farewell.group, after(g.group.seq)
		known := append(last.removalsOf(leaver), removalsFor(last.find(leaver), seq, a.Name)...)
		known = slices.DeleteFunc(known, func(r removal) bool {
			return r.hearsay || g.group.hasRemoval(r.id) || !a.added.ledger.hasRemoval(r.id)
		})
		if len(known) > 0 {
			g.adopt(g.group.with(seq, nil, known))
		}
	}
	return !g.missedMember(a)
}

// onFarewell removes a guardian on its own word. Its ledger counts unless we knew
// that it was out.
func (g *Guardian) onFarewell(a *arrival) bool {
	if a.Type == pgp.GGStatus {
		g.reply(a, bare(pgp.Message{Type: pgp.GGAck}))
	}
	if g.member(a) == nil && !g.missedMember(a) {
		return true
	}
	next := g.group
	if a.added.ledger != nil {
		next = next.merge(a.added.ledger)
	}
	ended := slices.DeleteFunc(slices.Clone(next.find(item{key: a.Name})), func(e entry) bool {
		return e.life != a.added.life && e.life != 0
	})
	if seq := after(next.seq); len(ended) > 0 {
		next = next.with(seq, nil, removalsFor(ended, seq, a.Name))
	}
	adopted := g.adoptForeign(next)
	if r := g.request(a.Name); adopted && g.invited(a.Name) && r.proposed && !r.returning {
		g.closeRequest(r, nil) // it came and went before a Tick could see it listed
	}
	return adopted
}

// missedMember reports whether the sender of a farewell was let in by a change that
// has yet to reach us. It may exit once we answer, so we need its removal now, or
// that change would make it a member for good.
func (g *Guardian) missedMember(a *arrival) bool {
	if a.added.ledger == nil {
		return false
	}
	own := a.added.ledger.removalsOf(item{key: a.Name})
	return len(own) > 0 && !g.group.hasRemoval(own[len(own)-1].id)
}

// kickNotice carries the removals of one guardian as proof, and nothing else of
// a group that is no longer its business.
func (g *Guardian) kickNotice(name string) datagram {
	const most = 8
	removals := g.group.removalsOf(item{key: name})
	proof := &ledger{removals: removals[max(0, len(removals)-most):]}
	return datagram{pgp.Message{Type: pgp.GGKick}, addedFields{ledger: proof}}
}

// onKick believes a member whose proof cancels our present entry. A kick from an
// earlier time in the group does not.
func (g *Guardian) onKick(a *arrival) bool {
	if g.member(a) == nil || a.added.ledger == nil {
		return false
	}
	self, seq := item{key: g.cfg.Name}, after(g.group.seq)
	next := g.group.with(seq, nil, a.added.ledger.removalsOf(self))
	if next.listsLife(g.cfg.Name, g.life) {
		return false
	}
	g.adopt(next)
	return true
}
