package filesearchsim

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/filesearch"
	"github.com/stepnet/stepnet/transport"
)

const (
	// repairTime is how far apart two crashes must be to count as single.
	repairTime = 15 * time.Second
	// briefStall is too short for anyone to be taken for dead.
	briefStall = 3 * time.Second
	// longStall may keep an heir from the others until the leave times out.
	longStall = 10 * time.Second
)

func (m *member) join(peer int) error {
	return m.begun(m.Join(m.host.Now(), m.system.world.Node(peer).Addr()))
}

func (m *member) joined(e filesearch.Joined) {
	m.commands--
	if e.Err != nil {
		m.host.Logf("joined: %v", e.Err)
		return
	}
	m.host.Logf("joined %v", m.system.world.NodeAt(e.Peer))
	if a, b := m.root(), m.met[e.Peer].root(); a != b {
		a.group = b
	}
}

func (m *member) root() *member {
	for ; m.group != nil; m = m.group {
		m.group = cmp.Or(m.group.group, m.group)
	}
	return m
}

func (m *member) leave() error {
	m.leaving = true
	return m.begun(m.Leave(m.host.Now()))
}

func (m *member) departed(e filesearch.Left) error {
	w := m.system.world
	m.commands--
	m.left = true
	m.host.Logf("left: %s", outcome(e.Err))
	if e.Err != nil && m.system.stalled() <= longStall {
		return fmt.Errorf("leave: %v: %w", m.host, e.Err)
	}
	var linger time.Duration
	if w.Option(optionLinger) {
		linger = 200 * time.Millisecond
	}
	m.later(linger, func() {
		if m.host.Exit(); w.Option(optionComeBack) {
			w.After(50*time.Millisecond, func() error {
				if !m.host.Up() {
					m.host.Restart()
				}
				return nil
			})
		}
	})
	return nil
}

func (s *system) stalled() (total time.Duration) {
	plan := s.world.Plan()
	for _, a := range plan.Actions {
		if a.Fault&stalls != 0 {
			total += cmp.Or(a.For, plan.Duration)
		}
	}
	return total
}

// promised reports whether the overlay must survive what has happened to it,
// whatever its nodes had time to learn. No overlay survives everything: those who
// know only of nodes that have vanished have no way to meet again.
func (s *system) promised() bool {
	stalled := s.stalled()
	mild := stalled <= briefStall
	for i, at := range s.crashes {
		mild = mild && stalled == 0 && (i == 0 || at-s.crashes[i-1] >= repairTime)
	}
	return mild || s.vanished() < 2
}

func (s *system) memberAt(addr transport.Addr) *member {
	return s.members[s.world.NodeAt(addr).Index()]
}

func (s *system) checkOverlay() error {
	for _, m := range s.members {
		if m == nil {
			continue
		}
		for _, addr := range m.Status().Neighbours {
			if peer := s.memberAt(addr); peer == nil || !slices.Contains(peer.Status().Neighbours, m.host.Addr()) {
				return fmt.Errorf("mutual: %v takes %v for a neighbour, but not the other way", m.host, s.world.NodeAt(addr))
			}
		}
	}
	return s.checkConnected()
}

func (s *system) checkConnected() error {
	part := make(map[*member]*member) // the first of those that it is connected to
	for _, m := range s.members {
		if m != nil && part[m] == nil {
			for other := range s.distances(m) {
				part[other] = m
			}
		}
	}
	promised, firsts := s.promised(), make(map[*member]*member)
	for _, m := range s.members {
		if m == nil || m.left {
			continue
		}
		for _, lead := range m.leads() {
			if lead.present() && part[lead] != part[m] {
				return fmt.Errorf("connected: %v is cut off from %v, which it has heard of", m.host, lead.host)
			}
		}
		first := cmp.Or(firsts[m.root()], m)
		if firsts[m.root()] = first; promised && part[m] != part[first] {
			return fmt.Errorf("connected: %v is cut off from %v", m.host, first.host)
		}
	}
	if len(s.crashes) > 0 {
		s.world.Reach(situationRepair)
	}
	return nil
}

// distances counts the hops to each member that from can reach. Neighbourhoods
// must be mutual.
func (s *system) distances(from *member) map[*member]int {
	hops := map[*member]int{from: 0}
	for queue := []*member{from}; len(queue) > 0; queue = queue[1:] {
		for _, addr := range queue[0].Status().Neighbours {
			next := s.memberAt(addr)
			if _, seen := hops[next]; !seen {
				hops[next] = hops[queue[0]] + 1
				queue = append(queue, next)
			}
		}
	}
	return hops
}
