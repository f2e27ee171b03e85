package gossip

import (
	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// This file takes a snapshot from its first part to the replica's state.

// onSnapshot takes in one part of a snapshot, or the reason why none comes.
func (c *catchUp) onSnapshot(now transport.Time, p *peer, m *Message) {
	isFirstPart := m.reason == ReasonNone && m.offset == 0
	if isFirstPart && m.id == p.overdueID && !c.fetch.download.begun {
		c.becomeFetching(p, m.id) // The source was only slow, and the next one would be as slow.
	}
	download := &c.fetch.download
	switch {
	case p != c.fetch.source || m.id != c.fetch.id:
		if isFirstPart && m.edition != 0 {
			c.env.send(p.addr, &Message{kind: MessageMore, from: c.env.self, id: m.id, edition: m.edition, offset: m.size, size: m.size})
		}
	case c.phase != catchUpFetching:
	case m.reason == ReasonBusy:
		c.fetch.tries = 0
	case m.reason == ReasonGone && m.edition == download.edition:
		c.becomeWatching(now)
	case m.reason == ReasonNone:
		c.onPart(now, m)
	}
}

func (c *catchUp) onPart(now transport.Time, m *Message) {
	download := &c.fetch.download
	progressed := download.add(m)
	if !progressed {
		return
	}
	for _, p := range c.peers.all {
		p.overdueID = uuid.Nil
	}
	c.fetch.tries = 0
	c.checkAt = now.Add(c.env.cfg.RetryInterval)
	if download.senderAwaitsReply() {
		c.askForParts(now)
	}
	if download.isDone() {
		c.becomeInstalling()
		c.decode(now)
	}
}

func (c *catchUp) decode(now transport.Time) {
	id, data, v := c.fetch.id, c.fetch.download.data, c.state.value
	var (
		decoded *decodedSnapshot
		err     error
	)
	c.env.jobs.start(now, func() {
		decoded, err = decodeSnapshot(data.bytes(), v)
	}, func(now transport.Time) {
		switch {
		case c.fetch.id != id: // Its source has been replaced or retired meanwhile.
		case err != nil:
			c.endInstall(now, err)
		case c.store.stagesCheckpoints():
			c.fetch.decoded = decoded
			c.fetch.draft = c.store.newDraft(data)
		default:
			c.install(now, c.fetch.source, decoded, func() { c.store.saveCheckpoint(data) })
			c.endInstall(now, nil)
		}
	})
}

// tickInstall stages the snapshot in the store. The state changes only with the last piece,
// since nothing may be told that a crash could take back.
func (c *catchUp) tickInstall(now transport.Time) transport.Time {
	fetch := &c.fetch
	if fetch.draft == nil {
		return transport.Never
	}
	if !c.isUseful(fetch.source, fetch.decoded) {
		c.endInstall(now, nil)
		return c.checkAt
	}
	if next := c.store.stage(now, fetch.draft); next != transport.Never {
		return next
	}
	c.install(now, fetch.source, fetch.decoded, func() {
		c.store.adoptAsPresent(fetch.draft)
		fetch.draft = nil
	})
	c.endInstall(now, nil)
	return transport.Due // Every part must see the new state.
}

func (c *catchUp) endInstall(now transport.Time, err error) {
	if err == nil {
		c.failures = 0
		c.becomeWatching(c.checkAt)
		return
	}
	c.env.warnOfType(noteBadSnapshot, c.fetch.source.addr, err)
	// The next snapshot would probably fail too, so there is no hurry to fetch it.
	c.failures++
	c.becomeWatching(now.Add(c.env.cfg.Interval))
}

// isUseful says whether a snapshot is worth installing. The log has moved on during the download.
// A record that has left it cannot be added back, and what the snapshot was fetched for may
// have come another way.
//
// A restart undoes a clean-up that no checkpoint holds, so the snapshot may have in its log what
// the source once reported as cleaned up. It is needed all the same, since the source's pages
// are refused until those records are here.
func (c *catchUp) isUseful(source *peer, snapshot *decodedSnapshot) bool {
	log := &c.state.log
	theirs := &snapshot.log
	losesRecords := !theirs.holdsAll(log.baseStamp()) || !theirs.holdsAll(log.floor)
	lacksCleaned := !log.holdsAll(theirs.baseStamp()) || !log.holdsAll(theirs.floor)
	lacksOnceCleaned := !log.holdsAll(source.base) && !log.holdsAll(theirs.replicaStamp())
	return !losesRecords && (lacksCleaned || lacksOnceCleaned)
}

// holdsLateRecord reports whether the log has a record that a snapshot lacks, and can take no more.
func (c *catchUp) holdsLateRecord(theirs *updateLog) bool {
	for _, s := range c.state.log.streams {
		for seq := s.have(); seq > s.base && !theirs.holds(dot{s.origin, seq}); seq-- {
			rec := &s.entry(seq).record
			isBelowStable := rec.clock < theirs.stableClock && c.state.isFenced(rec)
			if isBelowStable || (theirs.open && theirs.isSealed(s.origin)) {
				return true
			}
		}
	}
	return false
}

// install replaces the replica's state by a snapshot, and adds back the records that the
// snapshot lacks. In between, it calls save to make the snapshot the checkpoint.
func (c *catchUp) install(now transport.Time, source *peer, snapshot *decodedSnapshot, save func()) {
	log := &c.state.log
	if !c.isUseful(source, snapshot) {
		return
	}
	if c.holdsLateRecord(&snapshot.log) {
		c.giveWay(source.addr, snapshot.log.stampFor(log.replicaStamp()), noteLateUpdate)
		return
	}
	previous := log.streams
	c.state.replace(snapshot)
	log.executed.loadedAt = now
	save()
	// What is added back becomes the journal.
	for _, old := range previous {
		s := log.openStream(old.origin)
		for s.have() < old.have() {
			log.add(now, s, old.entry(s.have()+1).record)
		}
	}
	c.state.run()
	c.state.changes.note(now)
	c.env.book.Add(transport.Note{Kind: noteCaughtUp, Peer: source.addr, Name: source.name, Number: c.fetch.download.size})
	c.env.notify(CaughtUp{From: source.addr})
}
