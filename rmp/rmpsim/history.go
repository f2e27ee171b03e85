package rmpsim

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// numberBytes is the size of the number with which a message begins.
const numberBytes = 4

// history records what became of every message, and checks the invariants against it.
type history struct {
	world         *sim.World
	messages      []*message           // by number
	newest        map[flow]*message    // the latest that was delivered
	closedCleanly map[incarnation]bool // those that ended by closing, with all read
	scratch       []byte               // for body

	// These are by receiver.
	owed        [maxNodes][]*message // acknowledged, and not yet seen to be read
	emptiesSent [maxNodes][]*message
	emptiesOwed [maxNodes]int // acknowledged, and not excused by a crash
	emptiesRead [maxNodes]int
}

// incarnation is one run of a node.
type incarnation struct{ node, boots int }

// flow is a sequence of messages whose order must hold.
type flow struct {
	from int
	to   transport.Addr
}

// message is what the checks know of one message.
type message struct {
	number, size                   int
	id                             transport.ID
	from, to                       int
	fromIncarnation, toIncarnation int // the first incarnations that could handle it
	addr                           transport.Addr
	sentAt                         time.Duration
	classic                        bool
	last                           bool // it was sent after the faults, to show that the path works
	link                           *link
	behind                         *message // unconfirmed when this one was sent, so on its link
	inReplyTo                      *message // the last that its sender had read from its receiver

	acknowledged, unknown bool
	answeredAt            time.Duration // when the datagram came that decided its outcome, if one did
	concludedAt           time.Duration
	deliveredIn           int // the receiver's incarnation, or zero
	deliveredAt           time.Duration
	seenFrom              transport.Addr // the sender's address, as the receiver was told it
}

func (m *message) String() string { return fmt.Sprintf("#%d from n%d to n%d", m.number, m.from, m.to) }

// empty reports whether m is too short for a number, and so is sent with no bytes.
func (m *message) empty() bool { return m.size < numberBytes }

// body is the message's number, and then bytes that depend on it and on their
// place. One too short for a number is empty. It is valid until the next call.
func (h *history) body(m *message) []byte {
	if m.empty() {
		return nil
	}
	const wordBytes = 8
	h.scratch = slices.Grow(h.scratch[:0], m.size+wordBytes)
	b := h.scratch[:m.size+wordBytes]
	binary.BigEndian.PutUint32(b, uint32(m.number))
	x := uint64(m.number)
	for i := numberBytes; i < m.size; i += wordBytes {
		x = x*6364136223846793005 + 1442695040888963407
		binary.BigEndian.PutUint64(b[i:], x)
	}
	return b[:m.size]
}

func newHistory(w *sim.World) history {
	return history{world: w, newest: make(map[flow]*message), closedCleanly: make(map[incarnation]bool)}
}

// draft describes the next message. It enters the history only if the node takes it.
func (h *history) draft(n *sim.Node, peer int, addr transport.Addr, size int, classic bool) *message {
	receiver := h.world.Node(peer)
	m := &message{
		number: len(h.messages), size: size, from: n.Index(), to: peer, addr: addr, classic: classic,
		fromIncarnation: n.Boots(), toIncarnation: receiver.Boots(), sentAt: h.world.Elapsed(),
	}
	if !receiver.Up() {
		m.toIncarnation++
	}
	return m
}

func (h *history) sent(m *message) {
	h.messages = append(h.messages, m)
	if m.empty() {
		h.emptiesSent[m.to] = append(h.emptiesSent[m.to], m)
	}
}

// delivered checks and records a delivery. It returns nil for an empty message, which can only be counted.
func (h *history) delivered(n *sim.Node, from transport.Addr, body []byte) (*message, error) {
	if len(body) == 0 {
		h.emptiesRead[n.Index()]++
		sent := h.emptiesSent[n.Index()]
		if h.emptiesRead[n.Index()] > len(sent) && !slices.ContainsFunc(sent, h.mayRepeat) {
			return nil, fmt.Errorf("%s: %v got more empty messages than were sent", ruleOnce, n)
		}
		return nil, nil
	}
	if len(body) < numberBytes || uint64(binary.BigEndian.Uint32(body)) >= uint64(len(h.messages)) {
		return nil, fmt.Errorf("intact: %v got %d bytes that nobody sent", n, len(body))
	}
	m := h.messages[binary.BigEndian.Uint32(body)]
	if m.to != n.Index() || !bytes.Equal(body, h.body(m)) {
		return nil, fmt.Errorf("intact: %v got %d bytes for %v, which has %d", n, len(body), m, m.size)
	}
	m.seenFrom = from
	if !h.judge(ruleOnce, m.deliveredIn == 0, h.mayRepeat(m)) {
		return nil, fmt.Errorf("%s: %v was delivered again", ruleOnce, m)
	}
	if err := h.checkOrder(m); err != nil {
		return nil, err
	}
	if err := h.checkPrefix(m); err != nil {
		return nil, err
	}
	m.deliveredIn = n.Boots()
	m.deliveredAt = h.world.Elapsed()
	if m.unknown {
		h.world.Reach(reachUnknownDelivered)
	}
	return m, nil
}

// judge counts one occasion of a rule, and reports whether it passes.
func (h *history) judge(rule string, holds, excused bool) bool {
	if excused {
		h.world.Excused(rule)
	} else {
		h.world.Checked(rule)
	}
	return holds || excused
}

// mayRepeat reports whether the receiver of a classic message may have forgotten it,
// because it has restarted, or because a copy was held up for as long as it remembers.
func (h *history) mayRepeat(m *message) bool {
	if !m.classic {
		return false
	}
	if h.world.Node(m.to).Boots() > max(m.toIncarnation, m.deliveredIn) {
		return true
	}
	now := h.world.Elapsed()
	remember := atLeast(rememberOf(h.world))
	if now-m.sentAt < remember {
		return false
	}
	var delay time.Duration
	for _, i := range h.world.Incidents(sim.Duplication|sim.Reordering, m.sentAt, now, m.from, m.to) {
		delay = max(delay, i.To-i.From)
	}
	return delay+h.pausedFor(m.sentAt, m.to) >= remember
}

// pausedFor adds up the pauses of a node since a time.
func (h *history) pausedFor(since time.Duration, node int) time.Duration {
	var total time.Duration
	for _, i := range h.world.Incidents(sim.Pause, since, h.world.Elapsed(), node) {
		total += i.To - max(i.From, since)
	}
	return total
}

// checkOrder checks that m is the newest of its flow, and records it as such.
func (h *history) checkOrder(m *message) error {
	key := flow{m.from, m.addr}
	newest := h.newest[key]
	if newest == nil {
		h.newest[key] = m
		return nil
	}
	inOrder := newest.number < m.number
	otherIncarnation := m.fromIncarnation != newest.fromIncarnation
	// A new process on a new port is another peer.
	excused := otherIncarnation && m.seenFrom != newest.seenFrom
	if m.classic {
		// The dialect has no sessions to keep a straggler out.
		excused = m.unknown || otherIncarnation || m.deliveredIn != 0 || h.mayRepeat(m)
	}
	if !h.judge(ruleOrder, inOrder, excused) {
		return fmt.Errorf("%s: %v was delivered after #%d", ruleOrder, m, newest.number)
	}
	if inOrder {
		if !m.classic && m.link == newest.link && h.world.Touched(sim.Rebind, newest.sentAt, m.sentAt, m.from) {
			h.world.Reach(reachMoved)
		}
		h.newest[key] = m
	}
	return nil
}

// checkPrefix holds for messages of unknown outcome too. Only a classic link goes
// on after its receiver has crashed with messages unread.
func (h *history) checkPrefix(m *message) error {
	before := m.behind
	for before != nil && before.empty() {
		before = before.behind
	}
	if before != nil && !h.judge(rulePrefix, before.deliveredIn != 0, m.classic && h.receiverCrashed(before)) {
		return fmt.Errorf("%s: %v was delivered without #%d", rulePrefix, m, before.number)
	}
	return nil
}

// receiverCrashed reports whether it has done so since m was sent.
func (h *history) receiverCrashed(m *message) bool {
	for boots := m.toIncarnation; boots < h.world.Node(m.to).Boots(); boots++ {
		if !h.closedCleanly[incarnation{m.to, boots}] {
			return true
		}
	}
	return !h.world.Node(m.to).Up()
}

// concluded records the outcome of m.
func (h *history) concluded(m *message, err error) {
	m.concludedAt = h.world.Elapsed()
	if err == nil {
		m.acknowledged = true
		h.owed[m.to] = append(h.owed[m.to], m)
		return
	}
	m.unknown = true
	if m.deliveredIn != 0 {
		h.world.Reach(reachUnknownDelivered)
	}
}

// checkOwed checks a node that has nothing left to read. It must have read all that
// it has acknowledged. That is judged at once, so that no later crash can excuse it.
func (h *history) checkOwed(node int) error {
	for _, m := range h.owed[node] {
		crashed := h.receiverCrashed(m)
		read := m.deliveredIn != 0
		if m.empty() && !crashed {
			h.emptiesOwed[node]++
			read = h.emptiesRead[node] >= h.emptiesOwed[node]
		}
		if !h.judge(ruleAcknowledged, read, crashed) {
			return fmt.Errorf("%s: %v was lost", ruleAcknowledged, m)
		}
	}
	h.owed[node] = nil
	return nil
}

// checkWindow checks that a receiver that does not read holds no more of a link's
// messages than its window, and the one message that may be longer than the window.
func (h *history) checkWindow(l *link, node, windowBytes int) error {
	unread, longest := 0, 0
	for _, m := range h.owed[node] {
		if m.link == l && m.deliveredIn == 0 {
			unread += m.size
			longest = max(longest, m.size)
		}
	}
	h.world.Checked(ruleWindow)
	if unread-longest > windowBytes {
		return fmt.Errorf("%s: n%d has acknowledged %d bytes that it has not read", ruleWindow, node, unread)
	}
	return nil
}

// allConcluded checks that only its sender's crash has left a message without an outcome.
func (h *history) allConcluded() error {
	for _, m := range h.messages {
		if !m.acknowledged && !m.unknown && h.world.Node(m.from).Boots() == m.fromIncarnation {
			return fmt.Errorf("outcomes: %v has none", m)
		}
	}
	return nil
}
