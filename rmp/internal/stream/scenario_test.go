package stream

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/secure/securesim"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

func TestSeeds(t *testing.T) { simtest.Seeds(t, scenario(), 300) }

func TestSearch(t *testing.T) { simtest.Search(t, scenario(), 200) }

func TestARefusalThatWasLostIsRepeated(t *testing.T) {
	simtest.Replay(t, scenario(), "testdata/lost-refusal.json")
}

func TestARateMeasuredAcrossAStallDoesNotHoldUpAClose(t *testing.T) {
	simtest.Replay(t, scenario(), "testdata/trial-after-stall.json")
}

func TestADialWaitsBehindDataOnASlowLink(t *testing.T) {
	simtest.Replay(t, scenario(), "testdata/accept-behind-data.json")
}

func TestLingerMayRunOutOnASlowLink(t *testing.T) {
	simtest.Replay(t, scenario(), "testdata/linger-on-slow-path.json")
}

func TestADialMayTimeOutOnASlowAndLossyLink(t *testing.T) {
	simtest.Replay(t, scenario(), "testdata/every-accept-is-struck.json")
}

func TestAnAcceptThatWasLostIsRepeated(t *testing.T) {
	simtest.Run(t, scenario(), sim.Plan{Nodes: 2, Duration: 4 * time.Second, Actions: []sim.Action{
		{At: time.Second, Command: "dial", Args: []int{0}},
		{At: 2 * time.Second, Fault: sim.Crash, For: time.Millisecond},
		{At: 3 * time.Second, Command: "dial", Args: []int{0}},
	}})
}

// optionTight shrinks the windows, the queues and the backlog, so that limits are met often.
const optionTight = "tight"

const (
	reachTimeout      = "a silent peer was given up"
	reachReset        = "a stream was reset"
	reachRefused      = "a dial was refused"
	reachBacklogReset = "a listener closed with a stream in its backlog"
	reachDiscarded    = "a writer heard that a closing peer had discarded bytes"
	reachBlocked      = "a stalled reader blocked its writer"
	reachLinkFull     = "bytes waited for a full link"
	reachSameAddress  = "a restarted node dialled a peer that had a link to its predecessor"
)

var writeSizes = [...]int{1, 100, 1400, 5000, 10, 20_000, 70_000, 300_000}

// scenario runs streams on rmp. Every node both dials and listens. Its commands are:
//
//	dial PEER          open a stream, PEER counting on from the commanded node
//	write END SIZE     write to one of the node's streams, END counting from its newest
//	stall END          stop reading it, or start again
//	finish END         call CloseWrite
//	close END          call Close
//	neglect N          accept nothing for 2(N+1) seconds
//	stop               stop listening
//
// Once the faults are over, stalled streams stay stalled while all the others must come
// to rest. Then every stream is closed, and the nodes must be empty.
func scenario() sim.Scenario {
	return securesim.Wrap(sim.Scenario{
		Name:        "stream",
		Nodes:       2,
		MaxNodes:    3,
		Faults:      sim.DefaultFaults | sim.CrashFaults | sim.Rebind,
		Duration:    40 * time.Second,
		Settle:      3 * time.Minute,
		MaxCommands: 60,
		Commands: []sim.Command{
			{Name: "dial", Weight: 16, Args: []int{2}},
			{Name: "write", Weight: 40, Args: []int{3, len(writeSizes)}},
			{Name: "stall", Weight: 6, Args: []int{3}},
			{Name: "finish", Weight: 4, Args: []int{3}},
			{Name: "close", Weight: 8, Args: []int{3}},
			{Name: "neglect", Weight: 3, Args: []int{8}},
			{Name: "stop"},
		},
		Options: []sim.Option{{Name: optionTight, Percent: 50}},
		Situations: []string{
			reachTimeout, reachReset, reachRefused, reachBacklogReset, reachDiscarded, reachBlocked, reachLinkFull, reachSameAddress,
		},
		Rules: []string{ruleNoNeedlessFailure, ruleDeathIsNoticed},
		Tune:  tune,
		New:   newSystem,
	})
}

// tune puts node 0 behind a NAT if the plan has a Rebind. Nobody dials it then.
func tune(p *sim.Plan, random func(int) int) {
	p.Network.MTU = rmp.MaxDatagramBytes
	for i, a := range p.Actions {
		if a.Fault == sim.Rebind {
			p.Actions[i].Node = 0
			if p.NATs == nil {
				kinds := []sim.NATKind{sim.FullCone, sim.PortRestrictedCone, sim.Symmetric}
				p.NATs = []sim.NAT{{Kind: kinds[random(len(kinds))], Nodes: []int{0}}}
			}
		}
	}
}

// system is one run.
type system struct {
	world *sim.World
	apps  []*app
	conns []*connection
	byID  map[uint64]*connection

	watches    int  // checks of a death that are still to come
	closingAll bool // the streams came to rest after the faults
	space      [7000]byte
}

// app is the application on one node. It touches a stream only after a command or an
// event, so a missing event shows as a stall.
type app struct {
	world          *sim.World
	node           *Node
	ends           []*end
	byStream       map[*Stream]*end
	acceptsAt      time.Duration
	longestBacklog int

	// These outlast a crash, since its last frames may still be on their way.
	refusing      bool          // it has stopped listening, or its backlog is full
	refusingUntil time.Duration // when that last ceased, or negative
	stoppedAt     time.Duration // when it last stopped listening, or negative
}

// watchedNode lets the application see a backlog that is full only within a batch of input.
type watchedNode struct {
	*Node
	app *app
}

func (n watchedNode) Step(in transport.Inbound[Frame]) []transport.Outbound[Frame] {
	defer n.app.noteBacklog()
	return n.Node.Step(in)
}

func (a *app) noteBacklog() {
	waiting := a.node.halfOpen + a.node.ready.Len()
	a.longestBacklog = max(a.longestBacklog, waiting)
	refusing := !a.node.listening || waiting == a.node.cfg.Backlog
	if a.refusing && !refusing {
		a.refusingUntil = a.world.Elapsed()
	}
	a.refusing = refusing
}

func newSystem(w *sim.World) sim.System {
	s := &system{world: w, apps: make([]*app, len(w.Nodes())), byID: make(map[uint64]*connection)}
	return sim.System{Start: s.start, Command: s.command, Observe: s.observe, Stopped: s.stopped, Settled: s.settled}
}

func (s *system) start(n *sim.Node) (transport.Machine[[]byte], error) {
	cfg := Config{Rand: n.Rand(), Timeout: timeout, Linger: linger, WindowBytes: 8 << 20, Backlog: 64, MaxStreams: 1000}
	below := rmp.Config{Rand: n.Rand(), QueueBytes: 256 << 10}
	if s.world.Option(optionTight) {
		cfg.WindowBytes = 20_000
		cfg.Backlog = 2
		below.QueueBytes = 4000
	}
	a := &app{world: s.world, node: New(cfg), byStream: make(map[*Stream]*end), refusingUntil: -1, stoppedAt: -1}
	if old := s.apps[n.Index()]; old != nil {
		a.refusing = old.refusing
		a.refusingUntil = old.refusingUntil
		a.stoppedAt = old.stoppedAt
	}
	s.apps[n.Index()] = a
	return rmp.NewLayer(transport.Encode(watchedNode{a.node, a}, Codec{}), below)
}

func (s *system) command(n *sim.Node, name string, args []int) error {
	a := s.apps[n.Index()]
	switch name {
	case "dial":
		return s.dial(n, (n.Index()+1+args[0]%(len(s.apps)-1))%len(s.apps))
	case "neglect":
		d := time.Duration(args[0]+1) * 2 * time.Second
		a.acceptsAt = s.world.Elapsed() + d
		s.world.After(d, func() error {
			n.Do(func(transport.Now) error { return nil }) // to have it observed
			return nil
		})
		return nil
	case "stop":
		a.stoppedAt = s.world.Elapsed()
		a.node.StopListening()
		return nil
	}
	usable := slices.DeleteFunc(slices.Clone(a.ends), func(e *end) bool { return e.closed || e.ended })
	if len(usable) == 0 {
		return nil
	}
	e := usable[len(usable)-1-args[0]%len(usable)]
	switch name {
	case "write":
		if !e.finished {
			e.toWrite += writeSizes[args[1]]
		}
	case "stall":
		e.stalled = !e.stalled
	case "finish":
		e.toWrite = 0
		e.finished = e.stream.CloseWrite() == nil
	case "close":
		e.close()
	}
	return s.serve(e)
}

func (s *system) dial(n *sim.Node, to int) error {
	if to == 0 && len(s.world.Plan().NATs) > 0 {
		return nil
	}
	stream, err := s.apps[n.Index()].node.Dial(n.Now(), s.world.Node(to).Addr())
	if err != nil {
		return fmt.Errorf("dial: %w", err)
	}
	if n.Boots() > 1 && !s.apps[n.Index()].node.links.Up(stream.peer) && s.apps[to].node.links.Up(n.Addr()) {
		s.world.Reach(reachSameAddress)
	}
	c := &connection{number: len(s.conns), from: n.Index(), to: to, dialledAt: s.world.Elapsed()}
	s.conns = append(s.conns, c)
	s.byID[stream.id] = c
	s.addEnd(n, c, 0, stream)
	n.Logf("connection %d is %x", c.number, stream.id)
	return nil
}

func (s *system) addEnd(n *sim.Node, c *connection, side int, stream *Stream) *end {
	a := s.apps[n.Index()]
	e := &end{conn: c, side: side, node: n, boots: n.Boots(), stream: stream}
	c.ends[side] = e
	a.ends = append(a.ends, e)
	a.byStream[stream] = e
	return e
}

func (e *end) close() {
	e.held = e.read + e.stream.in.buffer.Len()
	e.toWrite = 0
	e.finished = true
	e.closed = true
	e.stream.Close(e.node.Now())
}

// observe accepts streams, and serves those that have an event.
func (s *system) observe(n *sim.Node) error {
	a := s.apps[n.Index()]
	a.noteBacklog()
	if a.longestBacklog > a.node.cfg.Backlog {
		return fmt.Errorf("bounds: %v had a backlog of %d", n, a.longestBacklog)
	}
	for s.world.Elapsed() >= a.acceptsAt && a.node.CanAccept() {
		stream := a.node.Accept()
		c := s.byID[stream.id]
		if c == nil || c.to != n.Index() || c.ends[1] != nil {
			return fmt.Errorf("accepted once: %v accepted %x", n, stream.id)
		}
		if err := s.serve(s.addEnd(n, c, 1, stream)); err != nil {
			return err
		}
	}
	for {
		stream, ok := a.node.NextEvent()
		if !ok {
			return nil
		}
		if err := s.serve(a.byStream[stream]); err != nil {
			return err
		}
	}
}

// serve reads and writes what it can, and checks the stream.
func (s *system) serve(e *end) error {
	if err := e.checkBounds(); err != nil {
		return err
	}
	for !e.stalled && !e.closed && e.stream.Readable() {
		n, readErr := e.stream.Read(s.space[:])
		if err := e.checkRead(s.space[:n], readErr); err != nil {
			return err
		}
		if readErr != nil {
			break
		}
	}
	if e.toWrite > 0 && e.stream.Writable() {
		// One byte more than there is room for tests the limit.
		n, _ := e.stream.Write(e.conn.content(e.side, e.written, min(e.toWrite, e.stream.out.room()+1)))
		e.written += n
		e.toWrite -= n
	}
	if peer := e.other(); e.toWrite > 0 && peer != nil && peer.stalled && e.stream.out.written == e.stream.out.edge {
		s.world.Reach(reachBlocked)
	}
	if e.stream.out.buffer.Len() > 0 && e.stream.node.links.Full(e.stream.peer) {
		s.world.Reach(reachLinkFull)
	}
	if e.stream.Err() != nil && !e.ended {
		e.ended = true
		e.delivered = e.closed && e.stream.out.closeSent && errors.Is(e.stream.Err(), ErrPeerClosed) && e.stream.Unconfirmed() == 0
		e.node.Logf("connection %d ended: %v", e.conn.number, e.stream.Err())
		if err := s.checkEnd(e); err != nil {
			return err
		}
	}
	if peer := e.other(); peer != nil {
		return cmp.Or(e.checkConfirmed(), peer.checkConfirmed())
	}
	return nil
}

// settled waits for the streams to come to rest, closes them all, and waits for the
// nodes to be empty.
func (s *system) settled() error {
	for _, a := range s.apps {
		for _, e := range a.ends {
			if err := e.checkQuiet(); err != nil {
				return err
			}
		}
	}
	if s.watches > 0 {
		return fmt.Errorf("stall: %d deaths are yet to be noticed", s.watches)
	}
	if !s.closingAll {
		s.closingAll = true
		// The pause makes every stream that is left live on keep-alives alone.
		s.world.After(maxSilence+keepAlive, s.closeAll)
	}
	for i, a := range s.apps {
		if a.node.count > 0 || len(a.node.byPeer) > 0 || a.node.halfOpen > 0 || a.node.Deadline() != transport.Never {
			return fmt.Errorf("leak: n%d still has %d streams", i, a.node.count)
		}
	}
	return nil
}

func (s *system) closeAll() error {
	for _, n := range s.world.Nodes() {
		n.Do(func(transport.Now) error {
			for _, e := range s.apps[n.Index()].ends {
				if !e.closed {
					e.close()
				}
			}
			return nil
		})
	}
	return nil
}
