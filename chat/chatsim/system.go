package chatsim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/chat"
	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// firstLatecomer is the first node that the option "latecomers" keeps off.
const firstLatecomer = 3

// system is one run. It plays the users of all nodes, and keeps the history against
// which the rules check each event.
type system struct {
	world        *sim.World
	streams      bool
	slots        []slot         // by node
	incarnations []*incarnation // every one so far, by id
	views        map[uint64]*view
	padding      int           // of every snapshot, if a script has set it
	snapshotTime time.Duration // of the next snapshot, if a script has set it
	scratch      []byte        // the buffer of the message that is being said

	bulkAt     time.Duration // when a long message was last said or delivered
	longAt     time.Duration // when one was last said that alone may fill a tight backlog
	lastViewAt time.Duration // when a new view was last reported
	calmAt     time.Duration // when the faults stopped
	finished   bool          // the last death of the finale has happened
}

// slot is what outlasts the processes on one node.
type slot struct {
	current *incarnation // nil while the node is down
	contact *sim.Node    // through which its next incarnation joins, if a command chose one
	invited bool         // it is a latecomer that has been told to start
	renamed bool         // it has given up the nickname that it shared
}

// incarnation is one run of a process, from its start to its crash or exit.
type incarnation struct {
	id       int
	node     *sim.Node
	nickname string
	chat     *chat.Node
	contact  *sim.Node // its own node, if it founded a group
	leaving  bool
	stopped  bool

	startedAt   time.Duration
	joinedAt    time.Duration
	endedAt     time.Duration
	readsAt     time.Duration // it reads no events before, or only its ration
	haltsUntil  time.Duration // it reads none at all before
	ration      int           // how many events it may read although it is slow
	deliveredAt time.Duration // when it last read a message
	drained     bool          // it had read all its events when it last did anything

	said   []sentMessage // by number, from one
	view   *view         // nil until it has reported one
	count  int           // of messages delivered in view
	heard  map[int]int   // by sender: its last message delivered here
	warned map[int]bool  // by sender: a Missed view excuses a gap before its next message

	audience   []chat.Member  // who has been in its view since it delivered its last message
	owedBy     []*incarnation // who has left, and whose last message it must have
	departures []departure

	position uint64 // of the last message that it delivered
	merged   bool   // it has been through a merge since
	replicated
}

func (inc *incarnation) founder() bool { return inc.contact == inc.node }

// wasNotReading reports whether its user has left events unread at some time since.
func (inc *incarnation) wasNotReading(since time.Duration) bool {
	return inc.readsAt > max(since, 0) && (!inc.stopped || inc.endedAt >= since)
}

// wasHalted is wasNotReading for a user that has read nothing at all.
func (inc *incarnation) wasHalted(since time.Duration) bool {
	return inc.haltsUntil > max(since, 0) && (!inc.stopped || inc.endedAt >= since)
}

func (inc *incarnation) member() chat.Member {
	return chat.Member{Nickname: inc.nickname, Addr: inc.node.Addr()}
}

// deliveredOwn reports whether all that it said has come back to it.
func (inc *incarnation) deliveredOwn() bool { return inc.heard[inc.id] == len(inc.said) }

func (inc *incarnation) markStopped(at time.Duration) {
	inc.stopped = true
	inc.endedAt = at
}

func newSystem(w *sim.World, streams bool) *system {
	return &system{world: w, streams: streams, slots: make([]slot, len(w.Nodes())), views: make(map[uint64]*view)}
}

func (s *system) hooks() sim.System {
	return sim.System{
		Start: s.start, Command: s.command, Observe: s.observe, Stopped: s.stopped, Calm: s.calm, Settled: s.settled,
	}
}

// awaitsInvitation reports whether a node stays off until a join command.
func (s *system) awaitsInvitation(node int) bool {
	return s.world.Option(optionLatecomers) && node >= firstLatecomer && !s.slots[node].invited
}

// start makes a new incarnation, on the links that the options call for.
func (s *system) start(n *sim.Node) (transport.Machine[[]byte], error) {
	slot := &s.slots[n.Index()]
	if s.awaitsInvitation(n.Index()) {
		return nil, nil //nolint:nilnil // the node stays off
	}
	cfg := s.config(n)
	contact := n
	if !s.world.Option(optionPeers) {
		contact = s.takeContact(n)
	}
	node, err := s.newNode(n, contact, cfg)
	if err != nil {
		return nil, err
	}
	slot.current = &incarnation{
		id: len(s.incarnations), node: n, nickname: cfg.Nickname, chat: node, contact: contact, startedAt: s.world.Elapsed(),
		heard: make(map[int]int), warned: make(map[int]bool),
	}
	s.incarnations = append(s.incarnations, slot.current)
	machine := transport.Encode(node, chat.Codec{})
	if s.streams || s.bare() {
		return machine, nil
	}
	return rmp.NewLayer(machine, rmp.Config{Rand: n.Rand(), Classic: s.world.Option(optionClassic), KeepAlive: rmp.DefaultKeepAlive})
}

func (s *system) config(n *sim.Node) chat.Config {
	cfg := chat.Config{Nickname: s.nickname(n), Rand: n.Rand(), ShareState: s.world.Option(optionState), SnapshotTimeout: timeout}
	if s.world.Option(optionTight) {
		cfg.QueueBytes = 8 << 10
		cfg.BacklogBytes = 4 << 10
		cfg.Patience = tightPatience
	}
	if s.world.Option(optionDrop) {
		cfg.DropSlowAfter = dropSlowAfter
	}
	return cfg
}

func (s *system) newNode(n, contact *sim.Node, cfg chat.Config) (*chat.Node, error) {
	if s.world.Option(optionPeers) {
		var peers []transport.Addr
		for _, peer := range s.world.Nodes() {
			peers = append(peers, n.AddrFor(peer))
		}
		return chat.NewWithPeers(cfg, peers)
	}
	if contact != n {
		cfg.Contact = n.AddrFor(contact)
	}
	return chat.New(cfg)
}

// bare reports whether chat runs straight on datagrams.
func (s *system) bare() bool {
	return !s.streams && s.world.Option(optionBare) && !s.world.Option(optionClassic)
}

func (s *system) patience() time.Duration {
	if s.world.Option(optionTight) {
		return tightPatience
	}
	return defaultPatience
}

func (s *system) nickname(n *sim.Node) string {
	i := n.Index()
	nodes := len(s.slots)
	if s.world.Option(optionNamesakes) && i >= nodes-2 && !s.slots[i].renamed {
		return "twin"
	}
	if s.world.Option(optionReversed) {
		i = nodes - 1 - i
	}
	if names := []string{"ann", "bob", "cat", "dan", "eve", "fay"}; i < len(names) {
		return names[i]
	}
	return fmt.Sprintf("guest%04d", i)
}

// takeContact returns the node through which n joins, or n if it founds a group. A
// contact that a command chose serves only once.
func (s *system) takeContact(n *sim.Node) *sim.Node {
	slot := &s.slots[n.Index()]
	if contact := slot.contact; contact != nil {
		slot.contact = nil
		return contact
	}
	if n.Boots() == 1 {
		return s.world.Node(0)
	}
	members := slices.DeleteFunc(s.running(), func(inc *incarnation) bool {
		return (inc.view == nil && !inc.founder()) || s.behindNAT(inc.node)
	})
	if len(members) == 0 {
		return n
	}
	return members[s.world.Random(len(members))].node
}

// running returns the incarnations that have neither crashed nor stopped.
func (s *system) running() []*incarnation {
	var incarnations []*incarnation
	for _, slot := range s.slots {
		if slot.current != nil && !slot.current.stopped {
			incarnations = append(incarnations, slot.current)
		}
	}
	return incarnations
}

func (s *system) stopped(n *sim.Node) {
	slot := &s.slots[n.Index()]
	if inc := slot.current; !inc.stopped {
		inc.markStopped(s.world.Elapsed())
		s.noteDeparture(inc, false)
	}
	slot.current = nil
}

// observe reads and checks a node's events, unless its user has stopped reading.
func (s *system) observe(n *sim.Node) error {
	inc := s.slots[n.Index()].current
	inc.drained = false
	s.watchTransfer(inc)
	s.finishSnapshot(inc)
	if s.world.Elapsed() < inc.readsAt {
		return s.readRation(inc)
	}
	if !inc.stopped {
		if err := cmp.Or(s.checkDepartures(inc), s.checkDelay(inc), s.checkPace(inc), s.checkTransferTime(inc)); err != nil {
			return err
		}
	}
	for event, ok := inc.chat.NextEvent(); ok; event, ok = inc.chat.NextEvent() {
		if err := s.check(inc, event); err != nil || inc.taking != nil {
			return err
		}
	}
	inc.drained = true
	s.closeDepartures(inc)
	return s.checkLastWords(inc)
}

// readRation is observe for a user that is slow.
func (s *system) readRation(inc *incarnation) error {
	if inc.ration == 0 || s.world.Elapsed() < inc.haltsUntil {
		return nil
	}
	event, ok := inc.chat.NextEvent()
	if !ok {
		return nil
	}
	inc.ration--
	return s.check(inc, event)
}

func (s *system) check(inc *incarnation, event chat.Event) error {
	if inc.stopped {
		return fmt.Errorf("event: %v reported %+v after it stopped", inc.node, event)
	}
	if _, isState := event.(chat.State); inc.stateFollows && !isState && !errors.Is(inc.chat.Err(), chat.ErrTooSlow) {
		return fmt.Errorf("state: %v reported %T in place of the state that its view promised", inc.node, event)
	}
	switch e := event.(type) {
	case chat.StateRequest:
		s.takeSnapshot(inc, e)
	case chat.State:
		return s.checkState(inc, e)
	case chat.Said:
		return s.checkSaid(inc, e)
	case chat.View:
		return s.checkView(inc, e)
	case chat.Stopped:
		return s.checkStopped(inc, e)
	}
	return nil
}

// checkStopped also plays the user, who runs the program again.
func (s *system) checkStopped(inc *incarnation, e chat.Stopped) error {
	n := inc.node
	n.Logf("stopped: %v", e.Err)
	inc.markStopped(s.world.Elapsed())
	s.noteStop(inc, e)
	s.world.After(500*time.Millisecond, func() error {
		if s.slots[n.Index()].current == inc {
			n.Restart()
		}
		return nil
	})
	switch {
	case errors.Is(e.Err, chat.ErrNicknameTaken):
		s.slots[n.Index()].renamed = s.world.Calm()
		return s.checkRefusal(inc)
	case errors.Is(e.Err, chat.ErrTooSlow):
		return s.checkDropped(inc)
	case e.Err != nil:
		return s.checkJoinFailure(inc)
	default:
		s.noteDeparture(inc, true)
		return s.checkLeave(inc)
	}
}
