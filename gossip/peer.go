package gossip

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// maxBackoff is how many retry intervals may pass between pings to a silent peer.
const maxBackoff = 8

// peer is what a replica knows of another. None of it is stored.
type peer struct {
	index int
	addr  transport.Addr
	incarnation

	// ping is a random number for the peer to echo, which proves that a status is
	// younger than the number. It is sent until that happens.
	ping     uint64
	pinging  bool
	pingedAt transport.Time
	backoff  time.Duration
	// pong is the last ping that came in the peer's name.
	pong      uint64
	statusDue bool
	// pull asks the peer, along with the ping, for all that it has.
	pull bool
	// snapshot is the id of the one snapshot that may be held for the peer.
	snapshot uuid.UUID
}

// incarnation is what holds for one origin of a peer, and ends with it.
type incarnation struct {
	// origin is zero until the peer has echoed a ping.
	origin origin
	// have and base are the peer's replica timestamp and the part of it that it
	// has cleaned up, at least.
	have, base timestamp
	// report is the peer's replica timestamp from a status with this replica's
	// view, if agreed.
	report timestamp
	agreed bool
	// counted means that the census has the peer's report.
	counted bool
	window
}

func (r *replica) meetPeers() {
	for i, addr := range r.cfg.Replicas {
		if i != r.cfg.Index {
			p := &peer{index: i, addr: addr}
			r.peers = append(r.peers, p)
			r.ping(p)
		}
	}
	r.updateView()
}

// peerOf returns the peer that has or had origin o, or nil.
func (r *replica) peerOf(o origin) *peer {
	i := o.replica()
	if !o.valid() || i == r.cfg.Index || i >= len(r.cfg.Replicas) {
		return nil
	}
	if i > r.cfg.Index {
		i--
	}
	return r.peers[i]
}

// isCurrent reports whether o is in this replica's view.
func (r *replica) isCurrent(o origin) bool {
	p := r.peerOf(o)
	return o == r.self || (p != nil && p.origin == o)
}

func (r *replica) updateView() {
	r.view = uint64(r.self)
	for _, p := range r.peers {
		if p.origin == 0 {
			r.view = 0
			return
		}
		r.view += uint64(p.origin)
	}
}

// ping asks p for a status younger than this moment.
func (r *replica) ping(p *peer) {
	p.ping, p.pinging, p.pingedAt, p.backoff = r.cfg.Rand.Uint64()|1, true, 0, 0
}

// onPeerMessage lets through only what comes from a peer's current origin. Once
// a replica knows of a new incarnation, no late message from an earlier one can
// bring it a record: the census depends on that.
func (r *replica) onPeerMessage(now transport.Time, from transport.Addr, m *Message) {
	p := r.peerOf(m.from)
	if m.kind == kindStatus && (p == nil || m.cluster != r.cluster) {
		r.warn("a replica is misconfigured", fmt.Errorf("%s calls itself replica %d of a cluster that is not %q, of %d, with this one as replica %d",
			from, m.from.replica(), r.cfg.Cluster, len(r.cfg.Replicas), r.cfg.Index))
		p = nil
	}
	if p == nil || (m.from != p.origin && !r.recognise(now, p, m)) {
		r.dropped++
		return
	}
	p.backoff = min(p.backoff, r.cfg.RetryInterval)
	switch m.kind {
	case kindStatus:
		r.onStatus(now, p, m)
	case kindGossip:
		r.onGossip(now, p, m)
	case kindAck:
		r.learn(now, p, p.have.including(m.at))
	case kindMore:
		r.onSnapshotWanted(now, p, m)
	case kindSnapshot:
		r.onSnapshot(now, p, m)
	default:
		r.dropped++
	}
}

// recognise adopts the sender of m as p's current origin if it echoes the ping,
// and otherwise challenges it. The ping is drawn anew at each start and each
// adoption, when every earlier incarnation is dead, so the view never goes back.
func (r *replica) recognise(now transport.Time, p *peer, m *Message) bool {
	if m.kind != kindStatus || m.pong != p.ping {
		if !p.pinging {
			r.ping(p)
		}
		if m.kind == kindStatus && m.ping != 0 {
			p.pong, p.pingedAt = m.ping, 0
		}
		return false
	}
	p.incarnation, r.viewAt = incarnation{origin: m.from}, now
	r.ping(p)
	p.pinging = false
	r.updateView()
	r.census.active = false
	r.catchUp.abandon(p)
	for _, other := range r.peers {
		other.report, other.agreed = nil, false
		if r.view != 0 && !other.pinging {
			r.ping(other) // whose report, if it came before, counts no more
		}
	}
	r.announce(now)
	return true
}

func (r *replica) onStatus(now transport.Time, p *peer, m *Message) {
	r.learn(now, p, p.have.merge(m.stamp))
	p.base, r.window = p.base.merge(m.base), max(r.window, m.span)
	if m.ping != 0 {
		p.pong, p.statusDue = m.ping, true
	}
	if m.stamp.get(r.self) > r.log.stream(r.self).have() {
		r.warn("this store has gone back in time", errors.New("was it restored from a backup? Empty it, or the replicas will disagree"))
	}
	if m.pull {
		p.goal = r.log.replicaStamp()
	}
	agrees := r.view != 0 && m.view == r.view
	if agrees {
		p.report, p.agreed, r.untidy = p.report.merge(m.stamp), true, true
	}
	if p.pinging && m.pong == p.ping {
		p.counted = p.counted || agrees
		p.pinging, p.pull = r.census.active && !p.counted, false
		p.resume()
	}
	r.noticeLag(now, p)
}

// announce has the peers told of a change soon, together with those that follow.
func (r *replica) announce(now transport.Time) {
	r.deadline, r.untidy = transport.Due, true
	r.newsAt = min(r.newsAt, now.Add(r.cfg.RetryInterval))
}

func (r *replica) tendPeers(now transport.Time) transport.Time {
	round, news := now >= r.gossipAt, now >= r.newsAt
	if round {
		r.gossipAt = now.Add(r.cfg.Interval)
	}
	if news {
		r.newsAt = transport.Never
	}
	next := min(r.gossipAt, r.newsAt)
	for _, p := range r.peers {
		// A peer that is away gets each origin's push when it is back, and pulls the
		// rest. A standing goal would have every replica send it everything.
		if round && (r.cfg.Lazy || !p.stalled) {
			p.goal = r.log.replicaStamp()
		}
		if round || (p.flight.Len() > 0 && now >= p.overdueAt) {
			r.stall(p)
		}
		p.statusDue = p.statusDue || (news && p.origin != 0 && !p.stalled)
		next = min(next, r.sendStatus(now, p), r.sendPages(now, p))
	}
	return next
}

func (r *replica) sendStatus(now transport.Time, p *peer) transport.Time {
	ping := p.pinging && (p.pingedAt == 0 || now >= p.pingedAt.Add(p.backoff))
	if ping || p.statusDue {
		m := Message{
			kind: kindStatus, from: r.self, cluster: r.cluster, view: r.view, span: r.cfg.RetryWindow,
			stamp: r.log.replicaStamp(), base: r.log.baseStamp(), pong: p.pong,
		}
		if ping {
			m.ping, m.pull, p.pingedAt = p.ping, p.pull, now
			p.backoff = min(max(2*p.backoff, r.cfg.RetryInterval), maxBackoff*r.cfg.RetryInterval)
		}
		p.statusDue = false
		r.out.send(p.addr, &m)
	}
	if !p.pinging {
		return transport.Never
	}
	return p.pingedAt.Add(p.backoff)
}

// cleanUp drops the records that every replica holds.
//
// It trusts only reports made in this replica's own view, and does nothing while
// any replica lacks what another has cleaned up. Two values cannot be merged, so
// it must never come about that each of two replicas has cleaned up a record that
// the other lacks. It also leaves one that is fetching a snapshot a log to go on
// from.
func (r *replica) cleanUp() {
	if !r.untidy {
		return
	}
	r.untidy = false
	if slices.ContainsFunc(r.peers, func(p *peer) bool { return !p.agreed }) {
		return
	}
	everywhere, cleaned := r.log.replicaStamp(), r.log.baseStamp()
	for _, p := range r.peers {
		everywhere = combine(everywhere, p.report, func(a, b uint64) uint64 { return min(a, b) })
		cleaned = cleaned.merge(p.base)
	}
	if everywhere.covers(cleaned) {
		r.log.cleanUp(everywhere)
	}
}
