package rmp

import (
	"time"

	"github.com/stepnet/stepnet/transport"
)

const (
	// sackDelay is how long a lone segment's SACK waits for a reply to ride on.
	sackDelay = 2 * time.Millisecond
	// finalSacks is how often a closing node sends its last SACK, since it will not
	// be there to answer a probe.
	finalSacks = 4
	// exemptionTimeout is how long a silent sender may keep the others waiting for
	// memory.
	exemptionTimeout = 2 * time.Second
)

// session is what the receiving end knows from the handshake. While it is open, a
// receiver holds its data.
type session struct {
	state sessionState
	id    uint64
	hello helloKey
	// origin is the same in all the sessions that one incarnation opens to this node.
	origin uint64
	// rank is its place in the order of offers.
	rank uint64
	// offerEndsAt is when the offerTable forgets it. An open session goes on.
	offerEndsAt transport.Time
}

// sessionTable is the receiving half of a node, for the windowed dialect. It opens
// and ends sessions, shares memory among them, and schedules their SACKs.
type sessionTable struct {
	env   *env
	peers *peerTable
	pool  *receivePool
	links linkEnder

	offers offerTable
	// These two hold the open sessions.
	byID     map[uint64]*receiver
	byOrigin map[uint64]*receiver
	// movedTo holds those that have followed their sender, by the address that it last moved to.
	movedTo map[transport.Addr]*receiver
	// last caches the latest look-up by id, since segments come in runs.
	last *receiver
	// exempt may finish its message although the pool is full. It may be nil.
	exempt *receiver
}

// linkEnder is all that the receiving half may do to the sending half.
type linkEnder interface {
	becomeEnded(p *peer, cause error)
}

func newSessionTable(env *env, peers *peerTable, pool *receivePool, links linkEnder) sessionTable {
	return sessionTable{
		env:      env,
		peers:    peers,
		pool:     pool,
		links:    links,
		offers:   newOfferTable(env.cfg.MaxPeers),
		byID:     make(map[uint64]*receiver),
		byOrigin: make(map[uint64]*receiver),
		movedTo:  make(map[transport.Addr]*receiver),
	}
}

// lookup returns the receiver of an open session, or nil.
func (t *sessionTable) lookup(id uint64) *receiver {
	if t.last == nil || t.last.session.id != id {
		t.last = t.byID[id]
	}
	return t.last
}

// recordMove follows r's arrival at its present path.
func (t *sessionTable) recordMove(r *receiver) {
	t.forgetMove(r)
	r.movedTo = r.path
	t.movedTo[r.movedTo] = r
}

// forgetMove follows r's next move, or its end.
func (t *sessionTable) forgetMove(r *receiver) {
	if t.movedTo[r.movedTo] == r {
		delete(t.movedTo, r.movedTo)
	}
}

// addressHold is how long an address stays with a session that has fallen silent.
const addressHold = time.Second

// heldByLaterSession reports whether a session that is later than r's is sending from addr. A
// segment of r from there is then probably the last of a process that has restarted. If r
// followed it, two links would lead to the new process, and each would end the other's session.
// A sender that has really inherited the address repeats its segment, and is followed then.
func (t *sessionTable) heldByLaterSession(now transport.Time, addr transport.Addr, r *receiver) bool {
	holder := t.peers.lookup(addr)
	if holder == nil || holder.receiver == nil {
		return false
	}
	other := holder.receiver
	return other.path == addr && other.session.rank > r.session.rank && now < other.heardAt.Add(addressHold)
}

// onSegment takes in a segment or a probe, and schedules its SACK.
func (t *sessionTable) onSegment(now transport.Time, from transport.Addr, p *packet) verdict {
	r := t.lookup(p.session)
	if r == nil {
		var refusal verdict
		r, refusal = t.onFirstSegment(now, from, p.session)
		if r == nil {
			return refusal
		}
	}
	path := r.path
	if from != path && t.heldByLaterSession(now, from, r) {
		from = path
	}
	// The sender must hear at once of anything that looks like loss or its repair.
	inTurn := r.noteTransmission(now, from, p)
	if r.path != path {
		t.recordMove(r)
	}
	urgent := !inTurn || p.flags&flagUrgent != 0
	if len(p.payload) > 0 {
		seq := widen(p.seq, r.next)
		aroundGap := seq != r.next || !r.early.empty()
		ok := t.store(now, r, seq, p.payload)
		if !ok {
			r.sendSack(now) // what did arrive still counts
			t.becomeEnded(r)
			t.sendReset(from, p.session)
			if t.env.closed {
				return dropUnexpected
			}
			return dropMalformed
		}
		if len(r.partials) > 0 {
			r.dropPartials(r.has)
		}
		urgent = urgent || aroundGap || r.flags&flagBusy != 0
	}
	t.scheduleSack(now, r, urgent)
	if r.flags&flagBusy != 0 {
		return dropOverflow
	}
	return accepted
}

// store keeps a segment if it is new and there is room. It returns false if the
// session cannot go on.
func (t *sessionTable) store(now transport.Time, r *receiver, seq uint64, payload []byte) bool {
	if seq >= r.edge || r.has(seq) {
		return true
	}
	if t.env.closed {
		return false // to stall the sender instead would deadlock two closing nodes
	}
	if t.pool.full() {
		exempt := t.claimExemption(now, r, seq)
		if !exempt {
			r.flags |= flagBusy
			t.env.book.Add(transport.Note{Kind: noteMemoryFull, Peer: r.peer.addr, Number: uint64(t.pool.bytes)})
			return true
		}
	}
	if seq > r.next {
		r.early.put(t.pool, int(seq-r.next), payload)
		return true
	}
	ok := r.appendInOrder(payload)
	if t.exempt == r && r.inbox.unread() > 0 {
		t.exempt = nil // it has finished a message, and reading that will free memory
	}
	return ok
}

// claimExemption tries to let a segment in although the pool is full. If the
// application has something to read, reading will free some memory. If not, it is all
// in unfinished messages, and nothing would ever move. So one sender at a time may
// go over the limit, in order, until it has finished one message.
func (t *sessionTable) claimExemption(now transport.Time, r *receiver, seq uint64) bool {
	if seq != r.next || t.pool.hasMessage() {
		return false
	}
	if t.exempt != nil && now.Sub(t.exempt.heardAt) > exemptionTimeout {
		t.becomeEnded(t.exempt)
	}
	if t.exempt == nil {
		t.exempt = r
	}
	return t.exempt == r
}

// scheduleSack is the delayed acknowledgement. Only a lone segment waits, and only if
// its sender still has room to send.
func (t *sessionTable) scheduleSack(now transport.Time, r *receiver, urgent bool) {
	r.unacknowledged++
	if urgent || r.unacknowledged > 1 || r.next >= r.edge {
		t.sackNow(r)
		return
	}
	r.sackAt = min(r.sackAt, now.Add(sackDelay))
	t.peers.wakeBy(r.peer, r.sackAt)
}

// sackNow has the next Tick send a SACK, which then covers a whole batch of input.
func (t *sessionTable) sackNow(r *receiver) {
	r.sackAt = transport.Due
	t.peers.activate(r.peer)
}

// sendFinalSacks has the next Tick send several SACKs, unless the sender has been
// silent for so long that it cannot still be waiting for one.
func (t *sessionTable) sendFinalSacks(now transport.Time, r *receiver) {
	if now.Sub(r.heardAt) < t.env.cfg.Timeout {
		r.extraSacks = finalSacks - 1
		t.sackNow(r)
	}
}

// tick sends a SACK that is due, or ends an idle session, and returns when r is next due.
func (t *sessionTable) tick(now transport.Time, r *receiver) transport.Time {
	idleAt := r.heardAt.Add(receiverIdle)
	if now >= idleAt {
		t.becomeEnded(r)
		return transport.Never
	}
	if now >= r.sackAt {
		r.sendSack(now)
	}
	return min(idleAt, r.sackAt)
}
