package chat

import (
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// dispatch decides what a message means in the present role, makes the transition
// that it calls for, and hands it to the part that deals with it. Like each of the
// handlers, it reports whether the message was in place. One that was not is
// counted as dropped.
func (n *Node) dispatch(from transport.Addr, m *Message) bool {
	switch {
	case n.role == stopped:
		return false
	case m.from == n.id:
		return n.onOwnMessage(m)
	}
	switch m.kind {
	case MessageAddMe:
		return n.onAddMe(from, m)
	case MessageLeaderID, MessageJoinChallenge, MessageJoinFailure, MessageJoinNicknameFailure:
		return n.onAnswer(from, m)
	case MessageParticipantUpdate, MessageOrder:
		return n.onEntries(from, m)
	case MessageHeartbeat:
		return n.onHeartbeat(from, m)
	case MessageSay, MessageAck, MessageResend, MessagePing:
		return n.onStreamMessage(from, m)
	case MessageIntroduce:
		return n.role == leading && n.leader.onIntroduce(from, m)
	case MessageFetchState:
		return n.replica.sharing.onFetch(from, m)
	case MessageState:
		return n.replica.sharing.onPiece(m) || (n.role == leading && n.leader.reconciler.onPiece(m))
	case MessageStartElection, MessageElectionVictory:
		return n.onClaim(from, m)
	case MessageElectionStop:
		return n.onElectionStop(m)
	case MessageElectionReport:
		return n.onElectionReport(m)
	case MessageLeave:
		return n.onLeave(m)
	case MessageResign:
		return n.onResign(m)
	default:
		return false
	}
}

// meantForAnother reports whether m is for an earlier incarnation at this address, or for a
// lost member whose address this node has taken, with a chat of its own.
func (n *Node) meantForAnother(m *Message) bool {
	if m.kind != MessageAddMe {
		return m.to != n.id
	}
	return m.fromGroup() && m.seeks != n.cfg.Nickname && !m.flags.has(flagAnyone) && m.from != n.id
}

// onOwnMessage learns which of the listed peers is this node itself.
func (n *Node) onOwnMessage(m *Message) bool {
	if m.kind != MessageAddMe {
		return false
	}
	n.replica.listed.noteOwn(m.addr)
	n.wakeBy(transport.Due)
	return true
}

// hasLeader reports whether the node follows the leader of its own view, rather
// than a victor whose view it has yet to reach.
func (n *Node) hasLeader() bool { return n.role == following && n.follower.sourceLeadsView() }

// onAddMe handles a node that wants to join, or the leader of another group that
// looks for a member it lost.
func (n *Node) onAddMe(from transport.Addr, m *Message) bool {
	isMember := n.replica.byID[m.from] != nil
	switch {
	case len(from) > maxAddrBytes:
		return false
	case n.role == joining:
		n.joiner.onAddMe(from, m)
	case isMember && (m.fromGroup() || n.role == leading):
		// The sender is being sent its view already, or else will soon be evicted.
	case n.role == leading:
		return n.leader.onAddMe(from, m)
	case n.hasLeader():
		n.follower.redirect(from, m)
	default:
		n.answer(from, m, Message{kind: MessageJoinFailure})
	}
	return true
}

// onAnswer handles a reply to the node's own ADD_ME. A reply names the view that
// applied, so a late one cannot be taken for the answer to another request.
func (n *Node) onAnswer(from transport.Addr, m *Message) bool {
	switch {
	case m.at.view != n.replica.log.end().view:
		return false
	case m.kind == MessageJoinNicknameFailure:
		n.becomeStopped(fmt.Errorf("%w: the group has another %q", ErrNicknameTaken, n.cfg.Nickname))
	case n.role == joining:
		n.joiner.onAnswer(from, m)
	case n.role == leading:
		n.leader.onAnswer(from, m)
	default:
		return false
	}
	return true
}

// onEntries handles ORDER and PARTICIPANT_UPDATE, which carry entries of a log.
func (n *Node) onEntries(from transport.Addr, m *Message) bool {
	switch {
	case n.role == victor && n.recovery.hasPromiseOf(m.from):
		n.recovery.onFetched(m)
	case m.kind == MessageParticipantUpdate && n.replica.admittedBy(m.roster):
		n.becomeFollowerOf(from, m)
	case n.mayFollow(m):
		n.becomeFollower()
		n.follower.onEntries(from, m)
	default:
		return false
	}
	return true
}

func (n *Node) onHeartbeat(from transport.Addr, m *Message) bool {
	if n.mayFollow(m) {
		n.becomeFollower()
		n.follower.onHeartbeat(from, m)
	} else {
		// The sender counts this node as a member, so the view that admits it may have
		// been lost on the way.
		n.follower.requestResend(from, m)
	}
	return true
}

// mayFollow reports whether m is from a source that the node can follow.
func (n *Node) mayFollow(m *Message) bool {
	switch {
	case n.role == joining, n.role == leading:
		return false
	case n.role == victor && n.recovery.backed:
		return false // Others count on this node to finish the election.
	default:
		return n.follower.isFromUsableSource(m)
	}
}

// onStreamMessage handles SAY, ACK, RESEND and PING. They belong to the two streams
// between a leader and a member: batches to the leader, and the log from it.
func (n *Node) onStreamMessage(from transport.Addr, m *Message) bool {
	switch {
	case n.role == leading:
		return n.leader.onStreamMessage(from, m)
	case n.role == victor && m.kind == MessagePing:
		return n.recovery.onPing(from, m)
	case m.kind == MessageResend && n.hasLeader() && m.from == n.follower.source.id:
		n.follower.onResend(m)
		return true
	default:
		return false
	}
}

// onClaim handles START_ELECTION and ELECTION_VICTORY. This is the bully
// algorithm: the node stops a claimant that it outranks, and otherwise gives way.
func (n *Node) onClaim(from transport.Addr, m *Message) bool {
	if !n.heedsClaim(from, m) {
		return false
	}
	if n.role == following {
		n.follower.suspectSource()
		n.becomeCandidate(errLeaderSilent)
	}
	n.election.noteClaimant(from, m)
	switch {
	case m.nickname < n.cfg.Nickname:
		n.election.sendStop(from, m)
	case m.kind == MessageStartElection:
		// The claimant outranks this node, and will send ELECTION_VICTORY if it wins.
	case n.role == promised && m.nickname < n.election.promisedTo && n.follower.heardRecently():
		// A promise moves only to a higher victor, so rivals cannot pull it to and fro. If its
		// victor has fallen silent, it moves to any, which would otherwise go on without this node.
	case m.ticket == n.election.ticket:
		n.becomePromised(from, m)
		n.election.sendPromise(from, m)
	default:
		n.election.sendTicket(from, m)
	}
	return true
}

// heedsClaim reports whether a claim may draw the node into an election.
func (n *Node) heedsClaim(from transport.Addr, m *Message) bool {
	switch {
	case n.role == joining, n.role == leading, len(from) > maxAddrBytes:
		return false
	case n.role == following && n.follower.heardRecently():
		return false // One member with a bad link must not depose a leader that the rest hear.
	case n.replica.byID[m.from] == nil:
		// A stranger that is ahead may have joined in a view that has not arrived here.
		// Any other stranger was evicted.
		return m.at.index > n.replica.log.last()
	default:
		return true
	}
}

func (n *Node) onElectionStop(m *Message) bool {
	if !n.role.inElection() || m.nickname <= n.cfg.Nickname {
		return false
	}
	n.becomeOutranked(m.nickname)
	return true
}

func (n *Node) onElectionReport(m *Message) bool {
	if n.role != victor {
		return false
	}
	return n.recovery.onReport(m)
}

// onLeave acts at once on what a timeout would show later.
func (n *Node) onLeave(m *Message) bool {
	p := n.replica.byID[m.from]
	if p == nil || p.left {
		return false
	}
	p.left = true
	n.wakeBy(transport.Due) // An election may have been waiting for it.
	switch {
	case n.role == leading:
		n.leader.someoneLeft = true
	case p.id == n.follower.source.id && (n.role == following || n.role == promised):
		n.becomeCandidate(errLeaderLeft)
	}
	return true
}

// onResign starts the election without a timeout, as the leader has gone on alone.
func (n *Node) onResign(m *Message) bool {
	if !n.hasLeader() || m.from != n.follower.source.id || m.at.view != n.replica.view.id {
		return false
	}
	n.follower.suspectSource()
	n.becomeCandidate(errLeaderResigned)
	return true
}
