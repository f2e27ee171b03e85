// Package raft is Raft's election and log replication, with one entry in a message.
package raft

import (
	"fmt"
	"time"

	"github.com/stepnet/stepnet/internal/suites/mutants/classic"
	"github.com/stepnet/stepnet/transport"
)

const (
	heartbeat = 200 * time.Millisecond
	capacity  = 40 // of the log
)

type kind uint8

const (
	solicit kind = iota
	vote
	replicate
	ack
	reject
)

// entry is a value in the log. Term zero means none.
type entry struct{ Term, Value int32 }

type message struct {
	Kind kind
	Term int32
	// Index is that of a candidate's last entry, of the entry before the one that an APPEND
	// carries, or of the last that matches (ACK) or may match (REJECT).
	Index     int32
	IndexTerm int32 // of a SOLICIT or an APPEND: the term of the entry at Index
	Entry     entry // of an APPEND
	Commit    int32 // of an APPEND
}

func (m message) String() string {
	return fmt.Sprintf("%s term=%d index=%d", [...]string{"SOLICIT", "VOTE", "APPEND", "ACK", "REJECT"}[m.Kind], m.Term, m.Index)
}

type messages = []transport.Outbound[message]

// state is what a node keeps across restarts.
type state struct {
	Term  int32
	Voted bool // in this term
	Last  int32
	Log   [capacity + 1]entry // from 1 to Last
}

type role uint8

const (
	follower role = iota
	candidate
	leader
)

type node struct {
	classic.Disk[state]
	state
	peers []transport.Addr // the other nodes
	rand  transport.Rand

	role        role
	commit      int32
	timer       transport.Time // a leader's next heartbeat, or another node's next election
	votes       map[transport.Addr]bool
	next, match map[transport.Addr]int32
}

func (n *node) save() { n.Store("state", n.state) }

// isMajority reports whether this node and so many others are one.
func (n *node) isMajority(others int) bool { return 2*(others+1) > len(n.peers)+1 }

func (n *node) postponeElection(now transport.Now) {
	n.timer = now.Mono.Add(time.Duration(500+n.rand.Uint64()%500) * time.Millisecond)
}

func (n *node) propose(value int32) {
	if n.role != leader || n.Last == capacity {
		return
	}
	n.Last++
	n.Log[n.Last] = entry{Term: n.Term, Value: value}
	n.save()
	n.timer = transport.Due
}

func (n *node) Deadline() transport.Time { return n.timer }

func (n *node) Tick(now transport.Now) messages {
	if now.Mono < n.timer {
		return nil
	}
	if n.role != leader {
		return n.campaign(now)
	}
	n.timer = now.Mono.Add(heartbeat)
	var out messages
	for _, peer := range n.peers {
		out = append(out, n.replicateTo(peer)...)
	}
	return out
}

func (n *node) campaign(now transport.Now) messages {
	n.Term++
	n.Voted = true
	n.save()
	n.role = candidate
	n.votes = make(map[transport.Addr]bool)
	n.postponeElection(now)
	return classic.Broadcast(n.peers, message{Kind: solicit, Term: n.Term, Index: n.Last, IndexTerm: n.Log[n.Last].Term})
}

func (n *node) replicateTo(peer transport.Addr) messages {
	previous := n.next[peer] - 1
	m := message{Kind: replicate, Term: n.Term, Index: previous, IndexTerm: n.Log[previous].Term, Commit: n.commit}
	if previous < n.Last {
		m.Entry = n.Log[previous+1]
	}
	return messages{{To: peer, Msg: m}}
}

func (n *node) reply(to transport.Addr, k kind, index int32) messages {
	return messages{{To: to, Msg: message{Kind: k, Term: n.Term, Index: index}}}
}

func (n *node) Step(in transport.Inbound[message]) messages {
	m := in.Msg
	if m.Term > n.Term {
		n.Term = m.Term
		n.Voted = false
		n.save()
		n.role = follower
	}
	switch {
	case m.Term < n.Term && m.Kind == replicate:
		return n.reply(in.From, reject, n.Last)
	case m.Term < n.Term:
	case m.Kind == solicit:
		return n.considerCandidate(in.Now, in.From, m)
	case m.Kind == vote && n.role == candidate:
		n.countVote(in.From)
	case m.Kind == replicate:
		return n.follow(in.Now, in.From, m)
	case m.Kind == ack && n.role == leader:
		return n.countAck(in.From, m.Index)
	case m.Kind == reject && n.role == leader && m.Index+1 < n.next[in.From]:
		n.next[in.From] = m.Index + 1
		return n.replicateTo(in.From)
	}
	return nil
}

func (n *node) considerCandidate(now transport.Now, from transport.Addr, m message) messages {
	lastTerm := n.Log[n.Last].Term
	if n.Voted || m.IndexTerm < lastTerm || m.IndexTerm == lastTerm && m.Index < n.Last {
		return nil
	}
	n.Voted = true
	n.save()
	n.postponeElection(now)
	return n.reply(from, vote, 0)
}

func (n *node) countVote(from transport.Addr) {
	n.votes[from] = true
	if !n.isMajority(len(n.votes)) {
		return
	}
	n.role = leader
	n.timer = transport.Due
	for _, peer := range n.peers {
		n.next[peer] = n.Last + 1
		n.match[peer] = 0
	}
}

func (n *node) follow(now transport.Now, from transport.Addr, m message) messages {
	n.role = follower
	n.postponeElection(now)
	if m.Index > n.Last || n.Log[m.Index].Term != m.IndexTerm {
		return n.reply(from, reject, min(m.Index-1, n.Last))
	}
	matched := m.Index
	if m.Entry.Term != 0 {
		matched++
		if matched > n.Last || n.Log[matched].Term != m.Entry.Term {
			n.Log[matched] = m.Entry
			n.Last = matched
			n.save()
		}
	}
	n.commit = max(n.commit, min(m.Commit, matched))
	return n.reply(from, ack, matched)
}

func (n *node) countAck(from transport.Addr, index int32) messages {
	n.match[from] = max(n.match[from], index)
	copies := 0
	for _, peer := range n.peers {
		if n.match[peer] >= index {
			copies++
		}
	}
	// A later leader may replace an entry of an earlier term, even if a majority has it.
	if n.isMajority(copies) && n.Log[index].Term == n.Term {
		n.commit = max(n.commit, index)
	}
	if index < n.next[from] {
		return nil
	}
	n.next[from] = index + 1
	if index == n.Last {
		return nil
	}
	return n.replicateTo(from)
}
