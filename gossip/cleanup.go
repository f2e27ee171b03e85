package gossip

import "github.com/stepnet/stepnet/transport"

// logCleaner drops from the log the records that every replica holds.
type logCleaner struct {
	log     *updateLog
	changes *changes
	peers   *peerTable

	// holdUntil, if set, is when a replica that has started from its store may clean up
	// alone. The store may be older than other members, which need time to find the replica.
	holdUntil transport.Time
}

// tick ends the hold.
func (c *logCleaner) tick(now transport.Time) transport.Time {
	if c.holdUntil == 0 {
		return transport.Never
	}
	if now < c.holdUntil {
		return c.holdUntil
	}
	c.holdUntil = 0
	c.changes.sinceCleanUp = true
	return transport.Never
}

// isHeld has a limit, because each start adds an origin, and a program that is run for a moment
// at a time never sees the hold end. No other member has found the replica in all those runs.
func (c *logCleaner) isHeld() bool {
	const maxHeldOrigins = 32
	return c.holdUntil != 0 && len(c.peers.all) == 0 && len(c.log.streams) < maxHeldOrigins
}

// onReport takes the replica timestamp and the marks of a status that p made in this replica's view.
func (c *logCleaner) onReport(p *peer, m *Message) {
	p.report = p.report.merge(c.log.unfolded(m.stamp))
	p.marks = p.marks.greatest(m.marks)
	p.hasReported = true
	c.changes.sinceCleanUp = true
}

// cleanUp trusts only reports made in this replica's own view, and does nothing
// while any replica lacks what another has cleaned up.
//
// Two values cannot be merged, so it must never come about that each of two replicas
// has cleaned up a record that the other lacks. The same rule leaves a replica that
// is fetching a snapshot a log to go on from.
func (c *logCleaner) cleanUp() (tried bool) {
	if !c.changes.sinceCleanUp {
		return false
	}
	c.changes.sinceCleanUp = false
	c.log.dropFoldedStreams()
	if !c.peers.allHaveReported() || c.isHeld() {
		return false
	}
	heldByAll := c.log.replicaStamp()
	cleanedByAny := c.log.baseStamp()
	for _, p := range c.peers.all {
		heldByAll = heldByAll.intersect(p.report)
		cleanedByAny = cleanedByAny.merge(p.base)
	}
	if heldByAll.covers(cleanedByAny) {
		c.log.cleanUp(heldByAll)
	}
	return true
}
