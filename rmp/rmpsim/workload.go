package rmpsim

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// sizes straddle a datagram and the classic limit.
var sizes = [...]int{10, 100, 0, 1381, 1382, 5000, 20_000, 70_000, 10, 100, 300_000, 2}

// system is one simulation: an application on each node, and the history of their messages.
type system struct {
	world *sim.World
	apps  []*app
	history

	// delay is a datagram's usual time from node to node, and jitter is the scale of its changes.
	delay, jitter time.Duration
	queue         queueEstimate
	natTimeout    time.Duration
	// shutdowns are the times for which each node closed or restarted on command.
	shutdowns [maxNodes][]span
	// These are by sender and receiver.
	failedAt  [maxNodes][maxNodes]time.Duration // the last unknown outcome
	provenAt  [maxNodes][maxNodes]time.Duration // when the last acknowledged message was sent
	reachable [maxNodes][maxNodes]bool          // acknowledged after the faults
}

// app is the application on one node, in one of its incarnations.
type app struct {
	node    *rmp.Node
	classic bool
	timeout time.Duration
	closed  bool
	readsAt time.Duration // it reads nothing before this time
	drained bool          // it had nothing left to read when it last ran

	// heard is each peer's last message, whose address is the only way to one behind a NAT.
	heard       [maxNodes]*message
	inputAt     [maxNodes]time.Duration // of each peer's last datagram
	gotClassic  bool
	gotWindowed bool

	links       map[transport.Addr]*link
	unconfirmed map[transport.Addr][]*message
}

func newSystem(w *sim.World) sim.System {
	network := w.Plan().Network
	s := &system{
		world: w, apps: make([]*app, len(w.Nodes())), history: newHistory(w),
		delay:  cmp.Or(network.Latency, time.Millisecond) + network.Jitter + network.Batch,
		jitter: network.Jitter,
		queue:  queueEstimate{network: network},
	}
	for _, nat := range w.Plan().NATs {
		s.natTimeout = cmp.Or(nat.Timeout, 30*time.Second)
	}
	return sim.System{Start: s.start, Command: s.command, Observe: s.observe, Calm: s.calm, Settled: s.settled}
}

func (s *system) start(n *sim.Node) (transport.Machine[[]byte], error) {
	cfg, timeout := configOf(s.world, n)
	node, err := rmp.New(cfg)
	a := &app{
		node: node, classic: cfg.Classic, timeout: timeout,
		links: make(map[transport.Addr]*link), unconfirmed: make(map[transport.Addr][]*message),
	}
	if old := s.apps[n.Index()]; old != nil && old.closed {
		shutdowns := s.shutdowns[n.Index()]
		shutdowns[len(shutdowns)-1].to = s.world.Elapsed()
	}
	s.apps[n.Index()] = a
	return wiretap{Node: node, app: a, system: s}, err
}

// beginShutdown records that n takes no new messages until it starts again.
func (s *system) beginShutdown(n *sim.Node) {
	if a := s.apps[n.Index()]; !a.closed {
		a.closed = true
		s.shutdowns[n.Index()] = append(s.shutdowns[n.Index()], span{s.world.Elapsed(), math.MaxInt64})
	}
}

func (s *system) command(n *sim.Node, name string, args []int) error {
	a := s.apps[n.Index()]
	peer := func() int { return (n.Index() + 1 + args[0]%(len(s.apps)-1)) % len(s.apps) }
	switch name {
	case "send":
		return s.send(n, peer(), sizes[args[1]%len(sizes)], false)
	case "burst":
		for i := range 20 * (args[1] + 1) {
			if err := s.send(n, peer(), 8+i*37%400, false); err != nil {
				return err
			}
		}
	case "flush":
		a.node.Flush(n.Now(), s.addrOf(a, peer()))
	case "stall":
		d := time.Duration(args[0]+1) * 2 * time.Second
		a.readsAt = s.world.Elapsed() + d
		s.world.After(d, func() error { return poke(n) })
	case "close":
		s.beginShutdown(n)
		if len(a.node.Waiting()) > 0 {
			s.world.Reach(reachClosed)
		}
		a.node.Close(n.Now())
	case "blink":
		return s.blink(n, peer(), time.Duration(args[1]+2)*s.delay, 3)
	case "strand":
		return s.strand(n, peer(), args[1] == 1)
	case "converge":
		s.converge(n, time.Duration(args[0])*time.Second)
	}
	return nil
}

// blink has processes live about as long as it takes to open a session, so that
// the first segments of one are still on their way when the next has opened its own.
func (s *system) blink(n *sim.Node, peer int, lifetime time.Duration, incarnations int) error {
	if incarnations > 0 {
		s.world.After(lifetime, func() error {
			n.Do(func(transport.Now) error {
				if s.world.Calm() {
					return nil
				}
				s.beginShutdown(n)
				n.Restart()
				return s.blink(n, peer, lifetime, incarnations-1)
			})
			return nil
		})
	}
	return s.send(n, peer, sizes[0], false)
}

// strand has a segment outlive its link. It is held back, and its repeats are lost,
// until the sender has given up and opened a new session, perhaps from a new port.
func (s *system) strand(n *sim.Node, peer int, rebind bool) error {
	w := s.world
	a := s.apps[n.Index()]
	if a.classic {
		return nil
	}
	straggler := w.Hold(n.Index(), peer, "SEGMENT")
	repeats := w.Drop(n.Index(), peer, "SEGMENT").Times(sim.Any)
	w.After(atMost(a.timeout)+2*s.roundTrip(), func() error {
		if w.Calm() {
			return nil // the end of the faults has released both traps
		}
		repeats.Release()
		if rebind {
			w.Apply(sim.Action{Node: n.Index(), Fault: sim.Rebind})
		}
		n.Do(func(transport.Now) error { return s.send(n, peer, sizes[0], false) })
		w.After(4*s.roundTrip(), func() error {
			straggler.Release()
			return nil
		})
		return nil
	})
	return s.send(n, peer, sizes[0], false)
}

// converge has senders compete for the receive memory of n, each with a message that
// alone would fill it under optionTight.
func (s *system) converge(n *sim.Node, gap time.Duration) {
	for i := range len(s.apps) - 1 {
		sender := s.world.Node((n.Index() + 1 + i) % len(s.apps))
		s.world.After(time.Duration(i)*gap, func() error {
			if !s.world.Calm() {
				sender.Do(func(transport.Now) error { return s.send(sender, n.Index(), tightMemoryBytes, false) })
			}
			return nil
		})
	}
}

// poke has a node observed, by giving it an empty command.
func poke(n *sim.Node) error {
	n.Do(func(transport.Now) error { return nil })
	return nil
}

func (s *system) behindNAT(node int) bool {
	return slices.ContainsFunc(s.world.Plan().NATs, func(nat sim.NAT) bool { return slices.Contains(nat.Nodes, node) })
}

func (s *system) addrOf(a *app, peer int) transport.Addr {
	switch {
	case !s.behindNAT(peer):
		return s.world.Node(peer).Addr()
	case a.heard[peer] != nil:
		return a.heard[peer].seenFrom
	}
	return ""
}

// send sends one message. If it is a last one and finds the queue full, it waits for room.
func (s *system) send(n *sim.Node, peer, size int, last bool) error {
	a := s.apps[n.Index()]
	to := s.addrOf(a, peer)
	if to == "" || a.closed {
		return nil
	}
	// An event that is still queued may have ended the link, and then this message begins the next.
	if err := s.concludeAll(n); err != nil {
		return err
	}
	m := s.draft(n, peer, to, size, a.classic)
	id, err := a.node.Send(n.Now(), to, s.body(m))
	switch {
	case errors.Is(err, transport.ErrFull):
		s.world.Reach(reachFull)
		if last {
			s.sendLastAfter(100*time.Millisecond, n, peer)
		}
		return s.checkFull(a, to)
	case errors.Is(err, io.ErrShortWrite) && a.classic && size > a.node.MaxMessageBytes():
		m.size = a.node.MaxMessageBytes()
	case err != nil:
		return fmt.Errorf("send: %w", err)
	}
	m.id = id
	m.last = last
	m.inReplyTo = a.heard[peer]
	if queue := a.unconfirmed[to]; len(queue) > 0 {
		m.behind = queue[len(queue)-1]
		m.link = m.behind.link
	} else {
		m.link = a.wakeLink(m)
	}
	a.unconfirmed[to] = append(a.unconfirmed[to], m)
	s.sent(m)
	return nil
}

// wakeLink returns the link for a message that has none ahead of it.
func (a *app) wakeLink(m *message) *link {
	now := m.sentAt
	l := a.links[m.addr]
	switch {
	case l == nil, now-max(l.waitingSince, a.inputAt[m.to]) > atMost(senderIdle):
		l = &link{openedAt: now, provenAt: now}
	case now-l.waitingSince >= atLeast(senderIdle):
		// This may be a new link. The node's clock decides, and so may a late window update.
		l = &link{openedAt: l.openedAt, provenAt: l.provenAt}
	}
	l.waitingSince = now
	a.links[m.addr] = l
	return l
}

// checkFull checks that a queue that is said to be full could be.
func (s *system) checkFull(a *app, to transport.Addr) error {
	queued := 0
	for _, m := range a.unconfirmed[to] {
		queued += m.size + binary.MaxVarintLen32
	}
	if queued < queueBytesOf(s.world) {
		return fmt.Errorf("needless refusal: the queue to %s holds %d bytes", to, queued)
	}
	return nil
}

// calm has every node show that it can reach every other again.
func (s *system) calm() error {
	for _, n := range s.world.Nodes() {
		s.apps[n.Index()].readsAt = 0
		if err := s.sendAllLast(n); err != nil {
			return err
		}
	}
	// A classic link moves one message in each round trip, however healthy it is.
	limit := settleTime + time.Duration(s.classicBacklog())*s.roundTrip()
	s.world.After(limit, func() error {
		if err := s.settled(); err != nil {
			return fmt.Errorf("not settled %v after the faults, %w", limit, err)
		}
		return nil
	})
	return nil
}

// classicBacklog returns the most messages that wait on one classic link.
func (s *system) classicBacklog() int {
	most := 0
	for _, a := range s.apps {
		for _, queue := range a.unconfirmed {
			if a.classic {
				most = max(most, len(queue))
			}
		}
	}
	return most
}

// sendAllLast sends a last message from n to every node that it can address.
func (s *system) sendAllLast(n *sim.Node) error {
	for peer := range s.apps {
		if peer != n.Index() && !s.behindNAT(peer) {
			s.sendLast(n, peer)
		}
	}
	return poke(n)
}

func (s *system) sendLast(n *sim.Node, peer int) {
	n.Do(func(transport.Now) error { return s.send(n, peer, sizes[0], true) })
}

func (s *system) sendLastAfter(d time.Duration, n *sim.Node, peer int) {
	s.world.After(d, func() error {
		s.sendLast(n, peer)
		return nil
	})
}

// settled is the goal after the faults: every pair has talked, and no message is left open.
func (s *system) settled() error {
	for _, n := range s.world.Nodes() {
		for peer := range s.apps {
			if peer != n.Index() && !s.behindNAT(peer) && !s.reachable[n.Index()][peer] {
				return fmt.Errorf("stall: nothing from %v gets through to n%d", n, peer)
			}
		}
	}
	return s.allConcluded()
}
