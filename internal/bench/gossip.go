package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/gossip/gossipnet"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/boltstore"
	"github.com/stepnet/stepnet/transport/udp"
)

const (
	spreadUpdates = 10_000
	writers       = 256

	untilAll    = "ms until all have all"
	delivered   = "share delivered"
	overhead    = "× payload × (n−1) sent"
	updatesRate = "updates/s"
)

func gossipRows() []row {
	var rows []row
	for _, n := range []int{5, 16} {
		work := fmt.Sprintf("gossip, %d replicas, ", n)
		rows = append(rows, row{
			name: fmt.Sprint("gossip-", n),
			contenders: []contender{
				{ours, func(s *session) (figures, error) { return gossipSpread(s, n) }},
				{"memberlist", func(s *session) (figures, error) { return memberlistSpread(s, n) }},
			},
			goals: []goal{
				{work: work + "delivered", unit: delivered, ours: ours, limit: 1, ratio: 1},
				{work: work + "time", unit: untilAll, ours: ours, peers: []string{"memberlist"}, ratio: 1.0 / 20, lower: true},
				{work: work + "bytes", unit: overhead, ours: ours, limit: 1, ratio: 2, lower: true},
			},
		})
	}
	const perUpdate = "bbolt, one commit each"
	return append(rows, row{
		name:       "gossip-durable",
		contenders: []contender{{ours, gossipDurable}, {perUpdate, boltDurable}},
		goals:      []goal{{work: "gossip, durable, 256 writers", unit: updatesRate, ours: ours, peers: []string{perUpdate}, ratio: 20}},
	})
}

// tally is a value that shows whether each numbered update was applied once.
type tally struct{ Count, Sum int }

func wholeTally(count int) tally { return tally{count, count * (count - 1) / 2} }

type replica = gossipnet.Replica[[]byte, struct{}, tally]

func tallyType() gossip.Type[tally, []byte, struct{}, tally] {
	return gossip.Type[tally, []byte, struct{}, tally]{
		Apply: func(t tally, update []byte, _ gossip.Order) tally {
			return tally{t.Count + 1, t.Sum + int(binary.LittleEndian.Uint64(update))}
		},
		Query: func(t tally, _ struct{}) tally { return t },
		Updates: gossip.Format[[]byte]{
			Append: func(dst, update []byte) ([]byte, error) { return append(dst, update...), nil },
			Decode: func(data []byte) ([]byte, error) { return data, nil }, // Apply keeps none of it
		},
	}
}

func openReplicas(s *session, n int, store transport.Store) (replicas []*replica, addrs []string, _ error) {
	var sockets []transport.Transport
	for range n {
		socket, err := udp.Listen(s, loopback, udp.Config{})
		if err != nil {
			return nil, nil, err
		}
		sockets, addrs = append(sockets, socket), append(addrs, socket.Addr().String())
	}
	for i, socket := range sockets {
		cfg := gossipnet.ReplicaConfig{Replicas: addrs, Index: i, Transport: socket, Store: store}
		r, err := gossipnet.OpenReplica(s, tallyType(), cfg)
		if err != nil {
			return nil, nil, err
		}
		s.onClose(r.Close)
		replicas = append(replicas, r)
	}
	return replicas, addrs, together(n, func(i int) error {
		return replicas[i].Await(s.Context, func(status gossip.Status) bool { return status.Peers == n-1 })
	})
}

// write shares numbered updates out among the writers.
func write(count int, update func(data []byte) error) error {
	return together(writers, func(i int) (err error) {
		for data := numbered(64); i < count && err == nil; i += writers {
			err = update(data.number(i))
		}
		return err
	})
}

// awaitTallies waits until every replica has applied every update.
func awaitTallies(s *session, replicas []*replica, count int) error {
	return together(len(replicas), func(i int) error {
		err := replicas[i].Await(s.Context, func(status gossip.Status) bool { return int(status.Updates) >= count && status.Waiting == 0 })
		got, queryErr := replicas[i].Query(s.Context, struct{}{})
		if err = errors.Join(err, queryErr); err == nil && got != wholeTally(count) {
			return fmt.Errorf("replica %d holds %+v after %d updates", i, got, count)
		}
		return err
	})
}

func gossipSpread(s *session, n int) (figures, error) {
	replicas, _, err := openReplicas(s, n, nil)
	if err != nil {
		return nil, err
	}
	began := time.Now()
	if err := write(spreadUpdates, func(data []byte) error { return replicas[0].Update(s.Context, data) }); err != nil {
		return nil, err
	}
	if err := awaitTallies(s, replicas, spreadUpdates); err != nil {
		return nil, err
	}
	f := figures{untilAll: time.Since(began).Seconds() * 1e3}
	for _, r := range replicas {
		got, err := r.Query(s, struct{}{})
		if err != nil {
			return nil, err
		}
		f[delivered] += float64(got.Count)
		f[overhead] += float64(r.Stats().BytesOut) / float64(spreadUpdates*64*(n-1))
	}
	f[delivered] /= float64(n * spreadUpdates)
	return f, nil
}

// gossipDurable writes through a client, over the network.
func gossipDurable(s *session) (figures, error) {
	const count = 100_000
	dir, err := s.tempDir()
	if err != nil {
		return nil, err
	}
	store, err := boltstore.Open(filepath.Join(dir, "replica.db"))
	if err != nil {
		return nil, err
	}
	s.onClose(store.Close)
	replicas, addrs, err := openReplicas(s, 1, store)
	if err != nil {
		return nil, err
	}
	client, err := gossipnet.OpenClient(s, tallyType(), gossipnet.ClientConfig{Replicas: addrs})
	if err != nil {
		return nil, err
	}
	s.onClose(client.Close)
	began := time.Now()
	if err := write(count, func(data []byte) error { return client.Update(s.Context, data) }); err != nil {
		return nil, err
	}
	return rate(updatesRate, count, began), awaitTallies(s, replicas, count)
}

func boltDurable(s *session) (figures, error) {
	const count = 4096
	dir, err := s.tempDir()
	if err != nil {
		return nil, err
	}
	db, err := bbolt.Open(filepath.Join(dir, "bolt.db"), 0o600, &bbolt.Options{NoFreelistSync: true, FreelistType: bbolt.FreelistMapType})
	if err != nil {
		return nil, err
	}
	s.onClose(db.Close)
	name, began := []byte("updates"), time.Now()
	err = write(count, func(data []byte) error {
		return db.Update(func(tx *bbolt.Tx) error {
			bucket, err := tx.CreateBucketIfNotExists(name)
			if err != nil {
				return err
			}
			return bucket.Put(binary.BigEndian.AppendUint64(nil, binary.LittleEndian.Uint64(data)), data)
		})
	})
	if err != nil {
		return nil, err
	}
	return rate(updatesRate, count, began), db.View(func(tx *bbolt.Tx) error {
		if stored := tx.Bucket(name).Stats().KeyN; stored != count {
			return fmt.Errorf("%d of %d updates were stored", stored, count)
		}
		return nil
	})
}
