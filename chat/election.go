package chat

import "github.com/stepnet/stepnet/transport"

// framesPerFetch bounds the answer to one request of a victor for entries.
const framesPerFetch = 8

// election is the part of a node that takes part in a bully election: the live
// member with the highest nickname wins. It covers standing as a candidate and
// answering the claims of others. What a victor does is in [recovery].
//
// An election may have several victors, as in a partition. That is safe, because
// each starts a view with an id of its own, and their groups merge later.
type election struct {
	*env
	replica *replica

	// ticket is what a victor must echo to get this node's promise. One that can send
	// but not hear never does, so the others elect as if it were dead.
	ticket uint64
	// promisedTo is the nickname of the victor that has the promise.
	promisedTo string
	// stoppedBy is the highest nickname that has answered with ELECTION_STOP.
	stoppedBy string

	began transport.Time
	// until is when a candidate wins for lack of an answer, or when a node that is
	// outranked stands again.
	until transport.Time
	// repeatAt is when the node next sends its claim, since claims may be lost.
	repeatAt transport.Time
}

func newElection(e *env, r *replica) election {
	return election{
		env:      e,
		replica:  r,
		ticket:   e.randomID(),
		began:    e.now,
		until:    e.now.Add(e.cfg.Timeout / 3),
		repeatAt: e.now,
	}
}

func (e *election) timedOut() bool { return e.now >= e.until }

func (e *election) restartTimeout() { e.until = e.now.Add(e.cfg.Timeout / 2) }

func (e *election) scheduleRepeat() { e.repeatAt = e.now.Add(e.cfg.repeatInterval()) }

// won reports whether a candidate has won: nobody who outranks it has answered in
// time, or there is no such member to wait for.
func (e *election) won() bool {
	outranks := func(p *peer) bool { return p.awaited() && p.nickname > e.cfg.Nickname }
	return e.timedOut() || !e.replica.anyPeer(outranks)
}

// sendStart sends START_ELECTION to the lower members too, which brings them into
// the election before their own timeouts would.
func (e *election) sendStart() {
	for _, p := range e.replica.peers {
		if !p.left {
			e.sendStartTo(p)
		}
	}
}

// remindHigher repeats the claim of an outranked node to those that may yet win, and have
// not answered. If the node is behind a NAT, they cannot reach it until they have heard it.
func (e *election) remindHigher() {
	for _, p := range e.replica.peers {
		if p.awaited() && p.nickname > e.stoppedBy {
			e.sendStartTo(p)
		}
	}
}

func (e *election) sendStartTo(p *peer) {
	e.send(p.route, p.id, Message{kind: MessageStartElection, at: e.replica.log.end(), nickname: e.cfg.Nickname})
}

// noteClaimant records that the sender of a claim is alive, and where. The old leader
// may have known it by an address, such as a NAT's port for that leader, that is of no use from here.
func (e *election) noteClaimant(from transport.Addr, claim *Message) {
	if p := e.replica.byID[claim.from]; p != nil {
		p.suspect = false
		if p.route != from {
			e.repeatAt = e.now // This node's own claims have gone astray.
		}
		p.moveTo(from)
	}
}

// sendStop tells a claimant that this node outranks it, if the claimant is in its view.
// A stranger would wait in vain, since a victor calls only its members.
func (e *election) sendStop(to transport.Addr, claim *Message) {
	if e.replica.byID[claim.from] == nil {
		return
	}
	e.send(to, claim.from, Message{kind: MessageElectionStop, nickname: e.cfg.Nickname})
}

// sendTicket answers a victor that has not yet shown that it hears this node.
func (e *election) sendTicket(to transport.Addr, victory *Message) {
	e.send(to, victory.from, Message{kind: MessageElectionReport, at: e.replica.log.end(), ticket: e.ticket})
}

// sendPromise tells a victor where this node stands, and whether it holds entries
// that the victor lacks. Entries that were asked for go first, so that the report
// behind them can prompt the victor's next request.
func (e *election) sendPromise(to transport.Addr, victory *Message) {
	log := &e.replica.log
	index, found := log.find(victory.at)
	ahead := found && index < log.last()
	if ahead && victory.flags.has(flagFetch) {
		e.sendEntries(to, victory.from, index)
	}
	e.send(to, victory.from, Message{
		kind:   MessageElectionReport,
		at:     log.end(),
		ticket: e.ticket,
		flags:  flagPromised | flagAhead.when(ahead),
	})
}

// sendEntries sends a victor some of the entries after index.
func (e *election) sendEntries(addr transport.Addr, to memberID, index uint64) {
	for range framesPerFetch {
		if index == e.replica.log.last() || e.links.Full(addr) {
			return
		}
		frame, end := e.replica.log.frame(index)
		e.send(addr, to, frame)
		index = end
	}
}
