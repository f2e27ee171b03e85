package chatsim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/chat"
	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// system is one run.
type system struct {
	w       *sim.World
	streams bool
	seats   []seat
	lives   []*life
	views   map[uint64]*view
	scratch []byte
}

// seat is what outlasts the processes on one node.
type seat struct {
	life    *life // nil while the node is down
	contact *sim.Node
	invited bool
	renamed bool // it has given up the nickname that it shared
}

// life is one process.
type life struct {
	id       int
	node     *sim.Node
	nickname string
	chat     *chat.Node
	founder  bool
	leaving  bool
	stopped  bool
	endedAt  time.Duration
	readsAt  time.Duration // it reads no events before

	said   []utterance
	view   *view
	count  int         // of messages delivered in view
	heard  map[int]int // by sender: its last message delivered here
	warned map[int]bool
}

func newSystem(w *sim.World, streams bool) *system {
	return &system{w: w, streams: streams, seats: make([]seat, len(w.Nodes())), views: make(map[uint64]*view)}
}

func (s *system) hooks() sim.System {
	return sim.System{
		Start: s.start, Command: s.command, Observe: s.observe, Stopped: s.stopped, Calm: s.calm, Settled: s.settled,
	}
}

func (s *system) start(n *sim.Node) (transport.Machine[[]byte], error) {
	seat := &s.seats[n.Index()]
	if s.w.Option(optionLatecomers) && n.Index() >= 3 && !seat.invited {
		return nil, nil //nolint:nilnil // the node stays off
	}
	cfg := chat.Config{Nickname: s.nickname(n), Rand: n.Rand()}
	if contact := s.contact(n); contact != n {
		cfg.Contact = contact.Addr()
	}
	if s.w.Option(optionTight) {
		cfg.QueueBytes, cfg.BacklogBytes, cfg.Patience = 8<<10, 4<<10, 2*time.Second
	}
	node, err := chat.New(cfg)
	if err != nil {
		return nil, err
	}
	seat.life = &life{
		id: len(s.lives), node: n, nickname: cfg.Nickname, chat: node, founder: cfg.Contact == "",
		heard: make(map[int]int), warned: make(map[int]bool),
	}
	s.lives = append(s.lives, seat.life)
	machine := transport.Encode(node, chat.Codec{})
	classic := s.w.Option(optionClassic)
	if s.streams || (s.w.Option(optionBare) && !classic) {
		return machine, nil
	}
	return rmp.NewLayer(machine, rmp.Config{Rand: n.Rand(), Classic: classic})
}

func (s *system) nickname(n *sim.Node) string {
	i, nodes := n.Index(), len(s.seats)
	if s.w.Option(optionNamesakes) && i >= nodes-2 && !s.seats[i].renamed {
		return "twin"
	}
	if s.w.Option(optionReversed) {
		i = nodes - 1 - i
	}
	if names := []string{"ann", "bob", "cat", "dan", "eve", "fay"}; i < len(names) {
		return names[i]
	}
	return fmt.Sprintf("guest%04d", i)
}

// contact returns the node through which n joins, or n if it founds a group.
func (s *system) contact(n *sim.Node) *sim.Node {
	seat := &s.seats[n.Index()]
	if contact := seat.contact; contact != nil {
		seat.contact = nil
		return contact
	}
	if n.Boots() == 1 {
		return s.w.Node(0)
	}
	members := slices.DeleteFunc(s.running(), func(l *life) bool { return l.view == nil && !l.founder })
	if len(members) == 0 {
		return n
	}
	return members[s.w.Random(len(members))].node
}

func (s *system) running() []*life {
	var lives []*life
	for _, seat := range s.seats {
		if seat.life != nil && !seat.life.stopped {
			lives = append(lives, seat.life)
		}
	}
	return lives
}

func (s *system) stopped(n *sim.Node) {
	seat := &s.seats[n.Index()]
	if l := seat.life; !l.stopped {
		l.stopped, l.endedAt = true, s.w.Elapsed()
	}
	seat.life = nil
}

func (s *system) observe(n *sim.Node) error {
	l := s.seats[n.Index()].life
	for s.w.Elapsed() >= l.readsAt {
		event, ok := l.chat.NextEvent()
		if !ok {
			break
		}
		if err := s.check(l, event); err != nil {
			return err
		}
	}
	return s.checkDelay(l)
}

func (s *system) check(l *life, event chat.Event) error {
	if l.stopped {
		return fmt.Errorf("event: %v reported %+v after it stopped", l.node, event)
	}
	switch e := event.(type) {
	case chat.Said:
		return s.checkSaid(l, e)
	case chat.View:
		return s.checkView(l, e)
	case chat.Stopped:
		return s.checkStopped(l, e)
	}
	return nil
}

// checkStopped also plays the user, who runs the program again.
func (s *system) checkStopped(l *life, e chat.Stopped) error {
	n := l.node
	n.Logf("stopped: %v", e.Err)
	l.stopped, l.endedAt = true, s.w.Elapsed()
	switch {
	case errors.Is(e.Err, chat.ErrNicknameTaken):
		if !slices.ContainsFunc(s.lives, func(o *life) bool { return o.node != n && o.nickname == l.nickname }) {
			return fmt.Errorf("refusal: %v was refused %q, which nobody else has used", n, l.nickname)
		}
		s.seats[n.Index()].renamed = s.w.Calm()
		if l.view != nil {
			s.w.Reach(reachedNamesake)
		} else {
			s.w.Reach(reachedRefusal)
		}
	case e.Err != nil:
		s.w.Reach(reachedJoinFail)
	case l.heard[l.id] != len(l.said):
		return fmt.Errorf("gap: %v left after delivering %d of its %d messages", n, l.heard[l.id], len(l.said))
	case l.view != nil && l.view.leader == l.nickname && len(l.view.members) > 1:
		s.w.Reach(reachedHandOver)
	}
	s.w.After(500*time.Millisecond, func() error {
		if s.seats[n.Index()].life == l {
			n.Restart()
		}
		return nil
	})
	return nil
}

// calm has everyone join, read and speak.
func (s *system) calm() error {
	for _, n := range s.w.Nodes() {
		if seat := &s.seats[n.Index()]; seat.life != nil {
			seat.life.readsAt = 0
			n.Do(func(now transport.Now) error { return s.say(now, seat.life, 0) })
		} else if !seat.invited {
			seat.invited = true
			n.Restart()
		}
	}
	return nil
}
