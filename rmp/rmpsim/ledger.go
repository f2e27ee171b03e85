package rmpsim

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// ledger knows the fate of every message, and judges it.
type ledger struct {
	world     *sim.World
	messages  []*message
	newest    map[flow]*message // delivered
	empties   [maxNodes]int     // sent to each node, less those delivered
	reachable [maxNodes][maxNodes]bool
	closed    map[life]bool // those that ended by closing, with all read
}

// life is one run of a node.
type life struct{ node, boots int }

// flow is a sequence of messages whose order must hold.
type flow struct {
	from int
	to   transport.Addr
}

type message struct {
	number, size     int
	id               transport.ID
	from, to         int
	fromLife, toLife int // the nodes' Boots when it was sent
	addr             transport.Addr
	sentAt           time.Duration
	classic          bool
	retries          int
	behind           *message // unconfirmed when this one was sent, so on its link

	acknowledged, unknown bool
	deliveredIn           int // the receiver's life, or zero
}

func (m *message) String() string { return fmt.Sprintf("#%d from n%d to n%d", m.number, m.from, m.to) }

// body is the message's number, and then bytes that depend on it and on their
// place. One too short for a number is empty.
func (m *message) body(size int) []byte {
	if size < 4 {
		return nil
	}
	b := binary.BigEndian.AppendUint32(make([]byte, 0, size+8), uint32(m.number))
	for x := uint64(m.number); len(b) < size; {
		x = x*6364136223846793005 + 1442695040888963407
		b = binary.BigEndian.AppendUint64(b, x)
	}
	return b[:size]
}

func newLedger(w *sim.World) ledger {
	return ledger{world: w, newest: make(map[flow]*message), closed: make(map[life]bool)}
}

func (l *ledger) draft(n *sim.Node, peer int, addr transport.Addr, size int, classic bool) *message {
	return &message{
		number: len(l.messages), size: size, from: n.Index(), to: peer, addr: addr, classic: classic,
		fromLife: n.Boots(), toLife: l.world.Node(peer).Boots(), sentAt: l.world.Elapsed(),
	}
}

func (l *ledger) sent(m *message) {
	if l.messages = append(l.messages, m); m.size < 4 {
		l.empties[m.to]++
	}
}

// delivered returns nil for an empty message, which can only be counted.
func (l *ledger) delivered(n *sim.Node, body []byte) (*message, error) {
	if len(body) == 0 {
		if l.empties[n.Index()]--; l.empties[n.Index()] < 0 && (n.Boots() == 1 || !l.world.Option(optionClassic)) {
			return nil, fmt.Errorf("exactly once: %v got more empty messages than were sent", n)
		}
		return nil, nil
	}
	if len(body) < 4 || uint64(binary.BigEndian.Uint32(body)) >= uint64(len(l.messages)) {
		return nil, fmt.Errorf("intact: %v got %d bytes that nobody sent", n, len(body))
	}
	m := l.messages[binary.BigEndian.Uint32(body)]
	switch {
	case m.to != n.Index() || !bytes.Equal(body, m.body(m.size)):
		return nil, fmt.Errorf("intact: %v got %d bytes for %v, which has %d", n, len(body), m, m.size)
	case m.deliveredIn == n.Boots() || (m.deliveredIn != 0 && !m.classic):
		return nil, fmt.Errorf("exactly once: %v was delivered again", m)
	}
	if err := l.checkOrder(n, m); err != nil {
		return nil, err
	}
	if err := l.checkPrefix(m); err != nil {
		return nil, err
	}
	if m.deliveredIn = n.Boots(); m.unknown {
		l.world.Reach(reachUnknownDelivered)
	}
	return m, nil
}

func (l *ledger) checkOrder(n *sim.Node, m *message) error {
	key := flow{m.from, m.addr}
	newest := l.newest[key]
	if newest == nil || newest.number < m.number {
		if newest != nil && !m.classic && l.movedBetween(newest, m) {
			l.world.Reach(reachMoved)
		}
		l.newest[key] = m
		return nil
	}
	otherLife := m.fromLife != newest.fromLife
	if m.classic && (m.unknown || otherLife || n.Boots() > 1) {
		return nil // the dialect has no sessions to keep a straggler out
	}
	if otherLife && m.from == 0 && len(l.world.Plan().NATs) > 0 {
		return nil // a new process on a new port is another peer
	}
	return fmt.Errorf("in order: %v was delivered after #%d", m, newest.number)
}

// checkPrefix holds for messages of unknown outcome too. Only a classic link goes
// on after its receiver has crashed with messages unread.
func (l *ledger) checkPrefix(m *message) error {
	before := m.behind
	for before != nil && before.size < 4 {
		before = before.behind
	}
	if before != nil && before.deliveredIn == 0 && (!m.classic || !l.receiverCrashed(before)) {
		return fmt.Errorf("prefix: %v was delivered without #%d", m, before.number)
	}
	return nil
}

// receiverCrashed reports whether it has done so since m was sent.
func (l *ledger) receiverCrashed(m *message) bool {
	for boots := m.toLife; boots < l.world.Node(m.to).Boots(); boots++ {
		if !l.closed[life{m.to, boots}] {
			return true
		}
	}
	return false
}

func (l *ledger) movedBetween(a, b *message) bool {
	return a.from == 0 && a.fromLife == b.fromLife && slices.ContainsFunc(l.world.Plan().Actions, func(f sim.Action) bool {
		return f.Fault == sim.Rebind && a.sentAt < f.At && f.At < b.sentAt
	})
}

func (l *ledger) concluded(m *message, err error) error {
	if err == nil {
		m.acknowledged = true
		l.reachable[m.from][m.to] = l.reachable[m.from][m.to] || m.retries > 0
		return nil
	}
	if m.unknown = true; m.deliveredIn != 0 {
		l.world.Reach(reachUnknownDelivered)
	}
	switch {
	case !errors.Is(err, rmp.ErrOutcomeUnknown):
		return fmt.Errorf("outcomes: %v failed without saying that it may have arrived: %w", m, err)
	case !l.mayFail(m):
		return fmt.Errorf("needless failure: %v: %w", m, err)
	case errors.Is(err, transport.ErrLinkReset):
		l.world.Reach(reachReset)
	case errors.Is(err, transport.ErrUnreachable) && !m.classic:
		l.world.Reach(reachTimeout)
	}
	return nil
}

// mayFail reports whether anything has happened that excuses an unknown outcome.
// For the windowed dialect, a reader that stalls and a port that changes are no
// excuse, and neither is loss of up to a fifth.
func (l *ledger) mayFail(m *message) bool {
	p := l.world.Plan()
	const slow = 250_000
	if m.classic || p.Network.Loss > 0.2 || p.Network.BurstLoss > 0 || l.world.Option(optionTight) ||
		(m.to == 0 && len(p.NATs) > 0) || (l.world.Option(optionClassic) && p.Network.BytesPerSecond == slow) {
		return true
	}
	if l.world.Node(m.to).Boots() > 1 || !l.world.Node(m.to).Up() {
		return true
	}
	return slices.ContainsFunc(p.Actions, func(a sim.Action) bool {
		switch {
		case a.At > l.world.Elapsed():
			return false
		case a.Fault&(sim.LinkFaults|sim.Pause) != 0:
			return a.Fault == sim.Partition || a.Node == m.from || a.Node == m.to
		case a.Fault == sim.Rebind:
			return l.world.Node(0).Boots() > 1
		}
		return a.Command == "close" && a.Node == m.to
	}) || l.scripted()
}

// scripted runs bring their faults by hand, not in the plan.
func (l *ledger) scripted() bool { return len(l.world.Plan().Actions) == 0 }

func (l *ledger) allAccountedFor() error {
	for _, m := range l.messages {
		switch {
		case !m.acknowledged && !m.unknown && l.world.Node(m.from).Boots() == m.fromLife:
			return fmt.Errorf("outcomes: %v has none", m)
		case m.acknowledged && m.deliveredIn == 0 && m.size >= 4 && !l.receiverCrashed(m):
			return fmt.Errorf("acknowledged but lost: %v", m)
		}
	}
	return nil
}
