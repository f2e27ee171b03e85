package sim_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

// auditor is a machine that uses its links in every way that the contract
// allows, and checks all that the contract promises of them.
type auditor struct {
	*audit
	node   *sim.Node
	links  []auditedLink // by peer
	out    []packet
	closes []transport.Link
	deafTo transport.Time // it is Paused until then
}

// audit is what the auditors of a run share.
type audit struct {
	world    *sim.World
	auditors []*auditor
	err      error
	epochs   uint32
	// An epoch is all that one end sends from one LinkDown to the next.
	sent, received map[uint32]uint32
	closed         []uint32 // the epochs that their sender ended in good order
	newest         map[[2]int]uint32
}

type auditedLink struct {
	id, lastID        transport.LinkID
	up, full, closing bool
	sending, hearing  uint32 // epochs, or zero
}

func (a *audit) require(ok bool, format string, args ...any) {
	if !ok && a.err == nil {
		a.err = fmt.Errorf(format, args...)
	}
}

func (a *auditor) send(peer, size int) {
	l := &a.links[peer]
	if l.sending == 0 {
		a.epochs++
		l.sending = a.epochs
	}
	msg := make([]byte, 8+size)
	binary.BigEndian.PutUint32(msg, l.sending)
	binary.BigEndian.PutUint32(msg[4:], a.sent[l.sending])
	if !l.closing {
		a.sent[l.sending]++
		a.out = append(a.out, packet{To: a.world.Node(peer).Addr(), Msg: msg})
	}
}

func (a *auditor) close(peer int) {
	l := &a.links[peer]
	if l.closing || (l.id == 0 && l.sending == 0) || (a.world.Option("one closer") && a.node.Index() != 0) {
		return
	}
	l.closing = true
	a.closed = append(a.closed, l.sending)
	a.closes = append(a.closes, transport.Link{Peer: a.world.Node(peer).Addr(), ID: l.id})
}

func (a *auditor) Step(in transport.Inbound[[]byte]) []packet {
	peer := a.world.NodeAt(in.From).Index()
	l, path := &a.links[peer], [2]int{peer, a.node.Index()}
	epoch, number := binary.BigEndian.Uint32(in.Msg), binary.BigEndian.Uint32(in.Msg[4:])
	a.require(!a.Paused(), "step while paused: %v", a.node)
	a.require(l.up, "message outside a link: %v", a.node)
	a.require(l.hearing == epoch || (l.hearing == 0 && epoch > a.newest[path]), "links mixed: epoch %d at %v", epoch, a.node)
	a.require(number == a.received[epoch], "not a prefix: message %d after %d", number, a.received[epoch])
	l.hearing, a.newest[path] = epoch, epoch
	a.received[epoch]++
	switch a.node.Rand().Uint64() % 16 {
	case 0, 1, 2, 3:
		a.send(peer, 0)
	case 4:
		a.close(peer)
	}
	return a.flush()
}

func (a *auditor) LinkChanged(_ transport.Now, n transport.LinkNotice) {
	peer := a.world.NodeAt(n.Peer).Index()
	l := &a.links[peer]
	a.require(n.ID == l.id || (l.id == 0 && n.ID > l.lastID), "wrong link: %v of %d, in %d after %d", n.Change, n.ID, l.id, l.lastID)
	a.require(l.up || l.sending != 0 || n.Change == transport.LinkUp, "unknown link: %v at %v", n.Change, a.node)
	a.require((n.Err != nil) == (n.Change == transport.LinkDown), "wrong cause: %v with %v", n.Change, n.Err)
	l.id = n.ID
	switch n.Change {
	case transport.LinkUp:
		a.require(!l.up, "up twice: %v", a.node)
		if l.up = true; a.auditors[peer].links[a.node.Index()].sending != 0 && l.sending != 0 {
			a.world.Reach("both dial")
		}
	case transport.LinkFull, transport.LinkReady:
		a.require(l.full != (n.Change == transport.LinkFull), "full and ready out of turn: %v", a.node)
		l.full = n.Change == transport.LinkFull
		a.world.Reach(n.Change.String())
	case transport.LinkDown:
		a.world.Reach(n.Err.Error())
		*l = auditedLink{lastID: n.ID}
		a.out = slices.DeleteFunc(a.out, func(p packet) bool { return p.To == n.Peer })
		a.closes = slices.DeleteFunc(a.closes, func(c transport.Link) bool { return c.Peer == n.Peer })
		if !a.world.Calm() && a.node.Rand().Uint64()%2 == 0 {
			a.send(peer, 0)
		}
	}
}

// LinkCloses holds closes back while messages that precede them wait for a Tick.
func (a *auditor) LinkCloses() (closes []transport.Link) {
	if len(a.out) == 0 {
		closes, a.closes = a.closes, nil
	}
	return closes
}

func (a *auditor) flush() (out []packet) {
	out, a.out = a.out, nil
	return out
}

func (a *auditor) Paused() bool { return a.deafTo != 0 }

func (a *auditor) Tick(now transport.Now) []packet {
	if now.Mono >= a.deafTo {
		a.deafTo = 0
	}
	return a.flush()
}

func (a *auditor) Deadline() transport.Time {
	switch {
	case len(a.out) > 0:
		return transport.Due
	case a.Paused():
		return a.deafTo
	}
	return transport.Never
}

func (a *audit) command(n *sim.Node, name string, args []int) error {
	m := a.auditors[n.Index()]
	peer := (n.Index() + 1 + args[0]) % len(a.auditors)
	switch name {
	case "send", "send-and-close":
		for range 1 + args[1] {
			m.send(peer, args[2])
		}
		if name == "send-and-close" {
			m.close(peer)
		}
	case "meet":
		m.send(peer, 0)
		a.world.Node(peer).Do(func(transport.Now) error {
			a.auditors[peer].send(n.Index(), 0)
			return nil
		})
	case "close":
		m.close(peer)
	case "stop-reading":
		m.deafTo = n.Now().Mono.Add(time.Duration(1+args[1]) * time.Millisecond)
	case "restart":
		if len(m.out) == 0 && (n.Index() == 0 || !a.world.Option("one closer")) {
			for _, l := range m.links {
				a.closed = append(a.closed, l.sending)
			}
			n.Restart()
		}
	}
	return nil
}

func (a *audit) settled() error {
	for i, m := range a.auditors {
		for j, l := range m.links {
			switch other := a.auditors[j]; {
			case !m.node.Up():
			case l.up && (!other.node.Up() || !other.links[i].up):
				return fmt.Errorf("half open: n%d to n%d", i, j)
			case l.closing || (l.sending != 0 && !l.up):
				return fmt.Errorf("no notice: n%d to n%d", i, j)
			case l.full:
				return fmt.Errorf("still full: n%d to n%d", i, j)
			case a.received[l.sending] != a.sent[l.sending]:
				return fmt.Errorf("silent loss: n%d to n%d", i, j)
			}
		}
	}
	for _, epoch := range a.closed {
		if a.world.Option("one closer") && a.received[epoch] != a.sent[epoch] {
			return fmt.Errorf("lost in closing: %d of %d arrived", a.received[epoch], a.sent[epoch])
		}
	}
	return nil
}

func auditScenario() sim.Scenario {
	return sim.Scenario{
		Name: "links", Streams: true, Duration: 15 * time.Second, MaxCommands: 60,
		Faults: sim.DefaultFaults | sim.CrashFaults | sim.Kill,
		Commands: []sim.Command{
			{Name: "send", Weight: 3, Args: []int{2, 12, 600}},
			{Name: "send-and-close", Args: []int{2, 12, 600}},
			{Name: "meet", Args: []int{2}},
			{Name: "close", Args: []int{2}},
			{Name: "stop-reading", Args: []int{1, 500}},
			{Name: "restart", Args: []int{1}},
		},
		Situations: []string{"both dial", "full", "ready", "link closed", "link reset", "peer unreachable"},
		New: func(w *sim.World) sim.System {
			a := &audit{
				world: w, auditors: make([]*auditor, len(w.Nodes())),
				sent: map[uint32]uint32{}, received: map[uint32]uint32{}, newest: map[[2]int]uint32{},
			}
			return sim.System{
				Start: func(n *sim.Node) (machine, error) {
					a.auditors[n.Index()] = &auditor{audit: a, node: n, links: make([]auditedLink, len(a.auditors))}
					return a.auditors[n.Index()], nil
				},
				Command: a.command,
				Observe: func(*sim.Node) error { return a.err },
				Settled: a.settled,
			}
		},
	}
}

func TestLinkContractHoldsUnderEveryFault(t *testing.T) { simtest.Seeds(t, auditScenario(), 1500) }

// With no faults and one end that closes, every message can be delivered, so it
// must be: also when the next link is opened at once, from either end.
func TestClosingLosesNothing(t *testing.T) {
	s := auditScenario()
	s.Faults, s.Duration, s.Situations = sim.Bottleneck, 2*time.Second, []string{"link closed"}
	s.Options = []sim.Option{{Name: "one closer", Percent: 100}}
	simtest.Seeds(t, s, 1500)
}

func TestLinkContractHoldsInEveryOrder(t *testing.T) {
	s := auditScenario()
	s.Settle = time.Minute
	plan := sim.Plan{Nodes: 2, Actions: []sim.Action{
		{Node: 0, Command: "send-and-close", Args: []int{0, 0, 0}},
		{Node: 1, Command: "send", Args: []int{0, 0, 0}},
	}}
	simtest.Explore(t, s, plan, sim.Bounds{Steps: 7, Drops: 1, Crashes: 1, Timers: 1})
}

func connectedPuppets(t *testing.T, plan sim.Plan) *stage {
	t.Helper()
	s := newStreamStage(t, plan)
	s.send(0, 1, "hello")
	s.Wait(time.Second)
	s.expect(0, "n1 up")
	s.expect(1, "n0 up", "n0: hello")
	return s
}

func TestSimultaneousDialGivesOneLink(t *testing.T) {
	s := newStreamStage(t, sim.Plan{})
	s.send(0, 1, "a")
	s.send(1, 0, "b")
	s.Wait(time.Minute)
	s.expect(0, "n1 up", "n1: b")
	s.expect(1, "n0 up", "n0: a")
}

func TestDialOfNobodyGivesOnlyLinkDown(t *testing.T) {
	s := newStreamStage(t, sim.Plan{})
	s.Node(1).Exit()
	s.send(0, 1, "a")
	s.sendTo(0, sim.Stranger, "b")
	s.send(0, 0, "c")
	s.Wait(time.Second)
	s.expect(0, "n1 down: peer unreachable", string(sim.Stranger)+" down: peer unreachable", "n0 down: peer unreachable")
}

func TestShortCutOnlyStallsAStream(t *testing.T) {
	s := connectedPuppets(t, sim.Plan{})
	s.Apply(sim.Action{Node: 0, Fault: sim.Deaf, Peers: []int{1}, For: sim.StreamTimeout / 2})
	s.send(0, 1, "late")
	s.Wait(sim.StreamTimeout / 3)
	s.expect(1)
	s.Wait(time.Minute)
	s.expect(0)
	s.expect(1, "n0: late")
}

func TestNoResetCrossesACut(t *testing.T) {
	s := connectedPuppets(t, sim.Plan{})
	s.Apply(sim.Action{Node: 0, Fault: sim.Partition})
	s.send(0, 1, "lost")
	s.Wait(sim.StreamTimeout + time.Second)
	s.expect(0, "n1 down: peer unreachable")
	s.expect(1)
	s.Wait(sim.StreamTimeout)
	s.expect(1, "n0 down: link reset")
}

func TestCrashIsHeardAtOnceOrAfterTheTimeout(t *testing.T) {
	silent := 0
	const seeds = 20
	for seed := range uint64(seeds) {
		s := connectedPuppets(t, sim.Plan{Seed: seed})
		s.Apply(sim.Action{Node: 1, Fault: sim.Kill})
		s.send(0, 1, "anyone there?")
		if s.Wait(time.Second); len(s.puppets[0].heard) == 0 {
			silent++
		}
		s.Wait(sim.StreamTimeout)
		s.expect(0, "n1 down: link reset")
	}
	if silent == 0 || silent == seeds {
		t.Errorf("%d of %d crashes were silent, want some", silent, seeds)
	}
}

func TestDropOnAStreamLosesASuffix(t *testing.T) {
	s := connectedPuppets(t, sim.Plan{})
	s.Drop(0, 1, "b")
	s.send(0, 1, "a", "b", "c")
	s.Wait(time.Second)
	s.expect(0, "n1 down: link reset")
	s.expect(1, "n0: a", "n0 down: link reset")
}

func TestSettlingReleasesAHeldStream(t *testing.T) {
	s := connectedPuppets(t, sim.Plan{})
	s.Hold(0, 1, "b")
	s.send(0, 1, "a", "b", "c")
	s.Wait(time.Minute)
	s.expect(1, "n0: a")
	s.Settle()
	s.expect(1, "n0: b", "n0: c")
}

func TestLinkDownDoesNotHurryTheCloseOfAnotherLink(t *testing.T) {
	s := connectedPuppets(t, sim.Plan{Network: sim.Network{Batch: 100 * time.Millisecond}})
	s.send(0, 2, "hello")
	s.Wait(time.Second)
	s.puppets[0].reply = func(from transport.Addr) []packet {
		s.puppets[0].closes = []transport.Link{{Peer: from}}
		s.After(time.Millisecond, func() error {
			s.Apply(sim.Action{Node: 0, Fault: sim.Break, Peers: []int{2}})
			return nil
		})
		return []packet{{To: from, Msg: []byte("bye")}}
	}
	s.send(1, 0, "go away")
	s.Wait(time.Second)
	s.expect(1, "n0: bye", "n0 down: link closed")
}

func TestFullLinkGetsReadyOrOverflows(t *testing.T) {
	s := connectedPuppets(t, sim.Plan{Network: sim.Network{StreamBuffer: 5}})
	s.puppets[1].paused = true
	s.send(0, 1, "abc", "def")
	s.Wait(time.Second)
	s.expect(0, "n1 full")
	s.expect(1)
	s.puppets[1].paused = false
	s.Wait(time.Second)
	s.expect(0, "n1 ready")
	s.expect(1, "n0: abc", "n0: def")

	s.puppets[1].paused = true
	s.send(0, 1, slices.Repeat([]string{string(make([]byte, 16<<20))}, 6)...)
	s.Wait(time.Second)
	s.expect(0, "n1 full", "n1 down: "+transport.ErrOverflow.Error())
}

func TestStreamsAreDescribedAsConnections(t *testing.T) {
	s := newStreamStage(t, sim.Plan{})
	want := transport.LinkInfo{MaxPayload: 16 << 20, Reliable: true, Connected: true}
	if diff := cmp.Diff(want, s.puppets[0].info); diff != "" {
		t.Error(diff)
	}
	s.Inject(sim.Stranger, 0, nil)
	if _, ok := errors.AsType[*sim.Violation](s.Err()); !ok {
		t.Errorf("Inject on streams gave %v, want a violation", s.Err())
	}
}
