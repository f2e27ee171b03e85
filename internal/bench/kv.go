package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/gossip/crdt/crdtnet"
	"github.com/stepnet/stepnet/gossip/gossipnet"
	"github.com/stepnet/stepnet/transport/boltstore"
)

const kvReplicas = 3

var kvValue = strings.Repeat("v", 64)

func kvRows() []row {
	const work, unsynced, synced = "the map, durable, 3 replicas, 256 writers", "JetStream KV", "JetStream KV, sync always"
	return append([]row{{
		name: "kv-durable",
		contenders: []contender{
			{ours, kvDurable},
			{unsynced, func(s *session) (figures, error) { return jetStreamDurable(s, 100_000, false) }},
			{synced, func(s *session) (figures, error) { return jetStreamDurable(s, 10_000, true) }},
		},
		goals: []goal{
			{work: work, unit: updatesRate, ours: ours, peers: []string{unsynced}, ratio: 3},
			{work: work + ", both syncing", unit: updatesRate, ours: ours, peers: []string{synced}, ratio: 3},
		},
	}}, kvPauseRows()...)
}

// kvKey spreads consecutive numbers over the whole map.
func kvKey(i int) string { return fmt.Sprintf("key%013x", uint64(i)*0x9e3779b97f4a7c15>>12) }

// writeKeys shares the keys out among the writers, each of which waits for every acknowledgement.
func writeKeys(count int, set func(key string) error) error {
	return together(writers, func(i int) (err error) {
		for ; i < count && err == nil; i += writers {
			err = set(kvKey(i))
		}
		return err
	})
}

func openStore(s *session) (*watchedStore, error) {
	dir, err := s.tempDir()
	if err != nil {
		return nil, err
	}
	store, err := boltstore.Open(filepath.Join(dir, "replica.db"))
	if err != nil {
		return nil, err
	}
	s.onClose(store.Close)
	return &watchedStore{Store: store}, nil
}

// mapCluster is durable replicas, and a client that writes at the first.
type mapCluster struct {
	replicas []*crdtnet.MapReplica
	stores   []*watchedStore
	addrs    []string
	client   *crdtnet.MapClient
}

func openMapCluster(s *session, replicas int) (c mapCluster, err error) {
	for range replicas {
		store, err := openStore(s)
		if err != nil {
			return c, err
		}
		r, err := crdtnet.OpenMapReplica(s, gossipnet.ReplicaConfig{Store: store, Join: c.addrs})
		if err != nil {
			return c, err
		}
		s.onClose(r.Close)
		c.replicas = append(c.replicas, r)
		c.stores = append(c.stores, store)
		c.addrs = append(c.addrs, r.Addr().String())
		if err := r.AwaitCaughtUp(s); err != nil {
			return c, err
		}
	}
	c.client, err = crdtnet.OpenMapClient(s, gossipnet.ClientConfig{Replicas: c.addrs})
	if err == nil {
		s.onClose(c.client.Close)
	}
	return c, err
}

// awaitStored waits until every replica has stored and applied that many updates.
func (c *mapCluster) awaitStored(s *session, count uint64) (err error) {
	for _, r := range c.replicas {
		err = errors.Join(err, r.Await(s, func(status gossip.Status) bool { return status.Updates >= count && status.Waiting == 0 }))
	}
	return err
}

// kvDurable stops the clock when all three replicas have stored every write, although a write is acknowledged by one.
func kvDurable(s *session) (figures, error) {
	const count = 100_000
	c, err := openMapCluster(s, kvReplicas)
	if err != nil {
		return nil, err
	}
	began := time.Now()
	if err := writeKeys(count, func(key string) error { return c.client.Set(s.Context, key, kvValue) }); err != nil {
		return nil, err
	}
	err = c.awaitStored(s, count)
	f := rate(updatesRate, count, began)
	for _, r := range c.replicas {
		err = errors.Join(err, checkKeys(s, r.Map, count))
	}
	return f, err
}

func checkKeys(s *session, m crdtnet.Map, want int) error {
	got := 0
	for entry, err := range m.List(s, "key") {
		if err != nil {
			return err
		}
		if entry.Value == kvValue {
			got++
		}
	}
	if got != want {
		return fmt.Errorf("a replica has %d of %d keys", got, want)
	}
	return nil
}
