package penguardsim

import (
	"fmt"
	"testing"

	"github.com/stepnet/stepnet/transport/sim"
)

const noNAT sim.NATKind = "none"

var natKinds = []sim.NATKind{noNAT, sim.FullCone, sim.RestrictedCone, sim.PortRestrictedCone, sim.Symmetric}

func behind(kind sim.NATKind, nodes ...int) []sim.NAT {
	if kind == noNAT {
		return nil
	}
	return []sim.NAT{{Kind: kind, Nodes: nodes, Timeout: 8 * second}}
}

// eachNATMix gives every pair of NATs, and each NAT shared. Punchable tells
// whether any direct path exists.
func eachNATMix(t *testing.T, test func(t *testing.T, nats []sim.NAT, punchable bool)) {
	strict := func(k sim.NATKind) bool { return k == sim.Symmetric || k == sim.PortRestrictedCone }
	for _, a := range natKinds {
		for _, b := range natKinds {
			t.Run(fmt.Sprint(a, "+", b), func(t *testing.T) {
				test(t, append(behind(a, nico), behind(b, josh)...), !strict(a) || !strict(b) || (a != sim.Symmetric && b != sim.Symmetric))
			})
		}
		t.Run(fmt.Sprint("shared-", a), func(t *testing.T) { test(t, behind(a, nico, josh), true) })
	}
}

// guardTogether has nico rely on josh's eyes for two minutes.
func (s *script) guardTogether() {
	s.t.Helper()
	s.Command(josh, "see", 0)
	s.Command(nico, "add", 0)
	s.Wait(120 * second)
	s.expect("josh nico p1", nico, josh)
	s.expectCount(nico, "PenguinMissing", 0)
	s.expectCount(nico, "GuardianUnreachable", 0)
}

func TestEveryMixOfNATs(t *testing.T) {
	eachNATMix(t, func(t *testing.T, nats []sim.NAT, punchable bool) {
		s := newGroup(t, 2, sim.Plan{NATs: nats})
		if punchable { // then they must get by without the liaison
			s.Node(liaisonNode).Exit()
		}
		s.guardTogether()
		if a, b := s.peer(nico, josh).Relayed, s.peer(josh, nico).Relayed; a == punchable || b == punchable {
			t.Errorf("relayed: %v and %v, though punchable is %v", a, b, punchable)
		}
	})
}

func TestEveryMixOfNATsWithPublishedPrograms(t *testing.T) {
	for _, option := range []string{optionApp, optionLiaison} {
		t.Run(option, func(t *testing.T) {
			eachNATMix(t, func(t *testing.T, nats []sim.NAT, _ bool) {
				for _, joiner := range []int{nico, josh} {
					s := newScript(t, 2, sim.Plan{NATs: nats, Options: []string{option}})
					s.Wait(second)
					s.join(joiner, nico+josh-joiner)
					s.guardTogether()
				}
			})
		})
	}
}

func TestHolePunching(t *testing.T) {
	s := newScript(t, 2, sim.Plan{NATs: append(behind(sim.PortRestrictedCone, nico), behind(sim.PortRestrictedCone, josh)...)})
	s.Wait(second)
	s.BeginFlow()
	s.join(josh, nico)
	s.Wait(10 * second)
	s.endWithStatuses()
}

func TestInheritedAddress(t *testing.T) {
	s := newGroup(t, 3, sim.Plan{NATs: behind(sim.FullCone, josh, jake)})
	s.Command(josh, "see", 0)
	s.Command(nico, "add", 0)
	s.Wait(second)
	former := s.peer(josh, josh).Addr
	s.Node(josh).Exit()
	for s.peer(jake, jake).Addr != former {
		s.fault(jake, sim.Rebind, 0)
		s.Wait(5 * second)
	}
	s.BeginFlow()
	s.Command(nico, "add", 1)
	s.Wait(31 * second)
	// Jake has had all that was sent to josh's address, and has answered none of it.
	s.expectCount(nico, "Absent:[josh]", 1)
	if !s.peer(nico, josh).Unreachable || s.peer(nico, jake).Unreachable || s.run.phones[jake].guardian.Dropped() == 0 {
		t.Fatalf("nico has the two mixed up: %+v", s.status(nico))
	}
	s.Node(josh).Restart()
	s.Wait(11 * second)
	s.expect("jake josh nico p1 p2", nico, josh, jake)
	if now := s.peer(nico, josh); now.Unreachable || now.Addr == former {
		t.Fatalf("nico has not followed josh from %s: %+v", former, now)
	}
	s.end()
}

func TestBothMove(t *testing.T) {
	s := newGroup(t, 2, sim.Plan{NATs: append(behind(sim.Symmetric, nico), behind(sim.Symmetric, josh)...)})
	s.fault(nico, sim.Rebind, 0)
	s.fault(josh, sim.Rebind, 0)
	s.guardTogether()
}
