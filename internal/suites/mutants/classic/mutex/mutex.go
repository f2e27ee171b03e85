// Package mutex is mutual exclusion by majority. Every node has one vote, which it lends to
// one attempt at a time, and a node that has borrowed a majority holds the lock for a while.
// An attempt that takes too long is given up, so that split votes cannot deadlock.
package mutex

import (
	"fmt"
	"time"

	"github.com/stepnet/stepnet/internal/suites/mutants/classic"
	"github.com/stepnet/stepnet/transport"
)

const (
	holdFor     = 500 * time.Millisecond
	giveUpAfter = 400 * time.Millisecond
	remindAfter = 200 * time.Millisecond
)

type kind uint8

const (
	request kind = iota
	grant
	release
)

// attempt names one try for the lock. Number zero means none.
type attempt struct{ Number, Node int64 }

type message struct {
	Kind    kind
	Attempt attempt
}

func (m message) String() string {
	return fmt.Sprintf("%s attempt=%d", [...]string{"REQUEST", "GRANT", "RELEASE"}[m.Kind], m.Attempt.Number)
}

type messages = []transport.Outbound[message]

// state is what a node keeps across restarts.
type state struct {
	Lent attempt // which has this node's vote
	Last attempt // of this node's own
}

type phase uint8

const (
	resting phase = iota
	asking
	holding
)

type node struct {
	classic.Disk[state]
	state
	peers []transport.Addr // all nodes, this one too
	rand  transport.Rand

	remindAt transport.Time // when to repeat the GRANT

	wanted    bool
	phase     phase
	phaseEnds transport.Time
	votes     map[transport.Addr]bool
}

func (n *node) save() { n.Store("state", n.state) }

func (n *node) Deadline() transport.Time { return min(n.voterDeadline(), n.clientDeadline()) }

func (n *node) voterDeadline() transport.Time {
	if n.Lent.Number == 0 {
		return transport.Never
	}
	return n.remindAt
}

func (n *node) clientDeadline() transport.Time {
	if n.phase == resting && !n.wanted {
		return transport.Never
	}
	return n.phaseEnds
}

func (n *node) Tick(now transport.Now) messages {
	var out messages
	if now.Mono >= n.voterDeadline() {
		out = n.sendGrant(now)
	}
	if now.Mono < n.clientDeadline() {
		return out
	}
	if n.phase == resting {
		return append(out, n.beginAttempt(now)...)
	}
	return append(out, n.endAttempt(now)...)
}

func (n *node) beginAttempt(now transport.Now) messages {
	n.Last.Number++
	n.save()
	n.phase = asking
	n.phaseEnds = now.Mono.Add(giveUpAfter)
	n.votes = make(map[transport.Addr]bool)
	return classic.Broadcast(n.peers, message{Kind: request, Attempt: n.Last})
}

// endAttempt rests for a random time, so that two nodes do not split the votes forever.
func (n *node) endAttempt(now transport.Now) messages {
	n.phase = resting
	n.phaseEnds = now.Mono.Add(time.Duration(n.rand.Uint64()%300) * time.Millisecond)
	return classic.Broadcast(n.peers, message{Kind: release, Attempt: n.Last})
}

func (n *node) Step(in transport.Inbound[message]) messages {
	switch a := in.Msg.Attempt; in.Msg.Kind {
	case request:
		// A node's later attempt shows that its earlier one has ended.
		if n.Lent.Number == 0 || a.Node == n.Lent.Node && a.Number > n.Lent.Number {
			n.Lent = a
			n.save()
			return n.sendGrant(in.Now)
		}
	case release:
		if a == n.Lent {
			n.Lent = attempt{}
			n.save()
		}
	case grant:
		return n.countGrant(in.Now, in.From, a)
	}
	return nil
}

func (n *node) sendGrant(now transport.Now) messages {
	n.remindAt = now.Mono.Add(remindAfter)
	return messages{{To: n.peers[n.Lent.Node], Msg: message{Kind: grant, Attempt: n.Lent}}}
}

// countGrant returns the vote if its attempt has ended, which makes up for a lost RELEASE.
func (n *node) countGrant(now transport.Now, from transport.Addr, a attempt) messages {
	if n.phase == resting || a != n.Last {
		return messages{{To: from, Msg: message{Kind: release, Attempt: a}}}
	}
	n.votes[from] = true
	if n.phase == asking && len(n.votes) > len(n.peers)/2 {
		n.wanted = false
		n.phase = holding
		n.phaseEnds = now.Mono.Add(holdFor)
	}
	return nil
}
