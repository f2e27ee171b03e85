package gossip_test

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/boltstore"
)

// padded is a tally whose value takes that many bytes. It calls encoding each time that it is encoded.
func padded(size int, encoding func()) tallyType {
	typ := tally()
	typ.Values = gossip.Format[uint64]{
		Append: func(dst []byte, n uint64) ([]byte, error) {
			encoding()
			return append(binary.BigEndian.AppendUint64(dst, n), make([]byte, size-8)...), nil
		},
		Decode: func(data []byte) (uint64, error) {
			if len(data) != size {
				return 0, errors.New("wrong size")
			}
			return binary.BigEndian.Uint64(data), nil
		},
	}
	return typ
}

func freezing(typ tallyType) tallyType {
	typ.Freeze = func(n uint64) uint64 { return n }
	return typ
}

func TestSlowEncodingEnds(t *testing.T) {
	for name, tc := range map[string]struct {
		size              int
		takes             time.Duration
		freezes, released bool
		most              int
	}{
		"one message":                    {size: 8, takes: 7 * time.Second, most: 2},
		"many parts":                     {size: 1 << 20, takes: 7 * time.Second, most: 2},
		"longer than an upload is kept":  {size: 1 << 20, takes: 40 * time.Second, most: 2},
		"a fetcher of the first release": {size: 1 << 20, takes: 7 * time.Second, released: true, most: 2},
		"as a job":                       {size: 1 << 20, takes: 40 * time.Second, freezes: true, most: 1},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t)
			encodings := 0
			start := func(i int) (r *node) {
				typ := padded(tc.size, func() {
					encodings++
					if !tc.freezes {
						r.busyUntil = n.now.Mono.Add(tc.takes)
					}
				})
				if tc.freezes {
					typ = freezing(typ)
				}
				r = startType(n, typ, trio(i).Replicas[i], trio(i), nil)
				return r
			}
			a, b, _ := start(0), start(1), start(2)
			n.write(a, "one")
			n.run(2 * time.Second)
			a.jobsAt, b.jobsAt = n.now.Mono.Add(tc.takes), n.now.Mono.Add(tc.takes)
			c := start(2)
			c.released = tc.released
			n.run(tc.takes + time.Second)
			if c.count() != 1 {
				t.Error("the first snapshot was not used")
			}
			n.run(time.Minute)
			n.expect(1, a, b, c)
			if encodings > tc.most {
				t.Errorf("%d encodings", encodings)
			}
		})
	}
}

func TestRestartedSourceSaysThatItsSnapshotIsGone(t *testing.T) {
	n := newNetwork(t)
	typ := padded(1<<20, func() {})
	a := startType(n, typ, "a", gossip.ReplicaConfig{Replicas: []transport.Addr{"a", "b"}, CheckpointBytes: 1}, nil)
	startType(n, typ, "b", listed(1, "a", "b"), nil)
	n.run(time.Second)
	n.write(a, "one")
	n.run(time.Second)
	n.write(a, strings.Repeat("x", 1<<20)) // This brings a checkpoint of the cleaned log.
	n.run(time.Second)
	n.filter = func(_ transport.Addr, m gossip.Message) bool {
		offset, _ := m.Part()
		return m.Kind() != gossip.MessageSnapshot || offset == 0
	}
	b := startType(n, typ, "b", listed(1, "a", "b"), nil)
	n.run(100 * time.Millisecond)
	n.filter = nil
	startType(n, typ, "a", listed(0, "a", "b"), a.store)
	n.run(600 * time.Millisecond)
	if b.count() != 2 {
		t.Errorf("it holds %d updates", b.count())
	}
}

// Every commit is a point at which the replica may crash.
func TestStagedCheckpointsAreSmallAndSurviveCrashes(t *testing.T) {
	const size = 600 << 10
	typ := freezing(padded(size, func() {}))
	n := newNetwork(t)
	start := func(addr transport.Addr, cfg gossip.ReplicaConfig, from *transport.MemStore) *node {
		cfg.CheckpointBytes = 1
		r := startType(n, typ, addr, cfg, from)
		r.onCommit = func() {
			cfg.Rand = seeded()
			reopened := must.Get(gossip.NewReplica(typ, cfg, must.Get(r.store.Load())))
			if got := countIn(must.Get(reopened.Query(0))); got < r.count() {
				t.Fatalf("%s has applied %d updates, and its store has %d", addr, r.count(), got)
			}
		}
		return r
	}
	a := start("a", through(), nil)
	n.run(6 * time.Millisecond)
	a = start("a", through(), a.store) // It crashes with two thirds of the pieces written.
	for range 40 {
		must.Get(a.Update(n.now, make([]byte, 20<<10)))
		n.run(3 * time.Millisecond)
	}
	n.run(time.Minute)
	b := start("b", through("a"), nil)
	for range 10 {
		n.write(a, "meanwhile")
	}
	n.run(time.Minute)
	n.expect(50, a, b)
	for _, r := range []*node{a, b} {
		pieces := 0
		for _, rec := range must.Get(r.store.Load()) {
			if strings.HasPrefix(rec.Key, "checkpoint/") {
				pieces++
			}
		}
		if r.largestCommit > 300<<10 || pieces > 48 || (r == b && pieces != 19) {
			t.Errorf("the largest commit has %d bytes, and %d pieces are left", r.largestCommit, pieces)
		}
	}
	if len(eventsOf[gossip.CaughtUp](b)) != 1 {
		t.Errorf("the joiner has %v", b.events)
	}
}

// The file has a staged checkpoint with a stable clock and an update that is set aside, and a fence.
func TestStagedStoreIsPinned(t *testing.T) {
	newer := freezing(withHundreds())
	newer.Collect = func(n uint64, _ gossip.Order) (uint64, bool) { return n, false }
	older := newer
	newer.Version = 1
	cfg := listed(0, "a", "b")
	cfg.CheckpointBytes = 1
	if *pinTo != "" {
		n := newNetwork(t)
		a, b := startType(n, older, "a", cfg, nil), startType(n, newer, "b", listed(1, "a", "b"), nil)
		n.write(a, "one")
		n.run(time.Minute)
		n.write(b, "C")
		n.run(time.Second)
		n.write(a, strings.Repeat("two", 100))
		n.run(time.Second)
		file := must.Get(boltstore.Open(*pinTo + ".db"))
		for _, rec := range must.Get(a.store.Load()) {
			must.Do(t, file.Commit([]transport.Write{{Key: rec.Key, Value: rec.Value}}))
		}
		must.Do(t, file.Close())
	}
	path := filepath.Join(t.TempDir(), "replica.db")
	must.Do(t, os.WriteFile(path, must.Get(os.ReadFile("testdata/v2-staged.db")), 0o600))
	file := must.Get(boltstore.Open(path))
	defer file.Close()
	cfg.Rand = seeded()
	for want, typ := range map[int]tallyType{2: older, 102: newer} {
		if got := countIn(must.Get(must.Get(gossip.NewReplica(typ, cfg, must.Get(file.Load()))).Query(0))); got != want {
			t.Errorf("got %d, want %d", got, want)
		}
	}
}

func TestDatagramsFitANarrowPath(t *testing.T) {
	for _, overhead := range []int{0, 40} {
		n := newNetwork(t)
		n.mtu = 1232 - overhead
		info := transport.LinkInfo{MaxPayload: 65507 - overhead, Overhead: overhead}
		start := func(i int) *node {
			r := startType(n, padded(50_000, func() {}), trio(i).Replicas[i], trio(i), nil)
			must.Do(t, r.Attach(info))
			return r
		}
		a, b, _ := start(0), start(1), start(2)
		client := n.connect("client", "a")
		must.Do(t, client.client.Attach(info))
		n.run(time.Second)
		n.write(client, strings.Split(strings.Repeat("x", 300), "")...)
		sizes := []int{30_000}
		for size := 1000; size < 1300; size += 7 {
			sizes = append(sizes, size)
		}
		for _, size := range sizes {
			n.write(client, strings.Repeat("x", size))
			must.Get(client.client.Query(n.nowAt(client), size))
		}
		n.run(time.Second)
		c := start(2)
		n.run(2 * time.Second)
		n.expect(300+len(sizes), a, b, c)
		if got := len(eventsOf[answered](client)); got != len(sizes) {
			t.Errorf("%d of %d queries have ended", got, len(sizes))
		}
	}
}

func TestJoinerIsServedWithoutARetry(t *testing.T) {
	n := newNetwork(t)
	n.write(n.start("a", through(), nil), "one")
	b := n.start("b", through("a"), nil)
	n.run(100 * time.Millisecond)
	if !b.IsCaughtUp() || b.count() != 1 {
		t.Errorf("it holds %d updates", b.count())
	}
}
