package gossipsim

import (
	"errors"
	"slices"
	"strings"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// run is the state of one simulation.
type run struct {
	world    *sim.World
	replicas []*replica
	clients  []*client
	ledger
}

type replica struct {
	node    *sim.Node
	machine *replicaMachine
	// written has the updates that have gone towards the present disk.
	written  set
	wipes    int
	pending  map[transport.ID]byte
	executed int
	// tookWrites means that the present disk has had an update made at it.
	tookWrites bool
}

type client struct {
	node    *sim.Node
	machine *clientMachine
	prefers int
	// token outlasts a restart, like a cookie.
	token   string
	seen    set
	pending map[transport.ID]request
	// answers has the last answer for each padding.
	answers map[byte][]byte
	// proved counts the requests of its proof that have succeeded.
	proved int
}

type request struct {
	query   bool
	update  byte
	padding byte
	// seen is what the client had seen, and then how many requests follow.
	seen set
	then int
	// proof means that it is part of the proof after the faults.
	proof bool
}

func newSystem(w *sim.World) sim.System { return newRun(w).system() }

func newRun(w *sim.World) *run {
	r := &run{world: w}
	for _, n := range w.Nodes() {
		if n.Index() < len(w.Nodes())-clients {
			r.replicas = append(r.replicas, &replica{node: n})
		} else {
			r.clients = append(r.clients, &client{node: n, prefers: len(r.clients) % len(r.replicas)})
		}
	}
	return r
}

func (r *run) system() sim.System {
	return sim.System{
		Start: r.start, Command: r.command, Observe: r.observe, Stopped: r.stopped, Calm: r.calm, Settled: r.settled,
	}
}

func (r *run) clientAt(n *sim.Node) *client {
	if i := n.Index() - len(r.replicas); i >= 0 {
		return r.clients[i]
	}
	return nil
}

func (r *run) start(n *sim.Node) (m transport.Machine[[]byte], err error) {
	if c := r.clientAt(n); c != nil {
		m, err = r.startClient(c)
	} else {
		m, err = r.startReplica(r.replicas[n.Index()])
	}
	if err != nil || !r.world.Option(optionRMP) {
		return m, err
	}
	return rmp.NewLayer(m, rmp.Config{Rand: n.Rand()})
}

func (r *run) startClient(c *client) (_ transport.Machine[[]byte], err error) {
	if c.machine, err = gossip.NewClient(r.listType(), r.clientConfig(c)); err != nil {
		return nil, err
	}
	c.pending, c.answers = make(map[transport.ID]request), make(map[byte][]byte)
	if c.token != "" {
		err = c.machine.Import(c.token)
	}
	return transport.Encode(c.machine, gossip.Codec{}), err
}

func (r *run) startReplica(s *replica) (_ transport.Machine[[]byte], err error) {
	if s.machine, err = gossip.NewReplica(r.listType(), r.replicaConfig(s.node), s.node.Records()); err != nil {
		return nil, err
	}
	s.pending, s.executed = make(map[transport.ID]byte), 0
	return transport.Encode(watchedReplica{s.machine, s, r}, gossip.Codec{}), nil
}

// watchedReplica notes which updates a replica writes, and that it replies.
type watchedReplica struct {
	*replicaMachine
	state *replica
	run   *run
}

func (w watchedReplica) Step(in transport.Inbound[gossip.Message]) []transport.Outbound[gossip.Message] {
	out := w.replicaMachine.Step(in)
	from := w.run.world.NodeAt(in.From)
	if len(out) == 0 && from != nil && w.run.clientAt(from) != nil && strings.HasPrefix(in.Msg.String(), "UPDATE ") {
		w.run.fail("reply: %v ignored %v", w.state.node, in.Msg)
	}
	return out
}

func (w watchedReplica) Writes() []transport.Write {
	writes := w.replicaMachine.Writes()
	for _, write := range writes {
		w.state.written.addAll(markedIn(write.Value))
	}
	return writes
}

func (r *run) command(n *sim.Node, name string, args []int) error {
	c := r.clientAt(n)
	if c != nil && r.observeClient(c) != nil {
		return r.err
	}
	args = slices.Concat(args, []int{0, 0})
	switch {
	case name == "update":
		var err error
		for i := 0; i <= args[0] && err == nil; i++ {
			if c != nil {
				err = r.update(c, args[1])
			} else {
				err = r.updateLocally(r.replicas[n.Index()])
			}
		}
		return err
	case c == nil:
		return nil
	case name == "query":
		return r.query(c, byte(args[0]), 0)
	case name == "share":
		return c.take(r.clients[(n.Index()-len(r.replicas)+1)%clients])
	}
	c.prefers = args[0] % len(r.replicas)
	r.world.After(0, func() error {
		if n.Up() && !n.Paused() {
			n.Restart()
		}
		return nil
	})
	return nil
}

func (c *client) take(other *client) error {
	if other.token == "" {
		return nil
	}
	err := c.machine.Import(other.token)
	c.seen.addAll(other.seen)
	c.token = c.machine.Token()
	return err
}

func (r *run) update(c *client, then int) error {
	u, ok := r.newUpdate(c.seen)
	if !ok {
		return nil
	}
	id, err := c.machine.Update(c.node.Now(), u)
	c.pending[id] = request{update: u, then: then, proof: r.world.Calm()}
	c.node.Logf("sends update %d", u)
	return err
}

func (r *run) query(c *client, padding byte, then int) error {
	id, err := c.machine.Query(c.node.Now(), padding)
	c.pending[id] = request{query: true, padding: padding, seen: c.seen, then: then, proof: r.world.Calm()}
	return err
}

func (r *run) updateLocally(s *replica) error {
	value, err := s.machine.Query(0)
	u, ok := r.newUpdate(setOf(value))
	if err != nil || !ok {
		return err
	}
	id, err := s.machine.Update(s.node.Now(), u)
	s.pending[id], s.tookWrites = u, true
	return err
}

// follow makes the request that comes after one that has ended.
func (r *run) follow(c *client, ended request) error {
	switch {
	case r.world.Calm() && len(c.pending) == 0 && c.proved < proofLength:
		return r.prove(c)
	case ended.then == 0 || r.world.Calm():
		return nil
	case ended.query:
		return r.update(c, ended.then-1)
	}
	return r.query(c, 0, ended.then-1)
}

// proofLength is how many requests show that a client is served again: a query,
// which no new write may be needed for, an update and another query.
const proofLength = 3

func (r *run) prove(c *client) error {
	if c.proved == 1 {
		return r.update(c, 0)
	}
	return r.query(c, 1, 0)
}

func (r *run) calm() error {
	var err error
	for _, c := range r.clients {
		c.node.Do(func(transport.Now) error {
			if err = errors.Join(err, r.observeClient(c)); len(c.pending) == 0 {
				err = errors.Join(err, r.prove(c))
			}
			return nil
		})
	}
	return err
}

func (r *run) stopped(n *sim.Node) {
	if r.clientAt(n) == nil && n.Wipes() > r.replicas[n.Index()].wipes {
		r.noteWipe(r.replicas[n.Index()])
	}
}
