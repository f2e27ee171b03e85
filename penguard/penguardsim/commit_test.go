package penguardsim

import (
	"testing"

	"github.com/stepnet/stepnet/transport/sim"
)

func TestLostDecision(t *testing.T) {
	for name, lose := range map[string]func(s *script){
		"commit": func(s *script) { s.Drop(nico, josh, "GG_COMMIT") },
		"abort": func(s *script) {
			s.Drop(nico, josh, "GG_ABORT")
			s.Drop(jake, josh, "GG_GRP_CHANGE")
			s.Command(jake, "add", 2)
		},
		"initiator": func(s *script) {
			s.Drop(sim.Any, nico, "GG_VOTE_YES").Times(2)
			s.After(second/2, func() error { s.fault(nico, sim.Kill, 0); return nil })
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newGroup(t, 3, sim.Plan{})
			lose(s)
			s.Command(nico, "add", 0)
			s.Wait(second / 10)
			if !s.status(josh).Committing {
				t.Fatal("josh is not waiting for a decision")
			}
			s.Command(josh, "add", 1)
			s.Wait(16 * second)
			if s.status(josh).Committing || s.status(jake).Committing || s.run.phones[jake].penguins[macOf(1)] == nil {
				t.Fatalf("josh's own change did not go through: %+v", s.status(josh))
			}
			s.end()
		})
	}
}

// forkedGroup returns a group with two penguins, split into nico and josh, jake and phil.
func forkedGroup(t *testing.T) *script {
	t.Helper()
	s := newGroup(t, 4, sim.Plan{})
	s.Command(nico, "add", 0)
	s.Command(nico, "add", 1)
	s.Wait(second)
	s.BeginFlow()
	s.fault(nico, sim.Partition, 0, josh)
	return s
}

func (s *script) healFork() {
	s.t.Helper()
	s.Wait(11 * second)
	s.Heal()
	s.Wait(7 * second)
}

func (s *script) endFork() {
	s.t.Helper()
	s.ExpectFlow("GS_PING", "GS_REGISTER", "SG_ACK", "GG_STATUS", "GG_ACK", "GG_GRP_CHANGE")
	s.Settle()
}

func TestForkKeepsBothSides(t *testing.T) {
	s := forkedGroup(t)
	s.Command(nico, "add", 2)
	s.Command(nico, "remove", 0)
	s.Command(jake, "add", 3)
	s.Command(jake, "remove", 1)
	s.Wait(11 * second)
	s.expect("jake josh nico phil p2 p3", nico, josh)
	s.expect("jake josh nico phil p1 p4", jake, phil)
	if s.group(nico).seq != s.group(jake).seq {
		t.Fatal("the sides were meant to commit under one number")
	}
	s.healFork()
	s.expect("jake josh nico phil p3 p4", nico, josh, jake, phil)
	s.endFork()
}

func TestForkOverOneName(t *testing.T) {
	s := forkedGroup(t)
	s.Command(nico, "add", 2)
	s.Command(jake, "remove", 0)
	s.Command(jake, "add", 2) // under a higher number
	s.healFork()
	s.expect("jake josh nico phil p2 p4", nico, josh, jake, phil)
	for node := nico; node <= phil; node++ {
		s.expectCount(node, "Conflict{MAC:"+macOf(2)+" Kept:p4 Lost:p3}", 1)
	}
	s.endFork()
}

func TestForkOverOneRemoval(t *testing.T) {
	s := forkedGroup(t)
	s.Command(nico, "remove", 0)
	s.Command(jake, "remove", 0)
	s.Command(jake, "add", 0)
	s.healFork()
	s.expect("jake josh nico phil p3 p2", nico, josh, jake, phil)
	for node := nico; node <= phil; node++ {
		s.expectCount(node, "Conflict{MAC:"+macOf(0)+" Kept:p3 Lost:}", 1)
	}
	s.endFork()
}

func TestRemovalAndReturnIsNoConflict(t *testing.T) {
	s := forkedGroup(t)
	s.Command(jake, "remove", 0)
	s.Command(jake, "add", 0)
	s.healFork()
	s.expect("jake josh nico phil p3 p2", nico, josh, jake, phil)
	s.expectCount(nico, "Conflict", 0)
}

func TestDuplicatedProposal(t *testing.T) {
	s := newGroup(t, 3, sim.Plan{})
	copied, slow := s.Duplicate(nico, josh, "GG_GRP_CHANGE"), s.Hold(josh, nico, "GG_VOTE_YES")
	s.Command(nico, "add", 0)
	s.Wait(second / 10)
	copied.Release()
	s.Wait(second / 10)
	slow.Release()
	s.Wait(second / 10)
	s.expectCount(josh, "GG_VOTE_YES name=\"josh\" to=\"nico\" seq=3", 2)
	s.expect("jake josh nico p1", nico, josh, jake)
	s.end()
}

// abortedAttempt has changes of nico and jake cross, so that nico's is aborted.
func (s *script) abortedAttempt() {
	s.Drop(jake, josh, "GG_GRP_CHANGE")
	s.Command(nico, "add", 0)
	s.Command(jake, "add", 1)
	s.Wait(second / 10)
	s.expectCount(nico, "change aborted", 1)
}

func TestStaleVote(t *testing.T) {
	s := newGroup(t, 3, sim.Plan{})
	old := s.Duplicate(jake, nico, "GG_VOTE_NO")
	s.abortedAttempt()
	slow := s.Hold(jake, nico, "GG_VOTE_YES")
	s.Command(nico, "add", 0)
	s.Wait(second / 10)
	old.Release()
	s.Wait(second / 10)
	slow.Release()
	s.Wait(second / 10)
	s.expect("jake josh nico p3", nico, josh, jake)
	s.end()
}

func TestStaleAbort(t *testing.T) {
	s := newGroup(t, 3, sim.Plan{})
	old := s.Hold(nico, josh, "GG_ABORT")
	s.abortedAttempt()
	slow := s.Hold(nico, josh, "GG_COMMIT")
	s.Command(nico, "add", 0)
	s.Wait(second / 50)
	old.Release()
	s.Wait(second / 50)
	slow.Release()
	s.Wait(second / 50) // too soon for a status to help
	s.expect("jake josh nico p3", nico, josh, jake)
	s.end()
}

func TestStaleProposal(t *testing.T) {
	s := newGroup(t, 3, sim.Plan{})
	proposal, commit := s.Hold(nico, josh, "GG_GRP_CHANGE"), s.Hold(nico, josh, "GG_COMMIT")
	s.Command(nico, "add", 0)
	s.Wait(7 * second)
	s.Command(jake, "remove", 0)
	s.Wait(second)
	proposal.Release()
	s.Wait(second / 10)
	if s.status(josh).Committing {
		t.Fatal("josh voted for an old proposal")
	}
	commit.Release()
	s.Wait(second / 10)
	s.expect("jake josh nico", nico, josh, jake)
	s.end()
}
