package penguardsim

import (
	"slices"
	"testing"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport/sim"
)

func TestKickedGuardianFindsOut(t *testing.T) {
	s := newGroup(t, 3, sim.Plan{})
	s.Command(jake, "see", 0)
	s.Command(jake, "add", 0)
	s.Wait(second)
	s.BeginFlow()
	s.fault(jake, sim.Deaf, 40*second, liaisonNode, nico, josh)
	s.Command(josh, "kick", jake-1)
	s.Command(jake, "add", 1)
	s.Wait(32 * second)
	// His statuses have kept coming, with the penguin in sight and a higher number.
	s.expect("josh nico p1", nico, josh)
	s.expectCount(nico, "PenguinMissing", 1)
	s.Wait(15 * second)
	s.expect("jake", jake)
	s.expectCount(jake, "Kicked{By:josh", 1)
	s.ExpectFlow("GS_PING", "GS_REGISTER", "SG_ACK", "GG_STATUS", "GG_ACK", "GG_KICK", "GG_GRP_CHANGE")
	s.Settle()
}

func TestOldKickAfterRejoining(t *testing.T) {
	s := newGroup(t, 3, sim.Plan{})
	old := s.Duplicate(josh, jake, "GG_KICK")
	s.Command(josh, "kick", jake-1)
	s.Wait(second)
	s.join(jake, josh)
	old.Release()
	s.Wait(20 * second)
	s.expect("jake josh nico", nico, josh, jake)
	s.end()
}

func TestRejoinAfterKickingEachOther(t *testing.T) {
	s := newGroup(t, 2, sim.Plan{})
	s.Command(nico, "add", 0)
	s.Wait(second)
	s.fault(nico, sim.Partition, second)
	s.Command(nico, "kick", josh-1)
	s.Command(josh, "kick", nico-1)
	s.Wait(2 * second)
	s.join(nico, josh)
	s.expect("josh nico p1", nico, josh)
	s.Settle()
}

func TestStrangers(t *testing.T) {
	s := newScript(t, 3, sim.Plan{})
	s.Wait(second)
	s.join(josh, nico)
	s.Command(nico, "add", 0)
	s.Wait(second)
	s.BeginFlow()
	stranger, liaison := s.Node(jake).Addr(), s.Node(liaisonNode).Addr()
	for _, m := range []pgp.Message{
		{Type: pgp.GGGroupInfo, Name: "jake", Seq: 9, Guardians: listed("jake")},
		{Type: pgp.GGGroupChange, Name: "jake", Seq: 9, Guardians: listed("jake", "nico")},
		{Type: pgp.GGCommit, Name: "jake", Seq: 9},
		{Type: pgp.GGStatus, Name: "jake", Seq: 9, Guardians: listed("jake", "nico")},
		{Type: pgp.GGStatus, Name: "josh", Seq: 9, Guardians: listed("jake", "josh", "nico")},
		{Type: pgp.GGKick},
		{Type: pgp.GGKick, Name: "jake"},
		{Type: pgp.GGKick, Name: "josh"},
	} {
		s.inject(stranger, nico, m)
		s.inject(liaison, nico, m)
		s.Wait(second / 100)
	}
	s.inject(s.Node(josh).Addr(), nico, pgp.Message{Type: pgp.GGKick})
	s.inject(stranger, nico, pgp.Message{Type: pgp.SGMergeReq, User: "jake", IP: "10.0.0.4", Port: 7000})
	s.fault(josh, sim.Crash, 20*second) // so that no status can undo a kick
	s.Wait(25 * second)
	s.expect("josh nico p1", nico, josh)
	if dropped := s.run.phones[nico].guardian.Dropped(); dropped < 18 {
		t.Errorf("%d messages were dropped, want all 18", dropped)
	}
	s.end()
}

func TestOldInvitation(t *testing.T) {
	s := newScript(t, 2, sim.Plan{})
	s.Wait(second)
	old := s.Duplicate(liaisonNode, josh, "GG_GRP_INFO")
	s.join(josh, nico)
	s.Command(josh, "leave")
	s.Wait(second)
	s.Command(josh, "join", nico-1, deny)
	s.Wait(second / 100)
	old.Release()
	s.Wait(second)
	s.expect("josh", josh)
	s.expectCount(josh, "request denied", 1)
	s.end()
}

func TestMergeOfTwoGroups(t *testing.T) {
	s := newScript(t, 4, sim.Plan{})
	s.Wait(second)
	s.join(josh, nico)
	s.join(phil, jake)
	s.Command(nico, "add", 0)
	s.Command(phil, "add", 1)
	s.Wait(second)
	s.BeginFlow()
	s.join(jake, josh)
	s.expect("jake josh nico phil p1 p2", nico, josh, jake, phil)
	s.end()
}

func TestLeaveHandsOverChanges(t *testing.T) {
	s := newGroup(t, 3, sim.Plan{})
	s.fault(jake, sim.Partition, 15*second)
	s.Command(jake, "add", 0)
	s.Wait(6 * second)
	s.Command(jake, "leave")
	s.Wait(6 * second)
	s.Node(jake).Restart()
	s.Wait(15 * second)
	s.expect("josh nico p1", nico, josh)
	s.expect("jake", jake)
	s.Settle()
}

func TestLostRegistrationAck(t *testing.T) {
	s := newScript(t, 1, sim.Plan{NATs: []sim.NAT{{Kind: sim.Symmetric, Nodes: []int{nico}}}})
	s.Drop(liaisonNode, nico, "SG_ACK")
	s.Wait(second / 2)
	s.fault(nico, sim.Rebind, 0)
	s.Node(nico).Restart()
	s.Node(liaisonNode).Restart()
	s.Wait(second)
	if !s.status(nico).Registered {
		t.Fatalf("not registered: %v", s.status(nico).LiaisonErr)
	}
	s.ExpectFlow()
}

func TestLiaisonLosesRegistry(t *testing.T) {
	s := newScript(t, 2, sim.Plan{})
	s.Wait(second)
	s.fault(liaisonNode, sim.Wipe, second)
	s.Wait(6 * second)
	s.join(josh, nico)
	s.Settle()
}

func TestLiaisonTrustsNoName(t *testing.T) {
	s := newScript(t, 2, sim.Plan{})
	s.Wait(second)
	s.BeginFlow()
	s.inject(sim.Stranger, liaisonNode, pgp.Message{Type: pgp.GGKick, RecipientIP: "10.0.0.2", RecipientPort: 7000})
	s.inject(sim.Stranger, liaisonNode, pgp.Message{Type: pgp.GSGroupReq, Name: "josh", User: "nico"})
	s.inject(s.Node(josh).Addr(), liaisonNode, pgp.Message{Type: pgp.GGAck, Name: "josh", RecipientIP: "10.9.9.9", RecipientPort: 53})
	s.inject(s.Node(josh).Addr(), liaisonNode, pgp.Message{Type: pgp.GGAck, Name: "jake", RecipientIP: "10.0.0.2", RecipientPort: 7000})
	s.Wait(second)
	s.expectCount(liaisonNode, "GG_", 0)
	s.expectCount(liaisonNode, "SG_MERGE_REQ", 0)
	s.end()
}

func TestOldStatus(t *testing.T) {
	for _, restart := range []bool{false, true} {
		s := newGroup(t, 2, sim.Plan{})
		s.Command(nico, "see", 0)
		s.Command(nico, "add", 0)
		s.Wait(second)
		old := s.Hold(nico, josh, "GG_STATUS")
		s.Await(6*second, func() bool { return old.Caught() > 0 })
		if restart {
			s.Node(nico).Restart()
		} else {
			s.Command(nico, "unsee", 0)
		}
		s.Wait(2 * second)
		old.Release()
		s.Wait(second / 10)
		if tag := s.status(josh).Penguins[0]; slices.Contains(tag.SeenBy, "nico") || tag.Unseen < 2*second {
			t.Fatalf("restart %v: josh believed the old status: %+v", restart, tag)
		}
		if !restart {
			s.endWithStatuses()
		}
	}
}

func TestAlarm(t *testing.T) {
	s := newGroup(t, 3, sim.Plan{})
	s.Command(jake, "see", 0)
	s.Command(nico, "add", 0)
	s.Wait(100 * second)
	s.BeginFlow()
	s.Command(jake, "unsee", 0)
	s.Wait(24 * second)
	for _, wait := range []int{0, 1} {
		for node := nico; node <= jake; node++ {
			s.expectCount(node, "PenguinMissing", wait)
		}
		s.Wait(6 * second)
	}
	s.Command(josh, "see", 0)
	s.Wait(second)
	s.expectCount(nico, "PenguinFound", 1)
	s.end()
}
