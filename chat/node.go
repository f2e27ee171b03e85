package chat

import (
	"errors"
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// Node is one member of a group, as a [transport.Machine].
type Node struct {
	env
	replica replica

	// role says which of the parts below are at work. The parts never change it:
	// the Node asks them what has happened, and makes the transitions in role.go.
	role     role
	joiner   joiner
	follower follower
	election election
	recovery recovery
	leader   leader

	err   error // why the node stopped
	drops transport.Drops
}

// New returns a member that founds a group, or joins that of cfg.Contact. Its
// first event is a [View] or, if the join fails, a [Stopped].
func New(cfg Config) (*Node, error) {
	n, err := newNode(cfg)
	switch {
	case err != nil:
		return nil, err
	case cfg.Contact == "":
		n.becomeFounder()
	default:
		n.becomeJoiner(false)
	}
	return n, nil
}

// NewWithPeers returns a member that joins whichever group it finds among peers, and
// otherwise founds one within about Config.Timeout. Groups among the peers merge. All
// members can have the same list, since it may include the node itself and peers that
// are down. Leave cfg.Contact out.
func NewWithPeers(cfg Config, peers []transport.Addr) (*Node, error) {
	if cfg.Contact != "" {
		return nil, errors.New("chat: give a Contact or a list of peers, not both")
	}
	n, err := newNode(cfg)
	if err != nil {
		return nil, err
	}
	n.becomeJoiner(true)
	if err := n.SetPeers(transport.Now{}, peers); err != nil {
		return nil, err
	}
	return n, nil
}

// newNode returns a node that has yet to be given its first role.
func newNode(cfg Config) (*Node, error) {
	cfg = cfg.withDefaults()
	if err := cfg.check(); err != nil {
		return nil, fmt.Errorf("chat: %w", err)
	}
	n := &Node{env: env{cfg: cfg, maxPayload: cfg.payloadBytes(), deadline: transport.Due}}
	n.id = memberID(n.randomID())
	n.replica = replica{env: &n.env, pause: pauseDetector{env: &n.env}, listed: peerList{env: &n.env, lookAt: transport.Never}}
	n.replica.inbox.stateSlack = cfg.StateBacklogBytes
	n.replica.sharing = sharing{
		env: &n.env, members: &n.replica.membership, log: &n.replica.log, inbox: &n.replica.inbox, reading: &n.replica.reading,
	}
	n.follower = follower{env: &n.env, replica: &n.replica}
	return n, nil
}

// SetPeers replaces the list of peers, as when a name has begun to resolve. The member's
// group merges with any other that it finds there. See [NewWithPeers].
func (n *Node) SetPeers(_ transport.Now, peers []transport.Addr) error {
	if err := n.replica.listed.set(peers); err != nil {
		return fmt.Errorf("chat: %w", err)
	}
	n.wakeBy(transport.Due)
	return nil
}

// GiveState answers a [StateRequest]. The node keeps data for as long as others may fetch
// it, so the caller must not change it.
func (n *Node) GiveState(_ transport.Now, request StateRequest, data []byte) {
	n.replica.sharing.give(request.id, data)
	n.follower.ackSoon() // The leader learns of an offer from the ACK.
}

// Say queues a copy of data for the group. It comes back as a [Said], like
// everyone else's. During a join or an election it waits in the queue; when that
// is full, Say returns [transport.ErrFull].
func (n *Node) Say(_ transport.Now, data []byte) error {
	switch {
	case n.replica.leaving:
		return errLeft
	case n.role == stopped:
		return n.err
	case len(data) > n.cfg.MaxMessageBytes:
		return fmt.Errorf("chat: the message is %w: %d bytes, limit %d", transport.ErrTooLarge, len(data), n.cfg.MaxMessageBytes)
	case !n.replica.outbox.hasRoom(len(data), n.cfg.QueueBytes):
		return transport.ErrFull
	}
	n.replica.outbox.add(data, n.cfg.batchBytes())
	n.wakeBy(transport.Due)
	return nil
}

// Leave ends the membership, with a [Stopped], once all that was said here has
// reached every member that is still in its view. It tells the others, which
// spares them a timeout; a member may also just exit.
//
// It also waits while others fetch this member's state, and for the answer to a
// [StateRequest] that was the last event read. To give none, call NextEvent again.
// Config.SnapshotTimeout bounds that wait.
func (n *Node) Leave(transport.Now) {
	n.replica.leaving = true
	// A member that is leaving never counts as busy, which the leader must learn.
	n.follower.ackSoon()
}

// NextEvent removes and returns the oldest event. A member must read its events:
// the group goes at the pace of one that falls behind, and goes on without one that
// reads nothing for Config.Patience.
func (n *Node) NextEvent() (Event, bool) {
	if n.replica.inbox.withinBatch() {
		return n.replica.inbox.nextOfBatch(), true // The backlog counts whole batches.
	}
	wasBusy := n.replica.busy()
	event, ok := n.replica.inbox.next()
	if wasBusy && !n.replica.busy() {
		// The group may be waiting for this member, so it does not wait for a heartbeat.
		n.follower.ackSoon()
		n.replica.reading.caughtUp = true
	}
	return event, ok
}

// Status returns a copy of the present view.
func (n *Node) Status() (status Status) {
	status = n.replica.status()
	status.AwaitingState = n.replica.sharing.wait != nil
	return status
}

// Err returns nil until the node stops. Then it returns the error of [Stopped]
// or, after [Node.Leave], one that matches transport.ErrClosed.
func (n *Node) Err() error { return n.err }

// Dropped implements [transport.DropCounter].
func (n *Node) Dropped() uint64 { return n.drops.Total() }

// Attach implements [transport.Attacher]. Links need not be reliable, but chat
// has no congestion control and does not split messages: rmp or TCP does both.
func (n *Node) Attach(info transport.LinkInfo) error {
	if err := info.Require(transport.LinkInfo{MaxPayload: n.cfg.payloadBytes()}); err != nil {
		return fmt.Errorf("chat: %w", err)
	}
	n.maxPayload = info.MaxPayload
	return nil
}

// LinkChanged implements [transport.LinkWatcher]. Only a link's fullness
// matters. Its end is no evidence that the peer is dead, and what was lost with
// it shows at the next heartbeat.
func (n *Node) LinkChanged(_ transport.Now, notice transport.LinkNotice) {
	wasFull := n.links.Full(notice.Peer)
	n.links.Update(notice)
	if wasFull && !n.links.Full(notice.Peer) {
		n.wakeBy(transport.Due)
	}
}

// Step implements [transport.Machine].
func (n *Node) Step(in transport.Inbound[Message]) []transport.Outbound[Message] {
	n.begin(in.Now)
	if n.meantForAnother(&in.Msg) {
		n.drops.Foreign++
		return n.out
	}
	inPlace := n.dispatch(in.From, &in.Msg)
	if !inPlace {
		n.drops.Unexpected++
	}
	return n.out
}

// Tick implements [transport.Machine].
func (n *Node) Tick(now transport.Now) []transport.Outbound[Message] {
	n.begin(now)
	n.deadline = transport.Never
	next := n.tickRole()
	n.wakeBy(next)
	if n.role != stopped {
		n.tickReplica()
	}
	return n.out
}

// tickReplica does the work that is the same in every role, and stops the node if it is
// time. Whatever the cause, the others are spared a timeout.
func (n *Node) tickReplica() {
	r := &n.replica
	if n.cfg.ShareState {
		n.wakeBy(r.sharing.tick())
	}
	n.wakeBy(r.tickReading())
	cause := r.sharing.failure
	if r.tooSlow() {
		cause = fmt.Errorf("%w: %d bytes were unread after %v", ErrTooSlow, r.inbox.bytes, n.cfg.DropSlowAfter)
		r.inbox.discardAll() // It would otherwise learn of this only after the whole backlog.
	}
	if cause != nil || r.readyToLeave() {
		var leader *peer
		if n.hasLeader() {
			leader = r.byID[r.view.leader]
		}
		r.announceLeave(leader)
		n.becomeStopped(cause)
	}
}

// Deadline implements [transport.Machine].
func (n *Node) Deadline() transport.Time {
	if n.role == stopped {
		return transport.Never
	}
	return min(n.deadline, n.silenceDeadline())
}

// begin starts a Step or a Tick.
func (n *Node) begin(now transport.Now) {
	clear(n.out) // so that it keeps no old entries alive
	n.out = n.out[:0]
	sinceLastCall := now.Mono.Sub(n.now)
	n.now = now.Mono
	n.replica.noteReads()

	pause := &n.replica.pause
	pause.expire()
	if pause.indicatedBy(sinceLastCall) && !n.replica.alone() && n.role != stopped {
		n.book.Add(transport.Note{Kind: notePaused, Number: uint64(sinceLastCall.Milliseconds())})
		n.resumeAfterPause()
	}
}

// resumeAfterPause starts every timeout again. The silence was this node's own,
// so it is no reason to suspect others.
func (n *Node) resumeAfterPause() {
	n.replica.pause.resume()
	n.replica.reading.restartSpell() // The application had no chance to read.
	switch n.role {
	case following, promised:
		n.follower.restartTimeout()
	case candidate, outranked:
		n.follower.restartTimeout() // It may yet go back to its leader.
		n.election.restartTimeout()
	case victor:
		n.follower.restartTimeout()
		n.recovery.restartTimeout()
	case leading:
		n.leader.detector.restartTimeouts()
	case joining, stopped:
	}
}

// tickRole does what is due in the present role. It returns when that role is
// next due, apart from the timeouts in silenceDeadline.
func (n *Node) tickRole() transport.Time {
	switch n.role {
	case joining:
		return n.tickJoiner()
	case following, promised:
		n.tickFollower()
	case candidate, outranked, victor:
		n.tickElection()
	case leading:
		return n.leader.tick()
	case stopped:
	}
	return transport.Never
}

func (n *Node) tickJoiner() transport.Time {
	if err := n.joiner.failure(); err != nil {
		n.becomeStopped(err)
		return transport.Never
	}
	if n.joiner.foundNoGroup() {
		n.becomeFounder()
		return n.leader.tick()
	}
	return n.joiner.tick()
}

// tickFollower gives up on a source that is silent. A member that has only
// promised sends nothing but PING until the victor speaks as its leader.
func (n *Node) tickFollower() {
	switch {
	case n.now >= n.follower.deadline():
		n.follower.suspectSource()
		n.becomeCandidate(errLeaderSilent)
	case n.role == following:
		n.follower.flush()
		n.follower.pingIfDue()
		if n.replica.listed.due() {
			n.follower.introduceListed() // Heartbeats give it Ticks often enough.
		}
	default:
		n.follower.pingIfDue()
	}
}

// tickElection may pass through several roles at once: a member with nobody left
// to wait for goes from candidate to leader in one Tick.
func (n *Node) tickElection() {
	if n.role == outranked && n.election.timedOut() {
		n.becomeCandidate(errNoVictor)
	}
	if n.role == candidate && n.election.won() {
		n.becomeVictor()
	}
	if n.role == victor && n.recovery.finished() {
		n.becomeLeader(n.recovery.firstView())
		return
	}
	if n.now < n.election.repeatAt {
		return
	}
	n.election.scheduleRepeat()
	if n.role == candidate {
		n.election.sendStart()
	}
	if n.role == outranked {
		n.election.remindHigher()
	}
	if n.role == victor {
		n.recovery.sendVictoryToAll()
	}
}

// silenceDeadline returns the earliest of the timeouts that measure a silence.
// A message can put these off without causing a Tick. They are therefore worked
// out when asked for: kept in n.deadline, which input only brings forward, they
// would wake the node for nothing.
func (n *Node) silenceDeadline() transport.Time {
	deadline := n.replica.pause.deadline(n.replica.alone())
	switch n.role {
	case following, promised:
		return min(deadline, n.follower.deadline(), n.follower.pingAt())
	case candidate, outranked:
		return min(deadline, n.election.repeatAt, n.election.until)
	case victor:
		return min(deadline, n.election.repeatAt, n.recovery.until)
	default:
		return deadline
	}
}
