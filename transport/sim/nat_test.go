package sim_test

import (
	"testing"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// seenBy has a node send to a public one, and returns the source that it saw.
func (s *stage) seenBy(public, node int) transport.Addr {
	s.t.Helper()
	if !s.reaches(node, s.Node(public).Addr(), public) {
		s.t.Fatalf("n%d cannot reach the public n%d", node, public)
	}
	return s.puppets[public].lastFrom
}

func (s *stage) reaches(from int, addr transport.Addr, to int) bool {
	s.sendTo(from, addr, "ping")
	s.Wait(10 * ms)
	return len(s.heard(to)) > 0
}

func TestNATMapsAndFilters(t *testing.T) {
	for kind, want := range map[sim.NATKind]struct{ stranger, samePort bool }{
		sim.FullCone:           {stranger: true, samePort: true},
		sim.RestrictedCone:     {samePort: true},
		sim.PortRestrictedCone: {samePort: true},
		sim.Symmetric:          {},
	} {
		s := newStage(t, sim.Plan{NATs: []sim.NAT{{Kind: kind, Nodes: []int{2}}}})
		outer := s.seenBy(0, 2)
		if outer == s.Node(2).Addr() || s.reaches(0, s.Node(2).Addr(), 2) {
			t.Errorf("%s: the private address is usable outside", kind)
		}
		if !s.reaches(0, outer, 2) {
			t.Errorf("%s: an answer does not get in", kind)
		}
		if got := s.reaches(1, outer, 2); got != want.stranger {
			t.Errorf("%s: a stranger gets in: %v", kind, got)
		}
		if got := s.seenBy(1, 2) == outer; got != want.samePort {
			t.Errorf("%s: two destinations see one port: %v", kind, got)
		}
	}
}

func TestHolePunchingWorksWhereItDoesInLife(t *testing.T) {
	kinds := []sim.NATKind{sim.FullCone, sim.RestrictedCone, sim.PortRestrictedCone, sim.Symmetric}
	for i, a := range kinds {
		for _, b := range kinds[i:] {
			s := newStage(t, sim.Plan{NATs: []sim.NAT{{Kind: a, Nodes: []int{1}}, {Kind: b, Nodes: []int{2}}}})
			outer1, outer2 := s.seenBy(0, 1), s.seenBy(0, 2)
			s.reaches(1, outer2, 2)
			got := s.reaches(2, outer1, 1) && s.reaches(1, s.puppets[1].lastFrom, 2)
			if want := b != sim.Symmetric || a == sim.FullCone || a == sim.RestrictedCone; got != want {
				t.Errorf("%s with %s: connected %v, want %v", a, b, got, want)
			}
		}
	}
}

func TestNATHasNoHairpin(t *testing.T) {
	s := newStage(t, sim.Plan{Nodes: 4, NATs: []sim.NAT{
		{Kind: sim.FullCone, Nodes: []int{1, 2}},
		{Kind: sim.FullCone, Nodes: []int{3}},
	}})
	outer := s.seenBy(0, 2)
	if s.seenBy(0, 1) == outer {
		t.Error("two nodes share an outer port")
	}
	if s.reaches(1, outer, 2) {
		t.Error("a neighbour got in by the outer address")
	}
	if !s.reaches(1, s.Node(2).Addr(), 2) || s.puppets[2].lastFrom != s.Node(1).Addr() {
		t.Error("neighbours do not see each other's own addresses")
	}
	if s.reaches(3, s.Node(2).Addr(), 2) {
		t.Error("a private address works from another private network")
	}
}

func TestOnlyPacketsOutKeepAMappingAlive(t *testing.T) {
	s := newStage(t, sim.Plan{NATs: []sim.NAT{{Kind: sim.FullCone, Nodes: []int{1}, Timeout: 10 * time.Second}}})
	outer := s.seenBy(0, 1)
	s.Wait(9 * time.Second)
	s.seenBy(0, 1)
	if s.Wait(9 * time.Second); !s.reaches(0, outer, 1) {
		t.Error("a refreshed mapping expired")
	}
	if s.Wait(2 * time.Second); s.reaches(0, outer, 1) {
		t.Error("a mapping outlived its timeout")
	}
}

func TestRebindLetsANeighbourInheritThePort(t *testing.T) {
	s := newStage(t, sim.Plan{NATs: []sim.NAT{{Kind: sim.PortRestrictedCone, Nodes: []int{1, 2}}}})
	outer := s.seenBy(0, 1)
	for range 50 {
		if s.Apply(sim.Action{Node: 1, Fault: sim.Rebind}); s.reaches(0, outer, 1) {
			t.Fatal("a mapping survived a rebind")
		}
		if s.seenBy(0, 2) == outer && s.reaches(0, outer, 2) {
			return
		}
	}
	t.Error("the port was never inherited")
}
