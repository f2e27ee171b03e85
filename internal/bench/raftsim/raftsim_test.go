package raftsim

import (
	"strings"
	"testing"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

func TestRaftIsLinearizable(t *testing.T) { simtest.Seeds(t, Scenario(), 300) }

// readLocally is wrong: a replica may be behind.
func readLocally(r *Replica, id transport.ID) {
	r.results = append(r.results, Result{ID: id, Value: r.value})
}

// readAtLeader is wrong less often: a leader may have been replaced unawares.
func readAtLeader(r *Replica, id transport.ID) {
	if r.leads() && r.applied == r.lastIndex() {
		readLocally(r, id)
	} else {
		r.Read(id)
	}
}

func TestStaleReadsAreFoundAndShrunk(t *testing.T) {
	for name, read := range map[string]func(*Replica, transport.ID){"any replica": readLocally, "leader": readAtLeader} {
		t.Run(name, func(t *testing.T) {
			s := scenario(read)
			seed := uint64(1)
			for ; sim.Run(s, s.Plan(seed)).Violation == nil; seed++ {
				if seed == 2000 {
					t.Fatal("no seed finds the stale read")
				}
			}
			small := sim.Shrink(s, s.Plan(seed))
			story := sim.Story(s, small)
			t.Logf("seed %d, shrunk from %d to %d:\n%s", seed, s.Plan(seed).Size(), small.Size(), story)
			if !strings.Contains(story, "VIOLATION not linearizable") || small.Size() > 5 {
				t.Error("want a stale read in at most five commands and faults")
			}
			simtest.Run(t, Scenario(), small)
		})
	}
}
