package gossip

import (
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// The cluster's time is the physical part of an Order, in microseconds since 1970.
//
// It runs on monotonic clocks, and only ever jumps forward: to a peer's time, or to the
// median of the members' wall clocks. One wrong wall clock does not move the median. If the
// time gets ahead all the same, it runs on from there, so later updates still win. Clients
// take it from the replicas, and their own wall clocks have no part in it.

const (
	// maxLead is how far the clocks of records may be ahead of the time before it follows them.
	// Following at once would add a microsecond to the time for every update of a batch.
	maxLead = time.Second
	// maxSkew is the difference of two wall clocks that an operator is told of.
	maxSkew = time.Minute
)

// reading is what a clock showed at some moment. The zero reading is none.
type reading struct {
	micros uint64
	at     transport.Time
}

func (r reading) isSet() bool { return r.micros != 0 }

// runTo returns what the clock shows now, if it has run on.
func (r reading) runTo(now transport.Time) uint64 {
	if !r.isSet() {
		return 0
	}
	return min(r.micros+micros(now.Sub(r.at)), maxCounter)
}

// raise sets the clock, unless that would put it back.
func (r *reading) raise(now transport.Time, to uint64) {
	if to > r.runTo(now) {
		*r = reading{to, now}
	}
}

func micros(d time.Duration) uint64 { return uint64(max(d.Microseconds(), 0)) }

// wallOf is never zero, so that it makes a reading.
func wallOf(now transport.Now) uint64 { return max(micros(time.Duration(now.UnixNano)), 1) }

// clusterClock is a replica's idea of the cluster's time.
type clusterClock struct {
	env   *replicaEnv
	log   *updateLog
	peers *peerTable

	// agreed is the time that peers may follow. wall is this replica's own wall clock.
	agreed, wall reading
	// isInformed means that another replica has told the time.
	isInformed bool
}

// observe comes first in each call of the replica.
func (c *clusterClock) observe(now transport.Now) {
	if !c.wall.isSet() {
		c.agreed.raise(now.Mono, c.log.clock)
	}
	c.wall = reading{wallOf(now), now.Mono}
	c.agreed.raise(now.Mono, c.log.clock-min(c.log.clock, micros(maxLead)))
	if len(c.peers.all) == 0 && c.env.cluster != 0 {
		c.agreed.raise(now.Mono, c.wall.micros)
	}
}

// time returns the time for updates. A replica that has heard nobody has only its own wall
// clock, which is better than losing to all that was written before it started.
func (c *clusterClock) time() uint64 {
	agreed := c.agreed.runTo(c.wall.at)
	if c.isInformed {
		return agreed
	}
	return max(agreed, c.wall.micros)
}

// inform takes the time from another replica.
func (c *clusterClock) inform(now transport.Time, theirs uint64) {
	c.isInformed = c.isInformed || theirs != 0
	c.agreed.raise(now, theirs)
}

// describe puts the clocks in a status.
func (c *clusterClock) describe(status *Message) {
	status.time = max(c.agreed.runTo(c.wall.at), 1)
	status.skew = int64(c.wall.micros) - int64(status.time)
	// A joiner's clock is of no record, and the fences of the others must pass it too.
	if c.log.clock >= status.time || c.log.open {
		status.clock = c.log.clock
	}
}

// onStatus takes the lower median, since a time that is too low can be mended later.
func (c *clusterClock) onStatus(now transport.Time, p *peer, m *Message) {
	if m.time == 0 {
		return // The peer is of the first release.
	}
	c.log.clock = max(c.log.clock, m.clock)
	c.inform(now, m.time)
	theirs := uint64(min(max(int64(m.time)+m.skew, 1), maxCounter))
	p.wall = reading{theirs, now}
	walls := append(make([]uint64, 0, 16), c.wall.micros)
	for _, other := range c.peers.all {
		if other.wall.isSet() {
			walls = append(walls, other.wall.runTo(now))
		}
	}
	slices.Sort(walls)
	c.agreed.raise(now, walls[(len(walls)-1)/2])

	skew := max(theirs, c.wall.micros) - min(theirs, c.wall.micros)
	isSkewed := skew > micros(maxSkew)
	if isSkewed && !p.isSkewed {
		c.env.book.Add(transport.Note{Kind: noteClockSkew, Peer: p.addr, Name: p.name, Number: skew / micros(time.Second)})
	}
	p.isSkewed = isSkewed
}

// clientClock is a client's idea of the cluster's time. It has none until an upgraded replica tells it.
type clientClock struct {
	reading
	// wall is the client's wall clock as of the last WELCOME, and until is when that ticket expires.
	wall  reading
	until transport.Time
}

// onWelcome may put the time back, or a client with a fast clock would get ever further ahead.
func (c *clientClock) onWelcome(now transport.Now, m *Message) {
	c.until = 0
	if m.time != 0 {
		*c = clientClock{reading{m.time, now.Mono}, reading{wallOf(now), now.Mono}, now.Mono.Add(max(m.span, time.Millisecond))}
	}
}

// follow keeps up with a jump of the cluster's time.
func (c *clientClock) follow(now transport.Time, reply *Message) {
	if reply.kind != MessageWelcome { // One that was not expected may be of another cluster.
		c.raise(now, reply.time)
	}
}

// isStale reports whether the time must be asked for again before it is used. A jump of the
// wall clock may mean that the computer was suspended, and that its monotonic clock stood still.
func (c *clientClock) isStale(now transport.Now) bool {
	return c.until != 0 && (now.Mono > c.until || wallOf(now) > c.wall.runTo(now.Mono)+micros(maxLead))
}
