package penguard

import (
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// This file deals with peers that speak only the published format. They have no
// ledger: they hold a list and a number, and take any list with a higher number.

// plainView is what we know of a plain peer's state.
type plainView struct {
	// seq and items are the last group that it showed us. They are stored.
	seq   int32
	items []item
	// shown is when it last did.
	shown transport.Time
	// kickAt is when its GG_KICK takes effect, unless it writes to us first.
	kickAt transport.Time
	// knocked means that its last status came directly.
	knocked bool
}

// plainItems returns the group that a message lists, in a ledger's order.
func plainItems(m *datagram) (items []item, ok bool) {
	for _, w := range m.Guardians {
		items = append(items, item{key: w.Name})
	}
	for _, w := range m.Penguins {
		mac, _ := parseMAC(w.MAC) // a bad one is left empty, and so invalid
		items = append(items, item{penguin: true, key: mac, name: w.Name})
	}
	slices.SortStableFunc(items, compareKeys)
	return slices.CompactFunc(items, item.sameKey), !slices.ContainsFunc(items, func(it item) bool { return !it.valid() })
}

// hearsayFor makes up entries, with ids on which all who hear the same agree.
func (g *Guardian) hearsayFor(items []item, seq int32) (entries []entry) {
	for _, it := range items {
		if it != (item{key: g.cfg.Name}) {
			id := hash(fmt.Appendf(appendItem(nil, it), "/%d", seq))
			entries = append(entries, entry{item: it, id: id, seq: seq, hearsay: true})
		}
	}
	return entries
}

func (g *Guardian) onPlainStatus(a *arrival) bool {
	p := g.peers[a.Name]
	items, ok := plainItems(a.datagram)
	// The list may lack its sender, who took it from a datagram meant for another.
	if !ok || !holds(items, item{key: g.cfg.Name}) {
		return false
	}
	var shows *vote
	if v := g.vote; v.from(a) && v.seq == a.Seq && slices.Equal(v.items, items) {
		shows = v // its GG_COMMIT is lost or late
	}
	if a.Seq >= p.seq && !g.absorb(p, a.Seq, items, shows) || !g.group.lists(a.Name) {
		return false
	}
	// A lower number is all that marks a plain status as old.
	if a.Seq >= p.seq {
		p.kickAt = 0
		g.learnRoutes(a)
		g.noteSightings(p, a.Penguins)
	}
	p.shown, p.knocked = g.now, !a.relayed
	g.hear(p)
	g.reply(a, bare(pgp.Message{Type: pgp.GGAck}))
	return true
}

// absorb works out what a plain peer has changed, by comparing its group with the
// last one that it showed, and does the same to our ledger. What it merely lacks,
// or has kept, is not a change, so neither side of a partition is dropped.
//
// A penguin goes only if we voted on its removal, which is then v. The app also
// loses penguins by taking the list of someone who is behind, and nothing in a
// status tells the two apart.
func (g *Guardian) absorb(p *peer, seq int32, items []item, v *vote) bool {
	if seq == g.group.seq && slices.Equal(items, g.items) {
		g.setPlainView(p, seq, items)
		return true
	}
	base, removedAt, watched := p.items, seq, false
	switch {
	case v != nil && seq == after(p.seq):
		watched = lacksOne(items, base)
	case v != nil && v.inStep && seq == after(g.group.seq) && lacksOne(items, g.items):
		base, watched = g.items, true // it has our group, and has yet to show that
	case seq == p.seq && lacksOne(items, base):
		removedAt = after(seq) // the app drops a guardian before the vote, whatever comes of it
	case seq <= p.seq:
		base = nil
	}
	var removed, spared []entry
	for _, e := range g.group.entries {
		// The app cannot rename, so a key that it keeps under another name is a conflict.
		_, kept := slices.BinarySearchFunc(items, e.item, compareKeys)
		switch {
		case kept || e.seq >= removedAt || !holds(base, e.item) || e.item == (item{key: p.name}):
		case watched || !e.penguin:
			removed = append(removed, e)
		default:
			e.contested = true
			spared = append(spared, e)
		}
	}
	added := g.hearsayFor(g.addedBy(p, items), seq)
	next := g.group.with(max(seq, g.group.seq), append(spared, added...), removalsFor(removed, removedAt, p.name))
	next.outrank(g.group.seq, g.items, seq, items)
	if !g.adoptForeign(next) {
		return false
	}
	if g.group.lists(p.name) {
		g.setPlainView(p, seq, items)
	}
	return true
}

// addedBy returns the items that are neither in our ledger nor in p's last group.
func (g *Guardian) addedBy(p *peer, items []item) (added []item) {
	for _, it := range items {
		known := slices.ContainsFunc(g.group.find(it), func(e entry) bool { return e.item == it })
		if !known && !holds(p.items, it) {
			added = append(added, it)
		}
	}
	return added
}

func lacksOne(items, of []item) bool {
	return len(items) == len(of)-1 && !slices.ContainsFunc(items, func(it item) bool { return !holds(of, it) })
}

func (g *Guardian) setPlainView(p *peer, seq int32, items []item) {
	g.dirty = g.dirty || seq != p.seq || !slices.Equal(items, p.items)
	p.seq, p.items, p.shown = seq, items, g.now
}

func (g *Guardian) sendPlainStatus(p *peer, m datagram) {
	// After a silence the peer may hold changes that we lack, and a higher number
	// would wipe them out. So it gets ours only once we have seen its own.
	if p.items != nil && (p.shown == 0 || g.now.Sub(p.shown) > g.cfg.recent()) {
		m.Seq = min(m.Seq, p.seq)
	}
	// The app sends to us by the path that badNat names, and by no other. To punch
	// a hole, we ask for the direct one now and then.
	const probeEvery = 6
	direct := g.isDirect(p)
	probe := !direct && (p.knocked || !g.canRelay() || g.rounds.count%probeEvery == 0)
	p.knocked = false
	m.Guardians = slices.Clone(m.Guardians)
	for i := range m.Guardians {
		if m.Guardians[i].Name == g.cfg.Name {
			m.Guardians[i].BadNAT = pgp.FlagOf(!direct && !probe)
		}
	}
	if probe {
		g.punch(p, m)
	} else {
		g.send(p, m)
	}
}

// checkPlainSize refuses a group that p could not read in our statuses.
func (g *Guardian) checkPlainSize(p *peer, m datagram) error {
	m.added = addedFields{}
	g.address(&m, p.name, 0)
	m.RecipientIP, m.RecipientPort = splitAddr(p.public)
	if size := encodedSize(m); size > pgp.MaxAppBytes {
		return fmt.Errorf("the group would be %w for %q, whose app reads %d bytes: it would take %d",
			transport.ErrTooLarge, p.name, pgp.MaxAppBytes, size)
	}
	return nil
}

// onPlainKick takes a GG_KICK as a hint, since it names nobody and may be old. It
// must come from a plain member, which must then stop writing to us, as the
// published app does with a guardian that it has removed.
func (g *Guardian) onPlainKick(a *arrival) bool {
	const silentRounds = 3
	for _, name := range g.others {
		p := g.peers[name]
		if p.plain() && ((a.relayed && a.Name == name) || (a.from == p.public && (a.Name == "" || a.Name == name))) {
			if p.kickAt == 0 {
				p.kickAt = g.now.Add(silentRounds * g.cfg.Interval)
			}
			return true
		}
	}
	return false
}

// fromPlainOutsider tells a guardian that still lists us why we do not list it.
func (g *Guardian) fromPlainOutsider(a *arrival, vouched bool) bool {
	removals := g.group.removalsOf(item{key: a.Name})
	switch {
	case a.Type == pgp.GGAck && vouched && g.farewell.lists(a.Name):
		g.farewellHeard(a.Name)
		return true
	case a.Type != pgp.GGStatus || a.added.ended:
	case len(removals) > 0 && a.Seq <= removals[len(removals)-1].seq:
		// With a higher number it may have been let in again, and the app obeys any kick.
		g.replyPlain(a, bare(pgp.Message{Type: pgp.GGKick}))
	case vouched && a.plain() && g.farewell.lists(a.Name) && encodedSize(*a.datagram) <= pgp.MaxAppBytes:
		// Its own list without us, so that it loses nothing else.
		m := bare(pgp.Message{Type: pgp.GGStatus, Name: g.cfg.Name, Seq: after(a.Seq), Guardians: slices.Clone(a.Guardians)})
		m.Guardians = slices.DeleteFunc(m.Guardians, func(w pgp.Guardian) bool { return w.Name == g.cfg.Name })
		for _, w := range a.Penguins {
			m.Penguins = append(m.Penguins, pgp.Penguin{Name: w.Name, MAC: w.MAC, Seen: pgp.FlagNo})
		}
		g.replyPlain(a, m)
	}
	return false
}

// replyPlain gives away no life: anyone may have taken a former member's name.
func (g *Guardian) replyPlain(a *arrival, m datagram) {
	if !a.relayed {
		g.emit(a.from, m)
		return
	}
	m.added.to = a.Name
	g.relay(claimedAddr(a.datagram), m)
}
