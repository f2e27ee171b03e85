package chatsim

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/stepnet/stepnet/chat"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// view is what all members together have shown of one view.
type view struct {
	id       uint64
	leader   string
	members  []chat.Member
	missed   bool
	sequence []label
	lives    []*life // that have entered it
	// parents are the views from which it was entered, each with the number of
	// messages delivered there.
	parents map[*view]int
	// knows are the members, present and past, that the group has to look for.
	knows map[chat.Member]bool
}

type label struct{ life, number int }

func (v *view) String() string { return fmt.Sprintf("%04x", v.id>>48) }

func (v *view) has(nickname string) bool {
	return slices.ContainsFunc(v.members, func(m chat.Member) bool { return m.Nickname == nickname })
}

func (l *life) member() chat.Member { return chat.Member{Nickname: l.nickname, Addr: l.node.Addr()} }

func (s *system) checkSaid(l *life, e chat.Said) error {
	m, err := s.identify(l, e)
	if err != nil {
		return err
	}
	v, sender, last := l.view, s.lives[m.life], l.heard[m.life]
	l.node.Logf("%s: message %d", e.From, m.number)
	if l.count == len(v.sequence) {
		v.sequence = append(v.sequence, m)
	}
	switch {
	case m.number <= last:
		return fmt.Errorf("duplicate: %v delivered message %d of %s after message %d", l.node, m.number, e.From, last)
	case m.number > last+1 && (e.Own || (last > 0 && !l.warned[m.life])):
		return fmt.Errorf("gap: %v delivered message %d of %s right after message %d", l.node, m.number, e.From, last)
	case v.sequence[l.count] != m:
		return fmt.Errorf("order: %v differs from another member at message %d of view %v", l.node, l.count+1, v)
	}
	l.heard[m.life] = m.number
	l.count++
	delete(l.warned, m.life)
	if u := &sender.said[m.number-1]; u.first == nil {
		u.first = v
	} else if u.first != v {
		s.w.Reach(reachedResent)
	}
	if leader := v.lives[0]; leader.stopped && l.readsAt == 0 && s.w.Elapsed()-leader.endedAt > time.Second {
		s.w.Reach(reachedCollected)
	}
	return nil
}

// identify finds the message that e reports, which must be intact.
func (s *system) identify(l *life, e chat.Said) (label, error) {
	if l.view == nil || !l.view.has(e.From) {
		return label{}, fmt.Errorf("view: %v delivered a message of %q, who is not in its view", l.node, e.From)
	}
	if len(e.Data) >= labelBytes {
		m := label{int(binary.BigEndian.Uint32(e.Data)), int(binary.BigEndian.Uint32(e.Data[4:]))}
		if m.life >= 0 && m.life < len(s.lives) && m.number > 0 && m.number <= len(s.lives[m.life].said) {
			sender, padding := s.lives[m.life], e.Data[labelBytes:]
			if sender.nickname == e.From && e.Own == (sender == l) &&
				sender.said[m.number-1].size == len(e.Data) && bytes.Count(padding, []byte{0}) == len(padding) {
				spoil(e.Data)
				return m, nil
			}
		}
	}
	return label{}, fmt.Errorf("content: %v delivered %d bytes that %s did not say", l.node, len(e.Data), e.From)
}

func (s *system) checkView(l *life, e chat.View) error {
	v, from := s.views[e.ID], l.view
	if v == nil {
		v = &view{
			id: e.ID, leader: e.Leader, members: e.Members, missed: e.Missed,
			parents: make(map[*view]int), knows: make(map[chat.Member]bool),
		}
		s.views[e.ID] = v
	}
	l.node.Logf("view %v of %v, led by %s, missed=%t", v, nicknames(e.Members), e.Leader, e.Missed)
	names := nicknames(e.Members)
	switch {
	case v.leader != e.Leader || v.missed != e.Missed || !slices.Equal(v.members, e.Members):
		return fmt.Errorf("view: %v and another member disagree on view %v", l.node, v)
	case !v.has(l.nickname) || !v.has(e.Leader) || len(slices.Compact(names)) != len(e.Members) || slices.Contains(v.lives, l):
		return fmt.Errorf("view: %v entered %v of %v led by %s, which is ill-formed or not new", l.node, v, e.Members, e.Leader)
	}
	if v.lives = append(v.lives, l); l.nickname == v.leader {
		v.lives[0], v.lives[len(v.lives)-1] = l, v.lives[0]
	}
	if from != nil {
		if err := s.checkTransition(l, from, v, e); err != nil {
			return err
		}
	}
	for _, m := range e.Members {
		v.knows[m] = true
	}
	l.view, l.count = v, 0
	return nil
}

func (s *system) checkTransition(l *life, from, to *view, e chat.View) error {
	count, known := to.parents[from]
	if known && count != l.count {
		return fmt.Errorf("synchrony: %v delivered %d messages in view %v and another member %d, yet both went on to %v",
			l.node, l.count, from, count, to)
	}
	if to.parents[from] = l.count; len(to.parents) > 1 && !to.missed {
		return fmt.Errorf("warning: view %v brings groups together and is not marked Missed", to)
	}
	if e.Missed {
		for _, sender := range s.lives {
			l.warned[sender.id] = l.warned[sender.id] || slices.Contains(nicknames(e.Joined), sender.nickname)
		}
	}
	if !known {
		s.inherit(from, to, e)
	}
	s.noteSituations(l, from, e)
	return s.checkTogether(l, e)
}

// inherit passes on whom a group knows of, but for those who chose to leave.
func (s *system) inherit(from, to *view, e chat.View) {
	knows := maps.Clone(from.knows)
	for _, other := range s.lives {
		if other.leaving && slices.Contains(e.Left, other.member()) {
			delete(knows, other.member())
		}
	}
	maps.Copy(to.knows, knows)
}

func (s *system) noteSituations(l *life, from *view, e chat.View) {
	if e.Leader != from.leader && !e.Missed && len(e.Members) > 1 {
		s.w.Reach(reachedElection)
	}
	if e.Missed && len(e.Joined) > 1 && len(from.members) > 1 {
		s.w.Reach(reachedMerge)
	}
	for _, m := range e.Left {
		if slices.Contains(e.Joined, m) {
			s.w.Reach(reachedReplaced)
		}
		n := s.w.NodeAt(m.Addr)
		if n == nil || !s.w.Reachable(n.Index(), l.node.Index()) || !s.w.Reachable(l.node.Index(), n.Index()) {
			continue
		}
		if other := s.seats[n.Index()].life; other != nil && !n.Paused() && other.readsAt > s.w.Elapsed() {
			s.w.Reach(reachedUnread)
		}
	}
}

func nicknames(members []chat.Member) []string {
	names := make([]string, len(members))
	for i, m := range members {
		names[i] = m.Nickname
	}
	return names
}

// spared reports whether the plan is mild and has no fault for the node at addr.
func (s *system) spared(addr transport.Addr) bool {
	plan, n := s.w.Plan(), s.w.NodeAt(addr)
	return s.w.Option(optionMild) && plan.Network.Corrupt == 0 && len(plan.Packets) == 0 &&
		!slices.ContainsFunc(plan.Actions, func(a sim.Action) bool { return a.Fault != 0 && a.Node == n.Index() })
}

func (s *system) checkTogether(l *life, e chat.View) error {
	for _, m := range e.Left {
		if s.spared(l.node.Addr()) && s.spared(m.Addr) {
			return fmt.Errorf("split: %v went on without %s, though no fault touched either", l.node, m.Nickname)
		}
	}
	return nil
}

func (s *system) checkDelay(l *life) error {
	const perFault = 3 * time.Second
	if l.view == nil || l.heard[l.id] == len(l.said) {
		return nil
	}
	waited := s.w.Elapsed() - l.said[l.heard[l.id]].at
	if waited <= perFault || !s.spared(l.node.Addr()) {
		return nil
	}
	var allowed time.Duration
	for _, a := range s.w.Plan().Actions {
		if a.Fault != 0 {
			allowed += perFault
		}
	}
	if waited > allowed {
		return fmt.Errorf("delay: %v has waited %v for its own message", l.node, waited)
	}
	return nil
}

func (s *system) settled() error {
	for _, seat := range s.seats {
		if l := seat.life; l != nil && (l.stopped || l.leaving || l.view == nil) {
			return fmt.Errorf("membership: %v is still joining or leaving", l.node)
		}
	}
	lives := s.running()
	for _, l := range lives {
		together := 0
		for _, other := range lives {
			if other.view == l.view {
				together++
			} else if l.view.knows[other.member()] {
				return fmt.Errorf("one group: %v is in view %v and %v in %v", l.node, l.view, other.node, other.view)
			}
		}
		switch {
		case together != len(l.view.members):
			return fmt.Errorf("one group: the view of %v lists %d members but has %d", l.node, len(l.view.members), together)
		case l.heard[l.id] != len(l.said):
			return fmt.Errorf("delivery: %v has delivered %d of its own %d messages", l.node, l.heard[l.id], len(l.said))
		case l.count != len(l.view.sequence):
			return fmt.Errorf("delivery: %v has %d of the %d messages of its view", l.node, l.count, len(l.view.sequence))
		}
	}
	return nil
}
