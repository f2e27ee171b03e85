package main

import (
	"cmp"
	"fmt"
	"log"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/gossip/crdt/crdtnet"
	"github.com/stepnet/stepnet/gossip/gossipnet"
	"github.com/stepnet/stepnet/transport"
)

const (
	pauseKeys = 1_000_000
	// joinEnv has the address of a replica, in a process that is to join it.
	joinEnv = "STEPNET_BENCH_JOIN"

	inCheckpoint = "ms, slowest in checkpoint"
	inSnapshot   = "ms, slowest in snapshot"
	inCommit     = "ms, slowest commit"
)

// pauseLoad is a way to bring a checkpoint on. Each writer writes without a break.
type pauseLoad struct {
	name                          string
	replicas, writers, valueBytes int
}

func kvPauseRows() (rows []row) {
	for _, load := range []pauseLoad{{"small", 1, writers, len(kvValue)}, {"large", 1, 1, 128 << 10}, {"cluster", kvReplicas, 64, 1 << 10}} {
		work := fmt.Sprintf("a million keys, %d replicas, %d writers of %d B, slowest request during a ", load.replicas, load.writers, load.valueBytes)
		rows = append(rows, row{
			name:       "kv-pause-" + load.name,
			contenders: []contender{{ours, func(s *session) (figures, error) { return kvPause(s, load) }}},
			goals: []goal{
				{work: work + "checkpoint", unit: inCheckpoint, ours: ours, limit: 50, ratio: 1, lower: true},
				{work: work + "snapshot", unit: inSnapshot, ours: ours, limit: 50, ratio: 1, lower: true},
			},
		})
	}
	return rows
}

// watchedStore tells when a whole checkpoint has passed. That is when the journal entry that
// was the newest at the call of watch has been deleted, and the deleting has come to an end.
type watchedStore struct {
	transport.Store

	mu              sync.Mutex
	newest, awaited string
	sinceDelete     int
	slowest         time.Duration
}

func (w *watchedStore) Commit(writes []transport.Write) error {
	began := time.Now()
	err := w.Store.Commit(writes)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.slowest = max(w.slowest, time.Since(began))
	w.sinceDelete++
	for _, write := range writes {
		if !write.Delete {
			w.newest = max(w.newest, write.Key)
			continue
		}
		w.sinceDelete = 0
		if write.Key == w.awaited {
			w.awaited = ""
		}
	}
	return err
}

func (w *watchedStore) watch() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.awaited = w.newest
	w.slowest = 0
}

func (w *watchedStore) awaitsCheckpoint() bool {
	const quietCommits = 50
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.awaited != "" || w.sinceDelete < quietCommits
}

func (w *watchedStore) slowestCommit() float64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.slowest.Seconds() * 1e3
}

func kvPause(s *session, load pauseLoad) (figures, error) {
	c, err := openMapCluster(s, load.replicas)
	if err != nil {
		return nil, err
	}
	if err := c.fill(s); err != nil {
		return nil, err
	}
	f := figures{}
	f[inCheckpoint], err = slowestDuring(s, c.client, func() error { return c.causeCheckpoints(s, load) })
	if err != nil {
		return nil, err
	}
	f[inSnapshot], err = slowestDuring(s, c.client, func() error { return joinFromAnotherProcess(s, c.addrs[0]) })
	f[inCommit] = c.stores[0].slowestCommit()
	return f, err
}

// fill is not measured, so it has as many writers as makes it quick.
func (c *mapCluster) fill(s *session) error {
	const fillers = 2000
	err := together(fillers, func(i int) (err error) {
		for ; i < pauseKeys && err == nil; i += fillers {
			err = c.replicas[0].Set(s.Context, kvKey(i), kvValue)
		}
		return err
	})
	return cmp.Or(err, c.awaitStored(s, pauseKeys))
}

// slowestDuring writes and reads keys without a break while work runs, and returns the longest wait in milliseconds.
func slowestDuring(s *session, client *crdtnet.MapClient, work func() error) (float64, error) {
	done := make(chan error, 1)
	go func() { done <- work() }()
	var slowest time.Duration
	for i := 0; len(done) == 0; i++ {
		key := kvKey(i % pauseKeys)
		began := time.Now()
		setErr := client.Set(s.Context, key, kvValue)
		written := time.Now()
		_, _, getErr := client.Get(s.Context, key)
		if err := cmp.Or(setErr, getErr); err != nil {
			return 0, err
		}
		slowest = max(slowest, written.Sub(began), time.Since(written))
	}
	return slowest.Seconds() * 1e3, <-done
}

// causeCheckpoints writes through a client until each replica has made a checkpoint of all the keys.
// Values of the usual size overwrite the whole map, and the others a key for each writer.
func (c *mapCluster) causeCheckpoints(s *session, load pauseLoad) error {
	client, err := crdtnet.OpenMapClient(s, gossipnet.ClientConfig{Replicas: c.addrs})
	if err != nil {
		return err
	}
	s.onClose(client.Close)
	for _, store := range c.stores {
		store.watch()
	}
	value := strings.Repeat("v", load.valueBytes)
	return together(load.writers, func(writer int) (err error) {
		key := fmt.Sprint("filler", writer)
		for i := writer; err == nil && slices.ContainsFunc(c.stores, (*watchedStore).awaitsCheckpoint); i += load.writers {
			if value == kvValue {
				key = kvKey(i % pauseKeys)
			}
			err = client.Set(s.Context, key, value)
		}
		return err
	})
}

// joinFromAnotherProcess keeps the joiner's heap, and so its garbage collection, apart from that of its source.
func joinFromAnotherProcess(s *session, addr string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	joiner := exec.CommandContext(s, self)
	joiner.Env = append(os.Environ(), joinEnv+"="+addr)
	joiner.Stderr = os.Stderr
	return joiner.Run()
}

// runJoiner is the main function of that process.
func runJoiner(addr string) {
	_, err := runOnce(contender{run: func(s *session) (figures, error) { return nil, joinBySnapshot(s, addr) }})
	if err != nil {
		log.Fatal("bench: joiner: ", err)
	}
	os.Exit(0)
}

func joinBySnapshot(s *session, addr string) error {
	joiner, err := crdtnet.OpenMapReplica(s, gossipnet.ReplicaConfig{Join: []string{addr}})
	if err != nil {
		return err
	}
	s.onClose(joiner.Close)
	for {
		event, err := joiner.Next(s)
		switch e := event.(type) {
		case nil:
			return err
		case gossip.CaughtUp:
			return checkKeys(s, joiner.Map, pauseKeys)
		case gossip.Warning:
			return e.Err
		}
	}
}
