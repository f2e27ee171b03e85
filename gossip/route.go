package gossip

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"

	"github.com/stepnet/stepnet/internal/pure/scope"
	"github.com/stepnet/stepnet/transport"
)

// route says where a peer is. Each of its addresses may be empty.
type route struct {
	// name is the peer's name in the roster.
	name string
	// addr is where messages go.
	addr transport.Addr
	// home comes from the fixed list or from looking the name up, and hint from another
	// replica. Both are tried while addr does not answer.
	home, hint transport.Addr
	// listedAt is the earliest time at which the peer is sent the listing again.
	listedAt transport.Time
}

// router finds peers that have moved. An address replaces the one in use only when the
// peer has proved it, by echoing a number that was sent nowhere else.
type router struct {
	env     *replicaEnv
	log     *updateLog
	store   *store
	tickets *ticketIssuer
	peers   *peerTable

	// seekAt is when the addresses in Join are next tried. A replica that starts from its
	// store without peers tries them until aloneUntil.
	seekAt, aloneUntil transport.Time
	isSeeking          bool
}

// cookie returns the number that proves addr at about this time. It needs no state, so
// strangers cannot fill a table.
func (r *router) cookie(now transport.Time, addr transport.Addr) uint64 {
	period := now / transport.Time(r.env.longestPingPause())
	cookie := r.tickets.ticketFor("route "+addr, period).cookie
	return binary.BigEndian.Uint64(cookie[:]) | 1
}

// isProved reports whether a status shows that its sender receives at from.
func (r *router) isProved(now transport.Time, from transport.Addr, m *Message) bool {
	return m.pong == r.cookie(now, from) || m.pong == r.cookie(now.Add(-r.env.longestPingPause()), from)
}

// probe asks whoever is at addr to prove it. A probe is a status without timestamps, so
// it is small. It echoes the status that caused it, if any, or two replicas that have both
// moved would probe each other for ever. The first release would take that for a report.
func (r *router) probe(now transport.Time, addr transport.Addr, cause *Message) {
	probe := r.newProbe(now, addr, cause)
	r.env.send(addr, &probe)
}

// introduce sends a probe with timestamps to a replica that is no peer. They show it whether
// the two can be merged, and how much of what this one holds is there.
func (r *router) introduce(now transport.Time, addr transport.Addr, cause *Message) {
	probe := r.newProbe(now, addr, cause)
	probe.stamp = r.log.replicaStamp()
	probe.base = r.log.cleanedStamp()
	if cause != nil {
		probe.stamp = r.log.stampFor(cause.base)
	}
	r.env.send(addr, &probe)
}

func (r *router) newProbe(now transport.Time, addr transport.Addr, cause *Message) Message {
	probe := r.env.newStatus(r.log)
	probe.probe = true
	probe.ping = r.cookie(now, addr)
	if cause != nil && cause.features.hasMembers() {
		probe.pong = cause.ping
	}
	return probe
}

// onStatus follows p to the address that its status came from, once that is proved.
func (r *router) onStatus(now transport.Time, p *peer, from transport.Addr, m *Message) {
	switch {
	case from == p.addr:
	case r.isProved(now, from, m):
		r.move(p, from)
	default:
		r.probe(now, from, m)
	}
}

func (r *router) move(p *peer, to transport.Addr) {
	moved := p.addr != ""
	p.addr = to
	// The nonce stays. With a new one, two copies that answer in turn would never be told apart.
	p.stall()
	p.ping.redirect()
	r.noteListChange()
	if moved {
		r.env.notePeer(notePeerMoved, p, nil)
	}
}

// noteListChange has the addresses stored, and makes clients fetch them again.
func (r *router) noteListChange() {
	r.store.identityChanged = true
	if !r.log.open {
		return // The clients of a fixed list keep to the replicas that they were given.
	}
	var sum uint64
	for _, m := range r.peers.locations() {
		sum += mix(uint64(m.id)+m.leaves+m.renames, uint64(crc32.ChecksumIEEE([]byte(m.addr))))
	}
	r.env.listDigest = max(sum, 1)
}

// offerListing tells p, which has lost a peer, where this replica finds the members.
func (r *router) offerListing(now transport.Time, p *peer) {
	if now < p.listedAt {
		return
	}
	p.listedAt = now.Add(r.env.cfg.RetryInterval)
	l := r.peers.listing()
	l.cluster = ""
	l.members = slices.DeleteFunc(l.members, func(m location) bool { return !m.reachable })
	data := l.encode()
	for len(l.members) > 1 && len(data) > max(r.env.sizes.page, r.env.sizes.update) {
		i := below(r.env.cfg.Rand, len(l.members)) // Another part fits the next time.
		l.members = slices.Delete(l.members, i, i+1)
		data = l.encode()
	}
	r.env.send(p.addr, &Message{kind: MessageMembers, from: r.env.self, data: data})
}

func (r *router) onMembers(from transport.Addr, m *Message) {
	l, err := decodeListing(m.data, from)
	if err != nil {
		r.env.drops.Malformed++
		return
	}
	r.takeHints(l.members)
}

// takeHints learns where another replica finds the members. That includes this replica,
// which cannot tell its own address from a wildcard.
func (r *router) takeHints(members []location) {
	for _, m := range members {
		p := r.peers.find(m.id)
		switch {
		case m.addr == "":
		case m.id == r.env.member && (r.env.addr == "" || (scope.Local(r.env.addr) && !scope.Local(m.addr))):
			r.env.addr = m.addr
		case p != nil && p.addr == "":
			r.move(p, m.addr)
		case p != nil:
			p.hint = m.addr
			if m.addr != p.addr {
				p.displacedAt = 0
			}
		}
	}
}

// tick tries the addresses in Join until every peer answers, since all that the store
// remembers may be out of date. A store without peers may be a copy, or older than they are.
func (r *router) tick(now transport.Time) transport.Time {
	isAlone := len(r.peers.all) == 0 && now < r.aloneUntil
	r.isSeeking = len(r.env.cfg.Join) > 0 && (isAlone || slices.ContainsFunc(r.peers.all, func(p *peer) bool { return !p.isReachable() }))
	if !r.isSeeking {
		return transport.Never
	}
	if now >= r.seekAt {
		r.seekAt = now.Add(r.env.longestPingPause())
		for _, addr := range r.env.cfg.Join {
			if isAlone {
				r.introduce(now, addr, nil)
				r.env.send(addr, &Message{kind: MessageHello, id: newID(r.env.cfg.Rand)}) // Another cluster ignores a probe.
			} else if !r.peers.isInUse(addr) {
				r.probe(now, addr, nil)
			}
		}
	}
	return r.seekAt
}

// onWelcome warns if Join names another cluster than that of the store.
func (r *router) onWelcome(from transport.Addr, m *Message) {
	switch {
	case !slices.Contains(r.env.cfg.Join, from):
		r.env.drops.Unexpected++
	case m.cluster != r.env.cluster:
		r.aloneUntil = 0
		r.env.warn(noteMisconfigured, from, errNotJoined)
	}
}

var errNotJoined = errors.New("the store is of another cluster than the replica in Join, and only an empty store can join")

func (t *peerTable) isInUse(addr transport.Addr) bool {
	return slices.ContainsFunc(t.all, func(p *peer) bool { return p.addr == addr })
}

// isMissingOne reports whether some peer is not where this replica looks for it.
func (t *peerTable) isMissingOne() bool {
	return slices.ContainsFunc(t.all, func(p *peer) bool { return p.silent || p.addr == "" })
}

// Lookups returns the names of the members that do not answer, and then those in Join. The caller
// should look them up every second or so, and give the results to [Replica.Locate].
func (r *replica) Lookups() (names []string) {
	for _, p := range r.peers.all {
		if p.name != "" && (p.silent || p.addr == "") {
			names = append(names, p.name)
		}
	}
	return append(names, r.joinLookups()...)
}

// Locate says where a name leads at present. The replica goes on trying the old address too.
func (r *replica) Locate(name string, addr transport.Addr) {
	r.locateJoin(name, addr)
	for _, p := range r.peers.all {
		if p.name != name || p.home == addr {
			continue
		}
		p.home = addr
		p.ping.hurry()
		if p.addr == "" {
			r.router.move(p, addr)
		}
		r.wakeBy(transport.Due)
	}
}
