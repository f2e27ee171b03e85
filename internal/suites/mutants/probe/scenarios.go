package main

import (
	"github.com/stepnet/stepnet/chat/chatsim"
	"github.com/stepnet/stepnet/filesearch/filesearchsim"
	"github.com/stepnet/stepnet/gossip/gossipsim"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/lease"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/mutex"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/paxos"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/primarybackup"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/raft"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/register"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/transfer"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/twophase"
	"github.com/stepnet/stepnet/penguard/penguardsim"
	"github.com/stepnet/stepnet/rmp/rmpsim"
	"github.com/stepnet/stepnet/suthsung/suthsungsim"
	"github.com/stepnet/stepnet/transport/sim"
)

// scenarios returns those that the corpus has a folder for.
func scenarios() []sim.Scenario {
	return []sim.Scenario{
		rmpsim.Scenario(), chatsim.Scenario(), gossipsim.Scenario(), gossipsim.MembersScenario(),
		penguardsim.Scenario(), filesearchsim.Scenario(), suthsungsim.Scenario(),
		paxos.Scenario(), twophase.Scenario(), primarybackup.Scenario(), lease.Scenario(),
		raft.Scenario(), register.Scenario(), mutex.Scenario(), transfer.Scenario(),
	}
}
