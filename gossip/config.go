package gossip

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// MaxReplicas is the size of the largest cluster.
const MaxReplicas = 256

// Config configures a replica or a client. Rand and Replicas are required, and
// the zero value of every other field is a good default.
type Config struct {
	Rand transport.Rand
	// Replicas lists the cluster. Every replica has all of it, in the same order.
	// A client has any part of it, in order of preference.
	Replicas []transport.Addr
	// RetryInterval is how long to wait for a reply before asking again. The
	// default is 250 ms.
	RetryInterval time.Duration
	// MaxUpdateBytes limits an encoded update or query. The default is 1 MiB, or
	// what the links allow if that is less.
	MaxUpdateBytes int
	// PageBytes is the size to which a message is filled. The default is 64 KiB
	// on reliable links and 1,200 on datagrams.
	PageBytes int
	// MaxPending limits a client's open requests, and a replica's unread events
	// and waiting queries. The default is 4,096.
	MaxPending int

	// Index is a replica's own place in Replicas. This field and those up to
	// Timeout are for replicas.
	Index int
	// Cluster names the cluster, which keeps out the replicas and session tokens
	// of any other. The default is the name in the store or, if that is empty,
	// Replicas with commas between them.
	Cluster string
	// Interval is the time between rounds of gossip. The default is 30 s.
	Interval time.Duration
	// Lazy turns off eager push, so that updates travel only once an Interval.
	Lazy bool
	// PushDelay is how long updates gather after a push that did not fill a page.
	// The default is 5 ms.
	PushDelay time.Duration
	// RetryWindow is how long after its first transmission an update may be
	// retried. The default is 30 s.
	RetryWindow time.Duration
	// MaxLogBytes is the memory for the log and the executed list, beyond which a
	// replica takes no new updates. The default is 1 GiB.
	MaxLogBytes int
	// MaxTransferBytes is the memory for large answers that are on their way,
	// snapshots too, beyond which queries wait. It does not limit the size of one
	// answer. The default is 256 MiB.
	MaxTransferBytes int
	// CheckpointBytes is the least size at which the journal in the store is
	// replaced by a checkpoint. The default is 4 MiB.
	CheckpointBytes int
	// Volatile spares a replica that has no store the work of making writes.
	Volatile bool

	// Timeout ends a client's request that makes no progress. The default is 10 s.
	// This field and the rest are for clients.
	Timeout time.Duration
	// Failover is how long a replica may be silent, or too far behind to answer,
	// before the client turns to the next. The default is 1 s.
	Failover time.Duration
	// StaleCacheBytes, if positive, is the memory for the latest answers. A query
	// that times out then gets its last answer, marked as stale.
	StaleCacheBytes int
}

// longestWait stands in for any longer one, such as math.MaxInt64 for "never", so
// that multiples of it neither overflow nor exceed what a message may say.
const longestWait = maxDuration / 10

func defaultCluster(replicas []transport.Addr) string {
	names := make([]string, len(replicas))
	for i, addr := range replicas {
		names[i] = string(addr)
	}
	return strings.Join(names, ",")
}

func (c Config) withDefaults() (Config, error) {
	if err := c.check(); err != nil {
		return c, fmt.Errorf("gossip: %w", err)
	}
	c.Replicas = slices.Clone(c.Replicas)
	c.RetryInterval = min(cmp.Or(c.RetryInterval, 250*time.Millisecond), longestWait)
	c.MaxPending = cmp.Or(c.MaxPending, 4096)
	c.Interval = cmp.Or(c.Interval, 30*time.Second)
	c.PushDelay = cmp.Or(c.PushDelay, 5*time.Millisecond)
	c.RetryWindow = cmp.Or(c.RetryWindow, 30*time.Second)
	c.MaxLogBytes = cmp.Or(c.MaxLogBytes, 1<<30)
	c.MaxTransferBytes = cmp.Or(c.MaxTransferBytes, 256<<20)
	c.CheckpointBytes = cmp.Or(c.CheckpointBytes, 4<<20)
	c.Timeout = cmp.Or(c.Timeout, 10*time.Second)
	c.Failover = min(cmp.Or(c.Failover, time.Second), longestWait)
	return c, nil
}

func (c Config) check() error {
	switch {
	case c.Rand == nil:
		return transport.ErrNoRand
	case len(c.Replicas) == 0 || len(c.Replicas) > MaxReplicas:
		return fmt.Errorf("a cluster has 1 to %d replicas, not %d", MaxReplicas, len(c.Replicas))
	case c.Index < 0 || c.Index >= len(c.Replicas):
		return fmt.Errorf("there is no replica %d in a list of %d, which counts from 0", c.Index, len(c.Replicas))
	case min(c.RetryInterval, c.Interval, c.PushDelay, c.RetryWindow, c.Timeout, c.Failover) < 0:
		return errors.New("a duration in the Config is negative")
	case c.RetryWindow > maxDuration:
		return fmt.Errorf("the retry window is over the limit of %v", maxDuration)
	case min(c.MaxUpdateBytes, c.PageBytes, c.MaxPending, c.MaxLogBytes, c.MaxTransferBytes, c.CheckpointBytes, c.StaleCacheBytes) < 0:
		return errors.New("a limit in the Config is negative")
	}
	for i, addr := range c.Replicas {
		if slices.Contains(c.Replicas[:i], addr) {
			return fmt.Errorf("replica %q is listed twice", addr)
		}
	}
	return nil
}

// sizes are the limits that depend on the links.
type sizes struct{ update, page int }

const (
	minPayload = 1024
	// headroom is kept free in every message for its header and timestamps.
	headroom = 32 << 10
)

// sizesOn fits the Config to links.
func (c *Config) sizesOn(info transport.LinkInfo) (sizes, error) {
	if err := info.Require(transport.LinkInfo{MaxPayload: minPayload}); err != nil {
		return sizes{}, fmt.Errorf("gossip: %w", err)
	}
	room, page := info.MaxPayload-min(headroom, info.MaxPayload/2), 1200
	if info.Reliable {
		page = 64 << 10
	}
	if need := max(c.MaxUpdateBytes, c.PageBytes); need > room {
		return sizes{}, fmt.Errorf("gossip: needs messages with room for %d bytes, but these links leave %d", need, room)
	}
	return sizes{update: cmp.Or(c.MaxUpdateBytes, min(1<<20, room)), page: cmp.Or(c.PageBytes, min(page, room))}, nil
}

// unattachedSizes serve a driver that never calls Attach.
func (c *Config) unattachedSizes() sizes {
	return sizes{update: cmp.Or(c.MaxUpdateBytes, 1<<20), page: cmp.Or(c.PageBytes, 64<<10)}
}

func (s sizes) checkRequest(data []byte) error {
	if len(data) > s.update {
		return fmt.Errorf("gossip: request %w: %d bytes, over the limit of %d", transport.ErrTooLarge, len(data), s.update)
	}
	return nil
}
