package gossip_test

import (
	"encoding/binary"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// tally counts updates, which are any bytes that do not begin with "!". A query
// is a size, and the answer the count, padded to that size.
func tally() gossip.Type[uint64, []byte, int, []byte] {
	raw := gossip.Format[[]byte]{
		Append: func(dst, b []byte) ([]byte, error) { return append(dst, b...), nil },
		Decode: func(b []byte) ([]byte, error) { return slices.Clone(b), nil },
	}
	return gossip.Type[uint64, []byte, int, []byte]{
		Apply: func(n uint64, _ []byte, _ gossip.Order) uint64 { return n + 1 },
		Query: func(n uint64, size int) []byte {
			answer := binary.BigEndian.AppendUint64(nil, n)
			for i := len(answer); i < min(size, 64<<20); i++ {
				answer = append(answer, byte(i%251))
			}
			return answer
		},
		Check: func(u []byte) error {
			if len(u) > 0 && u[0] == '!' {
				return errors.New("no shouting")
			}
			return nil
		},
		Updates: raw, Answers: raw,
	}
}

type (
	tallyType = gossip.Type[uint64, []byte, int, []byte]
	replica   = gossip.Replica[[]byte, int, []byte]
	client    = gossip.Client[[]byte, int, []byte]
	answered  = gossip.Answered[[]byte]
)

// cluster is some replicas and then one client, on rmp in the simulator.
type cluster struct {
	*sim.World
	t        testing.TB
	replicas []*replica
	client   *client
	// events are the client's, and notices the replicas' other than Updated.
	events, notices []gossip.Event
	// bytesTo counts what gossip has handed to rmp for each address.
	bytesTo map[transport.Addr]int
}

// settings are what a node is built from, whichever kind it is.
type settings struct {
	node    int
	typ     tallyType
	replica gossip.ReplicaConfig
	client  gossip.ClientConfig
}

type configure func(s *settings)

func newCluster(t testing.TB, replicas int, change configure) *cluster {
	c := &cluster{t: t, replicas: make([]*replica, replicas), bytesTo: make(map[transport.Addr]int)}
	// Run starts an untraced world, and hands it over before any time has passed.
	sim.Run(sim.Scenario{Settle: time.Nanosecond, New: func(w *sim.World) sim.System {
		c.World = w
		return sim.System{Start: func(n *sim.Node) (transport.Machine[[]byte], error) { return c.start(n, change) }, Observe: c.observe}
	}}, sim.Plan{Nodes: replicas + 1})
	c.wait(time.Second)
	return c
}

func (c *cluster) start(n *sim.Node, change configure) (_ transport.Machine[[]byte], err error) {
	var addrs []transport.Addr
	for i := range c.replicas {
		addrs = append(addrs, c.Node(i).Addr())
	}
	s := settings{
		node: n.Index(), typ: tally(),
		replica: gossip.ReplicaConfig{Rand: n.Rand(), Replicas: addrs, Index: n.Index()},
		client:  gossip.ClientConfig{Rand: n.Rand(), Replicas: addrs},
	}
	if change != nil {
		change(&s)
	}
	var m transport.Machine[gossip.Message]
	if n.Index() < len(c.replicas) {
		c.replicas[n.Index()], err = gossip.NewReplica(s.typ, s.replica, n.Records())
		m = c.replicas[n.Index()]
	} else {
		c.client, err = gossip.NewClient(s.typ, s.client)
		m = c.client
	}
	if err != nil {
		return nil, err
	}
	encoded := transport.Encode(m, gossip.Codec{})
	return rmp.NewLayer(&meter{transport.HooksOf(encoded), encoded, c.bytesTo}, rmp.Config{Rand: n.Rand()})
}

type meter struct {
	transport.Hooks
	transport.Machine[[]byte]
	bytesTo map[transport.Addr]int
}

func (m *meter) Step(in transport.Inbound[[]byte]) []transport.Outbound[[]byte] {
	return m.count(m.Machine.Step(in))
}

func (m *meter) Tick(now transport.Now) []transport.Outbound[[]byte] {
	return m.count(m.Machine.Tick(now))
}

func (m *meter) count(out []transport.Outbound[[]byte]) []transport.Outbound[[]byte] {
	for _, p := range out {
		m.bytesTo[p.To] += len(p.Msg)
	}
	return out
}

func (c *cluster) observe(n *sim.Node) error {
	if n.Index() == len(c.replicas) {
		for e, ok := c.client.NextEvent(); ok; e, ok = c.client.NextEvent() {
			c.events = append(c.events, e)
		}
		return nil
	}
	r := c.replicas[n.Index()]
	for e, ok := r.NextEvent(); ok; e, ok = r.NextEvent() {
		if _, updated := e.(gossip.Updated); !updated {
			c.notices = append(c.notices, e)
		}
	}
	return nil
}

func (c *cluster) wait(d time.Duration) {
	c.t.Helper()
	if err := c.RunFor(d); err != nil {
		c.t.Fatal(err)
	}
}

func (c *cluster) await(limit time.Duration, done func() bool) {
	c.t.Helper()
	if err := c.RunUntil(limit, done); err != nil {
		c.t.Fatal(err)
	}
}

func (c *cluster) cut(node int, from ...int) {
	c.Apply(sim.Action{Node: node, Fault: sim.Cut, Peers: from})
}

// write makes n updates of 64 bytes at a node, which may be the client.
func (c *cluster) write(node, n int) {
	update := c.client.Update
	if node < len(c.replicas) {
		update = c.replicas[node].Update
	}
	c.Node(node).Do(func(now transport.Now) (err error) {
		for i := 0; i < n && err == nil; i++ {
			_, err = update(now, make([]byte, 64))
		}
		return err
	})
}

// call runs one request of the client to its end.
func (c *cluster) call(request func(transport.Now) (transport.ID, error)) gossip.Event {
	c.t.Helper()
	c.events = nil
	c.Node(len(c.replicas)).Do(func(now transport.Now) error {
		_, err := request(now)
		return err
	})
	c.await(time.Minute, func() bool { return len(c.events) > 0 })
	return c.events[0]
}

func (c *cluster) update(u string) error {
	c.t.Helper()
	return c.call(func(now transport.Now) (transport.ID, error) { return c.client.Update(now, []byte(u)) }).(gossip.Updated).Err
}

func (c *cluster) mustUpdate() {
	c.t.Helper()
	if err := c.update("update"); err != nil {
		c.t.Fatal(err)
	}
}

func (c *cluster) query(size int) answered {
	c.t.Helper()
	return c.call(func(now transport.Now) (transport.ID, error) { return c.client.Query(now, size) }).(answered)
}

func (c *cluster) count(replica int) int {
	c.t.Helper()
	answer, err := c.replicas[replica].Query(0)
	if err != nil {
		c.t.Fatal(err)
	}
	return int(binary.BigEndian.Uint64(answer))
}

func (c *cluster) sealed() bool {
	return slices.ContainsFunc(c.notices, func(e gossip.Event) bool { _, ok := e.(gossip.Sealed); return ok })
}

func (c *cluster) allHave(n int) bool {
	return !slices.ContainsFunc(c.replicas, func(r *replica) bool { return r.Status().Updates < uint64(n) })
}
