package chat

import (
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// Node is one member of a group, as a [transport.Machine].
type Node struct {
	cfg  Config
	id   memberID
	role role
	err  error // why it stopped

	view  *roster // nil until joined
	peers []*peer // the view's other members
	self  *peer
	byID  map[memberID]*peer // peers and self
	log   log

	outbox outbox
	inbox  inbox

	join     join
	source   source
	election election
	reign    reign

	owesAck bool
	leaving bool
	pause   pause

	links      transport.Links
	maxPayload int
	now        transport.Time // of the latest Step or Tick
	due        bool
	out        []transport.Outbound[Message]
	dropped    uint64
}

type role uint8

const (
	joining role = iota
	following
	candidate // has sent START_ELECTION
	outranked // has had ELECTION_STOP
	pledged   // has given its position to a victor
	victor    // is collecting what the survivors hold
	leading
	stopped
)

// New returns a member that founds a group, or joins that of cfg.Contact. Its
// first event is a [View] or, if the join fails, a [Stopped].
func New(cfg Config) (*Node, error) {
	cfg = cfg.withDefaults()
	if err := cfg.check(); err != nil {
		return nil, fmt.Errorf("chat: %w", err)
	}
	n := &Node{cfg: cfg, maxPayload: cfg.payloadBytes(), due: true}
	n.id = memberID(n.random())
	if cfg.Contact == "" {
		n.install(&roster{id: n.random(), leader: n.id, members: []member{{id: n.id, nickname: cfg.Nickname}}})
		n.beginReign()
	}
	return n, nil
}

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
	if n.links.Update(notice) && wasFull && !n.links.Full(notice.Peer) {
		n.due = true
	}
}

// Dropped implements [transport.DropCounter].
func (n *Node) Dropped() uint64 { return n.dropped }

// Step implements [transport.Machine].
func (n *Node) Step(in transport.Inbound[Message]) []transport.Outbound[Message] {
	n.begin(in.Now)
	if !n.handle(in.From, &in.Msg) {
		n.dropped++
	}
	return n.out
}

// handle reports whether the message was in place.
func (n *Node) handle(from transport.Addr, m *Message) bool {
	switch {
	case n.role == stopped:
		return false
	case m.kind == kindAddMe:
		return n.onAddMe(from, m)
	case m.to != n.id || m.from == n.id:
		return false // perhaps for an earlier process at this address
	}
	switch m.kind {
	case kindLeaderID, kindJoinChallenge, kindJoinFailure, kindJoinNicknameFailure:
		return n.onAnswer(from, m)
	case kindParticipantUpdate, kindOrder:
		return n.onEntries(from, m)
	case kindHeartbeat:
		return n.onHeartbeat(from, m)
	case kindSay:
		return n.onSay(m)
	case kindAck:
		return n.onAck(m)
	case kindResend:
		return n.onResend(m)
	case kindStartElection, kindElectionVictory:
		return n.onClaim(from, m)
	case kindElectionStop:
		return n.onElectionStop(m)
	case kindElectionReport:
		return n.onElectionReport(m)
	case kindLeave:
		return n.onLeave(m)
	case kindResign:
		return n.onResign(m)
	default:
		return false
	}
}

// Tick implements [transport.Machine].
func (n *Node) Tick(now transport.Now) []transport.Outbound[Message] {
	n.begin(now)
	n.due = false
	switch n.role {
	case joining:
		n.tickJoin()
	case following, pledged:
		n.tickFollow()
	case candidate, outranked, victor:
		n.tickElection()
	case leading:
		n.tickLead()
	case stopped:
	}
	n.tickLeave()
	return n.out
}

// Deadline implements [transport.Machine].
func (n *Node) Deadline() transport.Time {
	switch {
	case n.role == stopped:
		return transport.Never
	case n.due:
		return transport.Due
	case n.role == joining:
		return n.join.retryAt
	case n.role == leading:
		return min(n.leadDeadline(), n.pauseDeadline())
	case n.role == following || n.role == pledged:
		return min(n.source.heard.Add(n.cfg.Timeout), n.pauseDeadline())
	default:
		return min(n.election.until, n.election.repeatAt, n.pauseDeadline())
	}
}

func (n *Node) begin(now transport.Now) {
	clear(n.out) // so that it keeps no old entries alive
	n.out = n.out[:0]
	before := n.now
	n.now = now.Mono
	n.noticePause(before)
}

func (n *Node) send(addr transport.Addr, to memberID, m Message) {
	m.from, m.to = n.id, to
	n.out = append(n.out, transport.Outbound[Message]{To: addr, Msg: m})
}

func (n *Node) stop(err error) {
	n.role, n.err = stopped, errLeft
	if err != nil {
		err = fmt.Errorf("chat: %w", err)
		n.err = err
	}
	n.inbox.push(delivery{event: Stopped{Err: err}})
}

// Err returns nil until the node stops. Then it returns the error of [Stopped]
// or, after [Node.Leave], one that matches transport.ErrClosed.
func (n *Node) Err() error { return n.err }

// random returns an id, which is never zero.
func (n *Node) random() uint64 { return n.cfg.Rand.Uint64() | 1 }
