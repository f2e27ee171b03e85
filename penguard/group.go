package penguard

import (
	"slices"
	"time"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// Status is a guardian's view of its group at one moment.
type Status struct {
	// Seq is the number of the group, which rises with every change.
	Seq int
	// Guardians are in order of name, and include this one.
	Guardians []GuardianStatus
	// Penguins are in order of MAC.
	Penguins []PenguinStatus
	// Requests names those who wait for Accept or Deny.
	Requests []string
	// Registered tells that the liaison answers and knows this guardian.
	Registered bool
	// LiaisonErr says why not, once that is known.
	LiaisonErr error
	// Committing tells that a change is being voted on.
	Committing bool
}

// GuardianStatus describes one member.
type GuardianStatus struct {
	Name string
	// Addr is where the liaison sees it.
	Addr transport.Addr
	// Silence is the time since it was last heard or, if it has not been, since it
	// was listed or this guardian started.
	Silence time.Duration
	// Unreachable tells that it has been silent for GoneAfter.
	Unreachable bool
	// Relayed tells that no direct path to it is known to work.
	Relayed bool
	// Plain tells that it speaks only the published format.
	Plain bool
}

// PenguinStatus describes one penguin.
type PenguinStatus struct {
	Penguin
	// SeenBy names the reachable guardians that see it.
	SeenBy []string
	// Unseen is the time since anyone did or, failing that, since it was listed or
	// this guardian started.
	Unseen time.Duration
	// Missing tells that the alarm is on.
	Missing bool
}

// Status returns a copy of what the guardian knows.
func (g *Guardian) Status(now transport.Now) Status {
	g.enter(now)
	s := Status{Seq: int(g.group.seq), Registered: g.canRelay(), LiaisonErr: g.account.err, Committing: g.committing()}
	for _, it := range g.items {
		switch p := g.peers[it.key]; {
		case it.penguin:
			s.Penguins = append(s.Penguins, g.penguinStatus(it))
		case it.key == g.cfg.Name:
			s.Guardians = append(s.Guardians, GuardianStatus{Name: it.key, Addr: g.account.addr})
		default:
			s.Guardians = append(s.Guardians, GuardianStatus{
				Name: p.name, Addr: p.public, Silence: g.now.Sub(max(p.heard, p.listed)),
				Unreachable: p.unreachable, Relayed: !g.isDirect(p), Plain: p.plain(),
			})
		}
	}
	for _, r := range g.requests {
		if r.answer == undecided {
			s.Requests = append(s.Requests, r.name)
		}
	}
	return s
}

func (it item) asPenguin() Penguin { return Penguin{Name: it.name, MAC: it.key} }

// adopt makes next our group, unless it no longer has us.
func (g *Guardian) adopt(next *ledger) {
	if !next.listsLife(g.cfg.Name, g.life) {
		g.kicked(next, g.remover(next))
		return
	}
	previous := g.group
	if g.install(next) {
		g.reportConflicts(previous)
	}
}

// adoptForeign is adopt for what peers send. A merge may take a group past
// MaxGroupBytes, since nothing may be dropped, but not past what can be sent.
func (g *Guardian) adoptForeign(next *ledger) bool {
	if len(next.entries) > len(g.group.entries) && g.wireSize(next) > g.maxPayload {
		return false
	}
	g.adopt(next)
	return true
}

// install reports whether anything changed.
func (g *Guardian) install(next *ledger) bool {
	digest := next.digest()
	if digest == g.digest {
		return false
	}
	before := g.items
	g.group, g.digest, g.dirty = next, digest, true
	g.items, g.others = next.items(), next.others(g.cfg.Name)
	g.enrol(before)
	if g.vote != nil && g.vote.seq <= next.seq {
		g.vote = nil // committed or overtaken: either way, statuses bring the result
	}
	if !slices.Equal(before, g.items) {
		changed := GroupChanged{Seq: int(next.seq)}
		changed.Joined, changed.Added = difference(g.items, before)
		changed.Left, changed.Removed = difference(before, g.items)
		g.events.Push(changed)
	}
	g.announce()
	return true
}

// difference returns what a has and b lacks.
func difference(a, b []item) (guardians []string, penguins []Penguin) {
	for _, it := range a {
		switch {
		case holds(b, it):
		case it.penguin:
			penguins = append(penguins, it.asPenguin())
		default:
			guardians = append(guardians, it.key)
		}
	}
	return guardians, penguins
}

func holds(sorted []item, it item) bool {
	i, ok := slices.BinarySearchFunc(sorted, it, compareKeys)
	return ok && sorted[i] == it
}

// enrol brings the peers and the watches into line with the group.
func (g *Guardian) enrol(before []item) {
	for _, it := range before {
		switch p := g.peers[it.key]; {
		case len(g.group.find(it)) > 0:
		case it.penguin:
			delete(g.watches, it.key)
		default:
			*p = peer{name: p.name, life: p.life, route: p.route}
		}
	}
	for _, it := range g.items {
		if it.penguin && g.watches[it.key] == nil {
			g.watches[it.key] = &watch{seen: g.now}
		}
	}
	for _, name := range g.others {
		p := g.peer(name)
		if p.listed == 0 {
			p.listed = g.now
		}
		if life := g.group.lifeOf(name); life != 0 {
			p.setLife(life)
		}
	}
}

// reportConflicts tells of newly contested entries, if we knew of them before:
// a newcomer need not hear of old quarrels.
func (g *Guardian) reportConflicts(previous *ledger) {
	for _, it := range g.items {
		entries, earlier := g.group.find(it), previous.find(it)
		fresh := slices.ContainsFunc(entries, func(e entry) bool { return e.contested && !slices.Contains(earlier, e) })
		if !fresh || len(earlier)+len(previous.removalsOf(it)) == 0 {
			continue
		}
		conflict := Conflict{Kept: it.key}
		if it.penguin {
			conflict = Conflict{MAC: it.key, Kept: it.name}
		}
		if i := slices.IndexFunc(entries, func(e entry) bool { return e.name != it.name }); i >= 0 {
			conflict.Lost = entries[i].name
		}
		g.events.Push(conflict)
	}
}

// describe lists a group in the published format.
func (g *Guardian) describe(t pgp.Type, l *ledger) datagram {
	m := bare(pgp.Message{Type: t, Seq: l.seq})
	for _, it := range l.items() {
		if it.penguin {
			m.Penguins = append(m.Penguins, pgp.Penguin{Name: it.name, MAC: it.key, Seen: pgp.FlagOf(g.sees(it.key))})
			continue
		}
		// Until one of ours tells the published app otherwise, the relay is the safe way to it.
		w := pgp.Guardian{Name: it.key, BadNAT: pgp.FlagYes}
		if p := g.peers[it.key]; p != nil {
			w.IP, w.Port = splitAddr(p.public)
			w.BadNAT = pgp.FlagOf(p.badNAT || !p.plain())
		} else if it.key == g.cfg.Name {
			w.IP, w.Port = splitAddr(g.account.addr)
		}
		m.Guardians = append(m.Guardians, w)
	}
	return m
}

// wireSize bounds every message that carries l, however addresses change.
func (g *Guardian) wireSize(l *ledger) int {
	const header, perAddress = 3*MaxNameBytes + 2*maxForeignName, MaxNameBytes
	m := g.describe(pgp.GGStatus, l)
	m.added.ledger = l
	return encodedSize(m) + header + perAddress*len(m.Guardians)
}
