package gossip_test

import (
	"iter"
	"slices"
	"testing"
	"time"

	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

func inPieces(typ tallyType) tallyType {
	typ.Pieces = func(n uint64) iter.Seq[[]byte] { return slices.Chunk(must.Get(typ.Values.Append(nil, n)), 50_000) }
	return typ
}

func storedBytes(records []transport.Record) (size int) {
	for _, rec := range records {
		size += len(rec.Value)
	}
	return size
}

// Each write brings on a checkpoint, which takes three commits to stage and two or more to sweep.
func TestCrashesDuringACheckpointLoseNothing(t *testing.T) {
	const size = 600 << 10
	interrupted := 0
	for _, fault := range []sim.Fault{sim.CrashBeforeSync, sim.CrashAfterSync} {
		for delay := time.Duration(0); delay < 30*time.Millisecond; delay += 2 * time.Millisecond {
			c := newCluster(t, 1, func(s *settings) {
				s.typ = inPieces(freezing(padded(size, func() {})))
				s.replica.CheckpointBytes = 1
			})
			for _, pause := range []time.Duration{time.Second, delay} {
				held := storedBytes(c.Node(0).Records())
				c.Node(0).Do(func(now transport.Now) error {
					_, err := c.replicas[0].Update(now, make([]byte, size+1000))
					return err
				})
				c.await(time.Second, func() bool { return storedBytes(c.Node(0).Records()) > held+size })
				c.wait(pause)
			}
			before := c.replicas[0]
			c.Apply(sim.Action{Node: 0, Fault: fault, For: time.Millisecond})
			c.wait(time.Second)
			if c.replicas[0] != before {
				interrupted++
			}
			c.Node(0).Restart()
			c.wait(time.Second)
			// A checkpoint that is made at a start has the last update in its log.
			if count, held := c.count(0), storedBytes(c.Node(0).Records()); count != 2 || held > 2*size+size/10 {
				t.Errorf("after a %v at %v, it has %d updates, and its store %d bytes", fault, delay, count, held)
			}
		}
	}
	if interrupted < 8 {
		t.Errorf("only %d crashes fell within a checkpoint", interrupted)
	}
}

func TestAJournalOfLargeUpdatesIsDeletedALittleAtATime(t *testing.T) {
	const updates, size = 40, 100 << 10
	n := newNetwork(t)
	cfg := through()
	cfg.CheckpointBytes = updates * size
	a := startType(n, freezing(tally()), "a", cfg, nil)
	held := 0
	a.onCommit = func() {
		before := held
		held = storedBytes(must.Get(a.store.Load()))
		if before-held > 1<<20 {
			t.Errorf("one commit deleted %d bytes", before-held)
		}
	}
	for range updates {
		must.Get(a.Update(n.now, make([]byte, size)))
		n.run(time.Millisecond)
	}
	n.run(time.Second)
	if held > size {
		t.Errorf("the store keeps %d bytes", held)
	}
	n.expect(updates, a)
}
