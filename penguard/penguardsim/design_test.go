package penguardsim

import (
	"errors"
	"slices"
	"testing"

	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/transport/sim"
)

// These are the nine scenarios of the original design.

func TestRegistration(t *testing.T) {
	s := newScript(t, 1, sim.Plan{})
	s.Wait(second)
	if !s.status(nico).Registered || s.run.liaison.Status().Users != 1 {
		t.Fatalf("not registered: %+v", s.status(nico))
	}
	s.ExpectFlow()
}

func TestFailedRegistration(t *testing.T) {
	s := newScript(t, 1, sim.Plan{})
	s.Wait(second)
	s.BeginFlow()
	s.fault(nico, sim.Wipe, second) // a new phone, and the same name
	s.Wait(second * 3 / 2)
	if err := s.status(nico).LiaisonErr; !errors.Is(err, penguard.ErrNameTaken) {
		t.Fatalf("got %v, want ErrNameTaken", err)
	}
	s.ExpectFlow()
}

func TestReregistration(t *testing.T) {
	s := newScript(t, 1, sim.Plan{})
	s.Wait(second)
	s.BeginFlow()
	s.Node(liaisonNode).Restart()
	s.Node(nico).Restart()
	s.Wait(second)
	if !s.status(nico).Registered {
		t.Fatalf("not registered: %+v", s.status(nico))
	}
	s.ExpectFlow()
}

func TestGroupJoin(t *testing.T) {
	s := newScript(t, 3, sim.Plan{})
	s.Wait(second)
	s.join(nico, josh)
	s.BeginFlow()
	s.join(jake, josh)
	s.expect("jake josh nico", nico, josh, jake)
	s.end()
}

func TestQuit(t *testing.T) {
	s := newGroup(t, 3, sim.Plan{})
	s.Command(jake, "see", 0)
	s.Command(nico, "see", 0)
	s.Command(jake, "add", 0)
	s.Wait(second)
	if by := s.status(josh).Penguins[0].SeenBy; !slices.Equal(by, []string{"jake", "nico"}) {
		t.Fatalf("seen by %v", by)
	}
	s.BeginFlow()
	s.Node(jake).Exit()
	s.Wait(31 * second)
	if by := s.status(josh).Penguins[0].SeenBy; !slices.Equal(by, []string{"nico"}) || !s.peer(josh, jake).Unreachable {
		t.Fatalf("seen by %v, and jake is %+v", by, s.peer(josh, jake))
	}
	s.expect("jake josh nico p1", nico, josh)
	s.endWithStatuses()
}

func TestKick(t *testing.T) {
	s := newGroup(t, 3, sim.Plan{})
	s.Node(jake).Exit()
	s.Command(josh, "kick", jake-1)
	s.Wait(second)
	s.expect("josh nico", nico, josh)
	s.end()
}

func TestSimultaneousKick(t *testing.T) {
	s := newGroup(t, 4, sim.Plan{})
	s.Command(josh, "kick", jake-1)
	s.Command(nico, "kick", phil-1)
	s.Wait(second)
	s.expect("jake josh nico phil", nico, josh, jake, phil)
	s.expectCount(josh, "change aborted", 1)
	s.expectCount(nico, "change aborted", 1)
	s.end()
}

func TestStatusUpdate(t *testing.T) {
	s := newGroup(t, 2, sim.Plan{})
	s.Command(nico, "add", 0)
	s.Wait(second)
	s.BeginFlow()
	s.Command(nico, "see", 0)
	s.Wait(second)
	if by := s.status(josh).Penguins[0].SeenBy; !slices.Equal(by, []string{"nico"}) || s.peer(nico, josh).Silence > second {
		t.Fatalf("seen by %v, and josh is %+v", by, s.peer(nico, josh))
	}
	s.endWithStatuses()
}

func TestDisconnectedGuardian(t *testing.T) {
	s := newGroup(t, 4, sim.Plan{})
	s.fault(nico, sim.Partition, 6*second)
	s.Command(josh, "add", 0)
	s.Wait(5*second + second/2)
	s.expect("jake josh nico phil p1", josh, jake, phil)
	s.expectCount(josh, "Absent:[nico]", 1)
	s.expect("jake josh nico phil", nico)
	s.Wait(6 * second)
	s.expect("jake josh nico phil p1", nico, josh, jake, phil)
	s.end()
}
