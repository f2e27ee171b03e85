package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
)

// memberlistPatience is the time that counts for a run that leaves updates out.
const memberlistPatience = 30 * time.Second

// transmissions is how often each of n members passes an update on: about the
// fewest with which all usually arrive. With the default, some never do.
func transmissions(n int) int { return 11 + n/3 }

// spreader passes each update on when it first hears it, as Serf does.
type spreader struct {
	queue   memberlist.TransmitLimitedQueue
	seen    [spreadUpdates]atomic.Bool
	missing *atomic.Int64
	done    chan<- struct{}
}

type broadcast []byte

func (b broadcast) Message() []byte                     { return b }
func (broadcast) Invalidates(memberlist.Broadcast) bool { return false }
func (broadcast) Finished()                             {}
func (broadcast) UniqueBroadcast()                      {} // spares the queue a scan

func (d *spreader) NotifyMsg(update []byte) {
	if d.seen[binary.LittleEndian.Uint64(update)].Swap(true) {
		return
	}
	d.queue.QueueBroadcast(broadcast(bytes.Clone(update)))
	if d.missing.Add(-1) == 0 {
		close(d.done)
	}
}

func (d *spreader) GetBroadcasts(overhead, limit int) [][]byte {
	return d.queue.GetBroadcasts(overhead, limit)
}
func (*spreader) NodeMeta(int) []byte           { return nil }
func (*spreader) LocalState(bool) []byte        { return nil }
func (*spreader) MergeRemoteState([]byte, bool) {}

// memberlistConfig is what all rows set for the i-th member.
func memberlistConfig(i int) *memberlist.Config {
	cfg := memberlist.DefaultLocalConfig()
	cfg.Name, cfg.LogOutput = fmt.Sprint("m", i), io.Discard
	cfg.BindAddr, cfg.BindPort, cfg.AdvertiseAddr = "127.0.0.1", 0, "127.0.0.1"
	cfg.UDPBufferSize, cfg.EnableCompression, cfg.HandoffQueueDepth = datagramBytes, false, 1<<20
	cfg.ProbeInterval = time.Hour // a busy member must not be taken for dead
	return cfg
}

// memberlistSpread gossips to every peer each millisecond, where memberlist's own
// setting for loopback is three peers every 100 ms.
func memberlistSpread(s *session, n int) (figures, error) {
	var (
		missing   atomic.Int64
		done      = make(chan struct{})
		spreaders []*spreader
		addrs     []string
	)
	total := int64(n * spreadUpdates)
	missing.Store(total)
	for i := range n {
		d := &spreader{missing: &missing, done: done}
		// With one node, the multiplier is the number of transmissions.
		d.queue.NumNodes, d.queue.RetransmitMult = func() int { return 1 }, transmissions(n)
		cfg := memberlistConfig(i)
		cfg.Delegate, cfg.GossipInterval, cfg.GossipNodes = d, time.Millisecond, n-1
		list, err := memberlist.Create(cfg)
		if err != nil {
			return nil, err
		}
		s.onClose(list.Shutdown)
		if joined, err := list.Join(addrs); joined != len(addrs) {
			return nil, errors.Join(err, errors.New("a member did not join"))
		}
		spreaders, addrs = append(spreaders, d), append(addrs, list.LocalNode().Address())
	}
	began, update := time.Now(), numbered(64)
	for i := range spreadUpdates {
		spreaders[0].NotifyMsg(update.number(i))
	}
	select {
	case <-done:
	case <-time.After(memberlistPatience):
	}
	return figures{untilAll: time.Since(began).Seconds() * 1e3, delivered: 1 - float64(missing.Load())/float64(total)}, nil
}
