package gossip

import (
	"math"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// censusPhase says how far a census has got.
type censusPhase uint8

const (
	// censusIdle means that no census is under way.
	censusIdle censusPhase = iota
	// censusCounting means that some peer has yet to send a fresh status.
	censusCounting
	// censusGathering means that all peers have reported, and that the replica waits
	// until it holds every record that they reported.
	censusGathering
)

// census finds out which records exist anywhere.
//
// It collects from every peer a status that is younger than its beginning and
// made in this replica's view. Take a record from before that beginning which
// none of them covers. Each replica, when it reported, had shut out all earlier
// incarnations, so from then on it and its successors hear only from each other,
// and none of them has the record to give. It can never appear, not even from a
// message that is still on its way.
//
// That answers two questions: whether a record that something waits for was lost
// with a disk, and whether a second copy of an old request can still turn up.
//
// A seal needs both. The author of a lost record may be retrying it, at a replica
// that is empty and cut off and so cannot know to refuse. Only the retry window
// stops that, so what waits for the record is released by a census that begins
// once the window has closed. Every copy is then here, or lost for good.
type census struct {
	env     *replicaEnv
	state   *replicaState
	peers   *peerTable
	queries *waitingQueries

	// retryWindow is the longest retry window of any replica.
	retryWindow time.Duration
	// nextAt spaces out the censuses that only serve to forget ids.
	nextAt transport.Time

	phase censusPhase
	// suspects are the awaited records of origins outside the view. Each origin
	// existed before the census, and another has answered in its place since.
	suspects vectorClock
	// expired is the time by which an update must have been sent for no replica to
	// have accepted it after the census began.
	expired transport.Time
	// reported covers the reports of all peers, while gathering.
	reported vectorClock
}

func newCensus(env *replicaEnv, state *replicaState, peers *peerTable, queries *waitingQueries) census {
	return census{
		env: env, state: state, peers: peers, queries: queries,
		retryWindow: env.cfg.RetryWindow,
	}
}

// becomeIdle ends a census. A view change ends it without a result, because the
// argument above needs all reports to come from one view.
func (c *census) becomeIdle() {
	c.phase = censusIdle
}

// becomeCounting begins a census. Every ping is new, so no earlier status counts.
func (c *census) becomeCounting(now transport.Time, suspects vectorClock) {
	c.phase = censusCounting
	c.suspects = suspects
	c.expired = now.Add(-c.retention())
	c.nextAt = now.Add(c.retryWindow / 4)
	for _, p := range c.peers.all {
		p.counted = false
		p.ping.start()
	}
}

// becomeGathering fixes the records to wait for. The reports go on growing while
// updates flow, so a census that followed them might never end.
func (c *census) becomeGathering() {
	c.phase = censusGathering
	c.reported = nil
	for _, p := range c.peers.all {
		c.reported = c.reported.merge(p.report)
	}
}

// noteRetryWindow learns a peer's retry window, which may be longer than ours.
func (c *census) noteRetryWindow(window time.Duration) { c.retryWindow = max(c.retryWindow, window) }

// retention is how long after an id is first seen no replica accepts it any
// more. The margin allows for clocks whose rates differ by a tenth.
func (c *census) retention() time.Duration { return c.retryWindow + c.retryWindow/4 }

// count notes that p has echoed its ping in this replica's view.
func (c *census) count(p *peer) { p.counted = true }

// awaits reports whether a census is waiting for p's status.
func (c *census) awaits(p *peer) bool { return c.phase == censusCounting && !p.counted }

// tick begins a census if there is a question for one to answer.
func (c *census) tick(now transport.Time) transport.Time {
	if c.phase != censusIdle || !c.peers.hasView() || c.state.isLeaving() {
		return transport.Never
	}
	suspects := c.collectSuspects()
	dueAt := c.nextExpiry()
	if len(suspects) == 0 && now < dueAt {
		return dueAt
	}
	c.becomeCounting(now, suspects)
	return transport.Due // A replica without peers can conclude at once.
}

// nextExpiry returns when a census could first forget an id or seal an origin.
func (c *census) nextExpiry() transport.Time {
	log := &c.state.log
	at := max(log.executed.oldest().Add(c.retention()), c.nextAt)
	for _, s := range log.streams {
		if s.awaitsSeal() {
			at = min(at, s.endedBy.Add(c.retention()))
		}
	}
	return at
}

// collectSuspects returns the records that updates or queries wait for, and that may
// have been lost. It opens a stream for each origin that a query waits for.
func (c *census) collectSuspects() (suspects vectorClock) {
	log := &c.state.log
	for _, s := range log.streams {
		if len(s.waiting) > 0 && c.isInDoubt(s) {
			suspects = append(suspects, dot{s.origin, s.waiting[0].awaited()})
		}
	}
	for _, d := range c.queries.awaited {
		s := log.openStream(d.origin)
		if s.blocks(d.seq) && c.isInDoubt(s) {
			suspects = suspects.including(d)
		}
	}
	return suspects
}

// isInDoubt reports whether the origin of s has been replaced, while no census has
// found records of it missing.
func (c *census) isInDoubt(s *stream) bool { return s.endedBy == 0 && !c.peers.isCurrent(s.origin) }

// conclude acts on a census, once all peers have reported and every record that
// they reported is here.
func (c *census) conclude(now transport.Time) {
	if c.phase == censusCounting && !slices.ContainsFunc(c.peers.all, c.awaits) {
		c.becomeGathering()
	}
	if c.phase != censusGathering {
		return
	}
	log := &c.state.log
	have := log.replicaStamp()
	if !log.holdsAll(c.reported) {
		return
	}
	c.becomeIdle()
	// A census does not count a copy of a store, or a stranger. What those bring is refused
	// only if it is below the stable clock.
	limit := uint64(math.MaxUint64)
	if log.open {
		limit = log.stableClock
	}
	log.executed.forget(c.expired, limit, log.baseStamp().merge(log.floor))
	c.markLostRecords()
	c.sealExpiredOrigins(now, have)
	c.state.run()
}

// markLostRecords ends the origin of each suspect that no replica had, and has the
// queries that wait for it told.
func (c *census) markLostRecords() {
	for _, d := range c.suspects {
		if !c.state.log.holds(d) {
			s := c.state.log.openStream(d.origin)
			s.endedBy = c.peers.viewAt
			c.queries.wakeBy(transport.Due)
		}
	}
}

// sealExpiredOrigins seals each origin whose lost updates can be retried no more.
//
// As a record, a seal is durable and reaches every replica. Its prev covers any
// copy that another replica made of a lost record, so that copy runs before what
// the seal releases.
func (c *census) sealExpiredOrigins(now transport.Time, have vectorClock) {
	log := &c.state.log
	for _, s := range slices.Clone(log.streams) { // Accepting a record may add streams.
		if s.awaitsSeal() && s.endedBy <= c.expired {
			c.state.accept(now, record{clock: log.nextClock(), prev: have, seals: s.origin})
			c.env.book.Add(transport.Note{Kind: noteSealed, Name: s.origin.String()})
			c.env.notify(Sealed{Replica: s.origin.replica()})
		}
	}
}
