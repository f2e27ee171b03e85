package classic_test

import (
	"testing"

	"github.com/stepnet/stepnet/internal/suites/mutants/classic/lease"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/mutex"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/paxos"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/primarybackup"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/raft"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/register"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/transfer"
	"github.com/stepnet/stepnet/internal/suites/mutants/classic/twophase"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

func TestProtocolsPassWithoutAPlantedBug(t *testing.T) {
	scenarios := []sim.Scenario{
		paxos.Scenario(), twophase.Scenario(), primarybackup.Scenario(), lease.Scenario(),
		raft.Scenario(), register.Scenario(), mutex.Scenario(), transfer.Scenario(),
	}
	for _, s := range scenarios {
		t.Run(s.Name, func(t *testing.T) {
			simtest.Seeds(t, s, 100)
			simtest.Search(t, s, 200)
		})
	}
}
