// Package register is the quorum register of Attiya, Bar-Noy and Dolev, with many writers.
// Every node is a replica and a client. An operation first asks a majority for the newest
// version, and then stores a version at a majority: that one for a read, a later one for a write.
package register

import (
	"cmp"
	"fmt"
	"time"

	"github.com/stepnet/stepnet/internal/suites/mutants/classic"
	"github.com/stepnet/stepnet/transport"
)

type kind uint8

const (
	query kind = iota
	report
	update
	ack
)

// version is a value, and the counter and writer that order it among the others.
type version struct{ Counter, Writer, Value int64 }

func (v version) after(other version) bool {
	return cmp.Or(cmp.Compare(v.Counter, other.Counter), cmp.Compare(v.Writer, other.Writer)) > 0
}

type message struct {
	Kind    kind
	Op      int64
	Version version // of a REPORT or an UPDATE
}

func (m message) String() string {
	name := [...]string{"QUERY", "REPORT", "UPDATE", "ACK"}[m.Kind]
	if m.Kind == query || m.Kind == ack {
		return fmt.Sprintf("%s op=%d", name, m.Op)
	}
	return fmt.Sprintf("%s op=%d counter=%d writer=%d value=%d", name, m.Op, m.Version.Counter, m.Version.Writer, m.Version.Value)
}

type messages = []transport.Outbound[message]

// state is what a node keeps across restarts.
type state struct {
	Held    version
	Op      int64 // the number of this node's last operation
	Counter int64 // of this node's last write
}

type node struct {
	classic.Disk[state]
	state
	index int64
	peers []transport.Addr // all nodes, this one too

	// These describe the operation that this node runs.
	busy     bool
	writing  int64 // zero for a read
	newest   version
	request  message
	answered map[transport.Addr]bool
	retryAt  transport.Time
}

func (n *node) save() { n.Store("state", n.state) }

// begin writes a value, or reads if that is zero. Once the node is no longer busy,
// newest has the result.
func (n *node) begin(value int64) {
	n.Op++
	n.save()
	n.busy = true
	n.writing = value
	n.newest = version{}
	n.ask(message{Kind: query, Op: n.Op})
}

func (n *node) ask(request message) {
	n.request = request
	n.answered = make(map[transport.Addr]bool)
	n.retryAt = transport.Due
}

func (n *node) Deadline() transport.Time {
	if !n.busy {
		return transport.Never
	}
	return n.retryAt
}

func (n *node) Tick(now transport.Now) messages {
	if now.Mono < n.Deadline() {
		return nil
	}
	n.retryAt = now.Mono.Add(200 * time.Millisecond)
	return classic.Broadcast(n.peers, n.request)
}

func (n *node) Step(in transport.Inbound[message]) messages {
	switch m := in.Msg; m.Kind {
	case query:
		return messages{{To: in.From, Msg: message{Kind: report, Op: m.Op, Version: n.Held}}}
	case update:
		if m.Version.after(n.Held) {
			n.Held = m.Version
			n.save()
		}
		return messages{{To: in.From, Msg: message{Kind: ack, Op: m.Op}}}
	case report:
		n.countReport(in.From, m)
	case ack:
		n.countAck(in.From, m)
	}
	return nil
}

func (n *node) hasMajority() bool { return len(n.answered) > len(n.peers)/2 }

func (n *node) countReport(from transport.Addr, m message) {
	if !n.busy || n.request.Kind != query || m.Op != n.Op {
		return
	}
	n.answered[from] = true
	if m.Version.after(n.newest) {
		n.newest = m.Version
	}
	if !n.hasMajority() {
		return
	}
	if n.writing != 0 {
		// A write that a crash cut short may have left its counter at a minority.
		n.Counter = max(n.Counter, n.newest.Counter) + 1
		n.save()
		n.newest = version{Counter: n.Counter, Writer: n.index, Value: n.writing}
	}
	n.ask(message{Kind: update, Op: n.Op, Version: n.newest})
}

func (n *node) countAck(from transport.Addr, m message) {
	if !n.busy || n.request.Kind != update || m.Op != n.Op {
		return
	}
	n.answered[from] = true
	n.busy = !n.hasMajority()
}
