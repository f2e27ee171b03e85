package gossip

import (
	"slices"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/internal/pure/timer"
	"github.com/stepnet/stepnet/transport"
)

const (
	// maxSnapshotTries is how often a snapshot's source may fail to answer in a row.
	maxSnapshotTries = 8
	// maxPatienceDoublings is how often that number doubles while no source sends anything.
	maxPatienceDoublings = 4
	// maxSnapshotBackoff is how many retry intervals may pass between two tries.
	maxSnapshotBackoff = 4
)

// catchUpPhase says what a replica does about records that it lacks.
type catchUpPhase uint8

const (
	// catchUpIdle means that no peer is known to be ahead.
	catchUpIdle catchUpPhase = iota
	// catchUpWatching means that a peer is ahead. The records may be on their way
	// already, so the replica waits until checkAt before it asks for them.
	catchUpWatching
	// catchUpFetching means that a snapshot is being downloaded, because a peer has
	// cleaned up records that the replica lacks.
	catchUpFetching
	// catchUpInstalling means that the snapshot is here, and is being decoded and stored.
	catchUpInstalling
)

// catchUp gets a replica what its peers have and nobody is sending it: records
// whose origin is away, and snapshots of what has been cleaned up. It asks one
// peer at a time, so that nothing is sent twice.
type catchUp struct {
	env   *replicaEnv
	state *replicaState
	store *store
	peers *peerTable
	// giveWay ends the replica's part, if it holds records that the cluster cannot take.
	giveWay func(to transport.Addr, shared vectorClock, why transport.NoteKind)

	phase catchUpPhase
	// checkAt is when to choose a source while watching, and when to ask it again
	// while fetching.
	checkAt transport.Time
	// before is the replica timestamp from when the lag was noticed. An origin that
	// has moved on from there is being sent by someone.
	before vectorClock
	// turn is the place in the peer table of the last peer that was considered.
	turn int
	// fetch is zero unless the phase is catchUpFetching or catchUpInstalling.
	fetch snapshotFetch
	// failures counts the fetches since the last good one that brought nothing, or nothing usable.
	failures int
	// isLevel means that the replica has once had all that its peers had when it met them.
	isLevel bool
}

// snapshotFetch is one attempt to download a snapshot.
type snapshotFetch struct {
	source   *peer
	id       uuid.UUID
	download download
	// tries counts the requests since the last progress.
	tries int
	// decoded and draft are set while the snapshot is being staged in the store.
	decoded *decodedSnapshot
	draft   *draft
}

// becomeIdle ends the watch. The next status that shows a lag begins another.
func (c *catchUp) becomeIdle() {
	c.phase = catchUpIdle
}

// becomeWatching waits until checkAt. It also follows every fetch, since even a
// complete snapshot may leave the replica behind.
func (c *catchUp) becomeWatching(checkAt transport.Time) {
	c.phase = catchUpWatching
	c.checkAt = checkAt
	c.store.discard(c.fetch.draft)
	c.fetch = snapshotFetch{}
}

// becomeFetching begins a download. No part has come under its id, so a late part of an
// earlier snapshot cannot get into this one.
func (c *catchUp) becomeFetching(source *peer, id uuid.UUID) {
	c.phase = catchUpFetching
	c.fetch = snapshotFetch{source: source, id: id}
	c.env.notePeer(noteFetching, source, nil)
}

func (c *catchUp) becomeInstalling() {
	c.phase = catchUpInstalling
}

// onStatus fixes how far the replica must come to be level with p. A goal that followed p
// might never be reached while updates flow.
func (c *catchUp) onStatus(p *peer) {
	if !p.hasSpoken {
		p.hasSpoken = true
		p.first = p.have
	}
}

// checkLevel follows a run of the log, so what is held has been applied unless it must wait.
func (c *catchUp) checkLevel() {
	if c.isLevel {
		return
	}
	compared := 0
	for _, p := range c.peers.all {
		switch {
		case p.hasSpoken && c.state.log.holdsAll(p.first):
			compared++
		case !p.silent || !c.state.log.holdsAll(p.base): // Others have what a silent peer had cleaned up.
			return
		}
	}
	c.isLevel = compared > 0 || len(c.peers.all) == 0
}

// noticeLag starts watching if p has records that the replica lacks.
func (c *catchUp) noticeLag(now transport.Time, p *peer) {
	if c.phase != catchUpIdle {
		return
	}
	have := c.state.log.replicaStamp()
	if have.covers(p.have) {
		return
	}
	c.before = have
	if c.needsSnapshotOf(p, have, c.state.log.baseStamp()) {
		c.becomeWatching(now) // No snapshot comes unasked, so there is nothing to wait for.
	} else {
		c.becomeWatching(now.Add(c.env.cfg.RetryInterval))
	}
}

// needsSnapshotOf reports whether a replica with these timestamps needs p's
// snapshot, and would lose nothing by it. Timestamps above different floors cannot show
// the latter, so only the snapshot itself does.
func (c *catchUp) needsSnapshotOf(p *peer, have, base vectorClock) bool {
	return !have.covers(p.base) && (p.have.covers(base) || p.floor != c.peers.floor)
}

// abandonSource ends the fetch, if it is from p.
func (c *catchUp) abandonSource(p *peer) {
	if c.fetch.source == p {
		c.becomeWatching(c.checkAt)
	}
}

// tick can pass through several phases at once: it gives up a silent source,
// chooses another, and asks that one.
func (c *catchUp) tick(now transport.Time) transport.Time {
	if c.phase == catchUpInstalling {
		return c.tickInstall(now)
	}
	if now >= c.checkAt {
		if c.phase == catchUpFetching && c.fetch.tries >= c.patience() {
			c.giveUpSource(now)
		}
		if c.phase == catchUpWatching {
			c.chooseSource(now)
		}
		if c.phase == catchUpFetching && c.fetch.tries == 0 && c.fetch.source.owedStatus {
			return transport.Due // The source may not listen before it has this tick's echo.
		}
		if c.phase == catchUpFetching {
			c.fetch.tries++
			c.askForParts(now)
		}
	}
	if c.phase == catchUpIdle {
		return transport.Never
	}
	return c.checkAt
}

// patience grows while no source has sent a part. One that is encoding a value without Freeze is
// silent meanwhile, and each further source that is asked would stall as well.
func (c *catchUp) patience() int {
	if c.fetch.download.begun {
		return maxSnapshotTries
	}
	return maxSnapshotTries << min(c.failures, maxPatienceDoublings)
}

func (c *catchUp) giveUpSource(now transport.Time) {
	if !c.fetch.download.begun {
		c.fetch.source.overdueID = c.fetch.id
		c.failures++
	}
	c.fetch.source.stall() // The pings that follow show whether it is there.
	c.becomeWatching(now)
}

// mayFindBetterThan reports whether p is of the first release, while an upgraded peer may have a
// snapshot too. The first release leaves the updates that its Type cannot read out of its snapshots.
func (c *catchUp) mayFindBetterThan(p *peer, have, base vectorClock) bool {
	return !p.features.hasValues() && c.failures == 0 && slices.ContainsFunc(c.peers.all, func(other *peer) bool {
		return !other.silent && (!other.hasSpoken || (other.features.hasValues() && c.needsSnapshotOf(other, have, base)))
	})
}

// chooseSource finds the next peer that can help, and either fetches its snapshot
// or pulls its records. The peers take turns, so one that fails is not asked for ever.
func (c *catchUp) chooseSource(now transport.Time) {
	have := c.state.log.replicaStamp()
	base := c.state.log.baseStamp()
	for range c.peers.all {
		c.turn = (c.turn + 1) % len(c.peers.all)
		p := c.peers.all[c.turn]
		silent := p.window.isStalled() && p.ping.hasRepeated()
		if silent {
			continue
		}
		needsSnapshot := c.needsSnapshotOf(p, have, base)
		if needsSnapshot && c.mayFindBetterThan(p, have, base) {
			c.becomeWatching(now.Add(c.env.cfg.RetryInterval))
			return
		}
		if needsSnapshot {
			c.becomeFetching(p, newID(c.env.cfg.Rand))
			return
		}
		if !c.env.cfg.Lazy && c.isStuckBehind(p, have) {
			p.ping.pull = true
			p.stall()
			break
		}
	}
	c.becomeIdle()
	if c.env.cfg.Lazy {
		return // Records travel only in rounds, so a lag is normal.
	}
	// A stalled peer is about to send a status, which starts the watch if need be.
	for _, p := range c.peers.all {
		if !p.window.isStalled() {
			c.noticeLag(now, p)
		}
	}
}

// isStuckBehind reports whether p is ahead in an origin of which no record has come
// during the watch.
func (c *catchUp) isStuckBehind(p *peer, have vectorClock) bool {
	for _, d := range p.have {
		if !have.has(d) && have.get(d.origin) == c.before.get(d.origin) {
			return true
		}
	}
	return false
}

// askForParts asks the source to go on. The pause doubles after every second try.
func (c *catchUp) askForParts(now transport.Time) {
	interval := c.env.cfg.RetryInterval
	c.checkAt = now.Add(timer.Backoff(interval, maxSnapshotBackoff*interval, c.fetch.tries/2))
	c.env.send(c.fetch.source.addr, c.fetch.download.more(c.env.self, c.fetch.id))
}
