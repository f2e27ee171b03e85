package penguard

import (
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// publishedApps deals with the peers that speak only the published format. Such a peer
// has no OR-set and no incarnation. It holds a list and a number, and takes any list
// with a higher number. The file infer.go turns its lists into changes of our set.
type publishedApps struct {
	*env
	rounds       *rounds
	registration *registration
	peers        *peerTable
	alarms       *alarms
	router       *router
	lister       *lister
	adopter      adopter
}

// appView is what we know of one app's state.
type appView struct {
	// seq and items are the last group that it showed us. They are stored.
	seq   int32
	items []item
	// shownAt is when it last showed us a group, or zero.
	shownAt transport.Time
	// kickAt is when its GG_KICK takes effect, or zero if none is pending.
	kickAt transport.Time
	// cameDirectly means that a status came without the relay since we last sent one.
	cameDirectly bool
	// joiningUntil is when a join of its own, which may be under way, will have ended.
	joiningUntil transport.Time
}

func (v *appView) kickTakesEffectAt() transport.Time {
	if v.kickAt == 0 {
		return transport.Never
	}
	return v.kickAt
}

// cancelKick is for when the app writes to us, which shows that it still lists us.
func (v *appView) cancelKick() { v.kickAt = 0 }

// onKick takes a GG_KICK only as a hint, since it names nobody and may be old. It must
// come from a member that runs the app. That member must then stop writing to us, as
// the app does with a guardian that it has removed.
func (apps *publishedApps) onKick(a *arrival) bool {
	const silentRounds = 3
	senders := apps.possibleSenders(a)
	for _, p := range senders {
		if p.app.kickAt == 0 {
			p.app.kickAt = apps.now.Add(silentRounds * apps.cfg.Interval)
		}
	}
	return len(senders) > 0
}

// possibleSenders returns the apps that a kick may come from. The published liaison adds
// no name to what it relays, so through it that is any of them. One that fell silent long
// ago counts only if all did, or its silence would confirm the kick.
func (apps *publishedApps) possibleSenders(a *arrival) []*peer {
	nameless := a.relayed && a.Name == "" && a.added.to == ""
	var reachable, unreachable []*peer
	for _, name := range apps.group.others {
		p := apps.peers.byName[name]
		byName := a.relayed && a.Name == name
		byAddress := apps.router.cameFrom(a, p) && (a.Name == "" || a.Name == name)
		switch {
		case !p.runsPublishedApp():
		case byName || byAddress:
			return []*peer{p}
		case nameless && p.unreachable:
			unreachable = append(unreachable, p)
		case nameless:
			reachable = append(reachable, p)
		}
	}
	if len(reachable) == 0 {
		return unreachable
	}
	return reachable
}

// onStatus handles an app's status. The vote is the one that we hold, if any.
func (apps *publishedApps) onStatus(a *arrival, held *vote) bool {
	p := apps.peers.byName[a.Name]
	items, valid := listedItems(&a.datagram)
	// The list may lack its sender, who took it from a datagram meant for another.
	if !valid {
		return apps.refuse(invalid)
	}
	if !holds(items, apps.self()) {
		return apps.refuse(foreign)
	}
	// A lower number is all that marks an app's status as old.
	current := a.Seq >= p.app.seq
	if current {
		// If the status shows the change that we voted for, its GG_COMMIT is lost or late.
		var committed *vote
		if held.givenTo(a) && held.seq == a.Seq && slices.Equal(held.items, items) {
			committed = held
		}
		applied := apps.applyChanges(p, a.Seq, items, committed)
		if !applied {
			return false
		}
	}
	if !apps.group.lists(a.Name) {
		return false
	}
	if current {
		p.app.cancelKick()
		apps.router.learnRoutes(a)
		apps.learnOwnAddr(a)
		apps.alarms.noteReport(p, a.Penguins)
	}
	p.app.shownAt = apps.now
	p.app.cameDirectly = !a.relayed
	apps.peers.hear(p)
	apps.router.reply(a, bare(pgp.Message{Type: pgp.GGAck}))
	return true
}

// learnOwnAddr takes our address from an app's list, if neither the liaison nor our store has told us.
func (apps *publishedApps) learnOwnAddr(a *arrival) {
	if apps.registration.addr != "" {
		return
	}
	if addr := listedAddr(&a.datagram, apps.cfg.Name); addr != "" {
		apps.registration.setAddr(addr)
	}
}

// sendStatus adapts the round's status to one app, and sends it.
func (apps *publishedApps) sendStatus(p *peer, m datagram) {
	// The app would take an empty address too, and could then never reach us.
	if apps.registration.addr == "" {
		return
	}
	// A peer that has never written to us may be one of our guardians, which does its own waiting.
	if p.heardAt != 0 || p.app.items != nil {
		m.Penguins = slices.Clone(m.Penguins)
		for i := range m.Penguins {
			m.Penguins[i].Seen = pgp.FlagOf(apps.alarms.sawLately(m.Penguins[i].MAC))
		}
	}

	// After a silence the app may hold changes that we lack, and a higher number would
	// wipe them out. So it gets ours only once we have seen its own.
	silent := p.app.shownAt == 0 || apps.now.Sub(p.app.shownAt) > apps.cfg.recent()
	if silent && p.app.items != nil {
		m.Seq = min(m.Seq, p.app.seq)
	}

	// The app sends to us by the path that BadNAT names, and by no other. For hole
	// punching, we ask for the direct one now and then.
	const probeEvery = 6
	reachable := !apps.router.isOnlyLocal(apps.registration.addr, p)
	direct := p.isDirect(apps.now)
	probe := reachable && !direct && (p.app.cameDirectly || !apps.router.canRelay() || apps.rounds.count%probeEvery == 0)
	p.app.cameDirectly = false
	m.Guardians = slices.Clone(m.Guardians)
	for i := range m.Guardians {
		if m.Guardians[i].Name == apps.cfg.Name {
			m.Guardians[i].BadNAT = pgp.FlagOf(!direct && !probe)
		}
	}
	if probe {
		apps.router.sendOnAllPaths(p, m)
	} else {
		apps.router.send(p, m)
	}
}

// correctOutsider answers the status of a guardian that still lists us, though we do not
// list it. It says why in the published format: the sender was kicked, or we left.
func (apps *publishedApps) correctOutsider(a *arrival, weLeftIt bool) {
	// With a number above its tombstone's it may have been let in again. It must not get
	// a kick then, because the app obeys any.
	tombstones := apps.group.set.tombstonesOf(guardianItem(a.Name))
	removed := len(tombstones) > 0 && a.Seq <= tombstones[len(tombstones)-1].seq
	switch {
	case removed:
		apps.router.replyToOutsider(a, bare(pgp.Message{Type: pgp.GGKick}))
	case weLeftIt && a.fromPublishedApp() && encodedSize(a.datagram) <= pgp.MaxAppBytes:
		apps.router.replyToOutsider(a, apps.statusWithoutUs(a))
	}
}

// statusWithoutUs returns the app's own list without us, under a higher number. The app
// adopts it, and so loses nothing else.
func (apps *publishedApps) statusWithoutUs(a *arrival) datagram {
	m := bare(pgp.Message{Type: pgp.GGStatus, Name: apps.cfg.Name, Seq: nextSeq(a.Seq)})
	m.Guardians = slices.DeleteFunc(slices.Clone(a.Guardians), func(listed pgp.Guardian) bool { return listed.Name == apps.cfg.Name })
	for _, listed := range a.Penguins {
		m.Penguins = append(m.Penguins, pgp.Penguin{Name: listed.Name, MAC: listed.MAC, Seen: pgp.FlagNo})
	}
	return m
}

// checkAllCanRead refuses a group that one of its apps could not read in our statuses.
func (apps *publishedApps) checkAllCanRead(set *orSet) error {
	status := apps.lister.list(pgp.GGStatus, set)
	for _, name := range set.others(apps.cfg.Name) {
		if set.incarnationOf(name) != 0 {
			continue
		}
		p := apps.peers.findOrAdd(name)
		if !p.runsPublishedApp() {
			continue
		}
		if err := apps.checkCanRead(p, status); err != nil {
			return err
		}
	}
	return nil
}

// warnIfUnreadable notes each app that cannot read the group, as may happen when two sides of a partition merge.
func (apps *publishedApps) warnIfUnreadable() {
	if apps.book == nil || !apps.peers.hasPublishedApp() {
		return
	}
	status := apps.lister.list(pgp.GGStatus, apps.group.set)
	for _, name := range apps.group.others {
		p := apps.peers.byName[name]
		if !p.runsPublishedApp() {
			continue
		}
		if err := apps.checkCanRead(p, status); err != nil {
			apps.book.Add(transport.Note{Kind: noteAppCannotRead, Peer: apps.peers.addrOf(p), Name: name, Cause: err})
		}
	}
}

// checkCanRead refuses the group in m if p could not read it when we relay it.
func (apps *publishedApps) checkCanRead(p *peer, m datagram) error {
	m.added = addedFields{}
	apps.router.address(&m, p.name, 0)
	m.RecipientIP, m.RecipientPort = splitAddr(p.public)
	if size := encodedSize(m); size > pgp.MaxAppBytes {
		return fmt.Errorf("the group would be %w for %q, whose app reads %d bytes: it would take %d",
			transport.ErrTooLarge, p.name, pgp.MaxAppBytes, size)
	}
	return nil
}
