package chat

import (
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// role is what a node is doing in its group. Only the methods in this file change
// it. docs/internals/chat.md draws the transitions.
type role uint8

const (
	// joining has no view yet, and asks its contact or its listed peers to let it in.
	joining role = iota
	// following takes entries from a leader, and sends it what is said here.
	following
	// candidate has lost its leader and sends START_ELECTION, to find out whether a
	// member with a higher nickname is alive.
	candidate
	// outranked has had ELECTION_STOP from such a member, and waits for a victor.
	outranked
	// promised has told a victor its position, and takes entries from nobody else.
	promised
	// victor has won the election, and collects the entries that the survivors hold.
	victor
	// leading orders the group's messages and decides its views.
	leading
	// stopped has left or was refused. No transition leads out of it.
	stopped
)

// inElection reports whether a node in this role could still win an election.
func (r role) inElection() bool { return r == candidate || r == outranked || r == victor }

// becomeJoiner is the start of a node that has a contact or a list of peers.
func (n *Node) becomeJoiner(seeking bool) {
	n.role = joining
	n.joiner = joiner{env: &n.env, listed: &n.replica.listed, seeking: seeking}
}

// becomeFounder starts a group of this node alone.
func (n *Node) becomeFounder() {
	founder := member{id: n.id, nickname: n.cfg.Nickname, addr: n.cfg.Advertise}
	if founder.addr != "" {
		founder.traits = traitAdvertised
	}
	n.becomeLeader(&roster{id: n.randomID(), leader: n.id, members: []member{founder}, clock: 1})
}

// becomeFollowerOf enters a group from outside its history, through the view in
// update. The node is a newcomer, or its group is merging into another. If it led
// that group, its leadership ends here.
func (n *Node) becomeFollowerOf(leaderAddr transport.Addr, update *Message) {
	n.role = following
	n.leader = leader{}
	n.follower.follow(update.from, leaderAddr, update.roster.extended())
	n.replica.enter(update)
	n.replica.clearSuspicions()
	n.follower.ackSoon()
}

// becomeFollower goes on with the source that the node already has, which has
// just spoken as a leader. Either the victor that has its promise has started a
// view, or the leader that it suspected is alive. Both end the election here.
// For a node that is following already, nothing changes.
func (n *Node) becomeFollower() {
	n.role = following
}

// becomeCandidate starts an election. Its ticket is new, so a late claim from an
// earlier election cannot win a promise in this one. The node keeps its source,
// and goes back to it if it speaks again.
func (n *Node) becomeCandidate(cause error) {
	n.counts.elections++
	n.note(noteElectionStarted, n.replica.byID[n.follower.source.id], 0, cause)
	n.role = candidate
	n.election = newElection(&n.env, &n.replica)
	n.wakeBy(transport.Due)
}

// becomeOutranked leaves the election to a member with a higher nickname. That
// member may die too, so the node stands again unless a victor turns up in time.
func (n *Node) becomeOutranked(by string) {
	n.role = outranked
	n.election.stoppedBy = max(n.election.stoppedBy, by)
	n.election.restartTimeout()
}

// becomePromised makes the sender of victory the node's source. The old leader's
// entries are refused from here on, so the position that the node reports stays
// true while the victor plans its view.
func (n *Node) becomePromised(victorAddr transport.Addr, victory *Message) {
	n.role = promised
	n.election.promisedTo = victory.nickname
	n.follower.follow(victory.from, victorAddr, victory.flags.has(flagExtended))
}

// becomeVictor claims the election. The node cannot lead yet, because the old
// leader may have sent its last entries to other members only.
func (n *Node) becomeVictor() {
	n.role = victor
	n.recovery = recovery{env: &n.env, replica: &n.replica}
	n.recovery.start(n.election.began)
	n.election.repeatAt = n.now // ELECTION_VICTORY leaves in this Tick.
}

// becomeLeader starts a leadership with its first view: that of a founder alone,
// or that of a victor and the members that promised to follow it.
func (n *Node) becomeLeader(first *roster) {
	n.role = leading
	n.follower.source = source{}
	n.replica.teller = teller{}
	n.replica.install(first, false)
	n.replica.clearSuspicions()
	n.leader = newLeader(&n.env, &n.replica)
	n.leader.start()
}

// becomeStopped ends the node with its last event. The cause is nil if the node
// left because it was told to.
func (n *Node) becomeStopped(cause error) {
	n.role = stopped
	n.err = errLeft
	var event Stopped
	if cause != nil {
		n.err = fmt.Errorf("chat: %w", cause)
		event.Err = n.err
		n.book.Add(transport.Note{Kind: noteStopped, Cause: cause})
	}
	n.replica.sharing.stop()
	n.replica.inbox.push(delivery{event: event})
}
