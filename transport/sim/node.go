package sim

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/transport"
)

// Node is one simulated computer: an address, clocks and a disk, which outlast
// the machines that run on it.
type Node struct {
	// Every message uses these. They lie together, because a large run spends much of its
	// time in fetching its nodes from memory.
	world     *World
	index     int
	addr      transport.Addr
	nat       *nat
	lastPath  *path
	clock     Clock
	monoShift time.Duration
	boots     int
	pauses    int

	machine transport.Machine[[]byte] // nil while down
	book    *transport.Notebook       // nil unless the run is traced
	dirty   bool                      // there has been input since it was last idle
	wakes   []time.Duration           // of its wake events, the earliest last
	held    []*event                  // output that waits for the sync
	closes  []transport.Link          // which wait for that output
	inbox   fifo.Queue[*event]        // datagrams that had to wait
	notes   fifo.Queue[func()]        // notices and file results that had to wait
	jobs    transport.JobQueue
	hooks   transport.Hooks

	pendingCrash Action    // a crash that waits for its moment
	outage       *incident // the crash from which it has not yet restarted
	wipes        int
	killed       bool

	random  generator
	rand    *rand.ChaCha8
	store   transport.MemStore
	files   Files
	history uint64 // a hash of all its input, if exploring

	paths     map[transport.Addr]*path
	busyUntil time.Duration // of the bottleneck that leads here
	streams   map[transport.Addr]*stream
	lastLink  transport.LinkID
}

// Index returns the node's number.
func (n *Node) Index() int { return n.index }

// Addr returns the node's own address, which is private if it is behind a NAT.
func (n *Node) Addr() transport.Addr { return n.addr }

func (n *Node) String() string { return fmt.Sprintf("n%d", n.index) }

// Up reports whether a machine is running, or paused, on the node.
func (n *Node) Up() bool { return n.machine != nil }

// Paused reports whether a Pause has frozen the node.
func (n *Node) Paused() bool { return n.pauses > 0 }

// Boots counts the calls of System.Start for this node, the current one too.
func (n *Node) Boots() int { return n.boots }

// Wipes counts the times the node has lost its disk.
func (n *Node) Wipes() int { return n.wipes }

// Records returns what the node's store holds, in order of key.
func (n *Node) Records() []transport.Record {
	records, _ := n.store.Load() // a MemStore cannot fail
	return records
}

// Files returns the node's folder.
func (n *Node) Files() *Files { return &n.files }

// Rand returns the generator for the node's machines. Each boot has its own.
func (n *Node) Rand() transport.Rand {
	if n.rand == nil {
		var seed [32]byte
		g := newGenerator(n.world.plan.Seed, forMachine, n.index, n.boots)
		for i := 0; i < len(seed); i += 8 {
			binary.LittleEndian.PutUint64(seed[i:], g.next())
		}
		n.rand = rand.NewChaCha8(seed)
	}
	return n.rand
}

// Logf adds one of the node's events to the trace.
func (n *Node) Logf(format string, args ...any) {
	if n.world.tracing {
		n.world.record(Event{Kind: EventLog, Node: n.index, Text: fmt.Sprintf(format, args...)})
	}
}

// Do runs a command on the node's machine, and reports false if the node is
// down or paused. An error is a violation.
func (n *Node) Do(command func(now transport.Now) error) bool {
	if !n.running() {
		return false
	}
	n.remember(inputCommand, 0)
	n.world.fail(command(n.Now()))
	n.dirty = true
	n.wakeBy(n.world.now)
	return true
}

// Restart stops the node as Exit does and boots it again, unless it was killed.
func (n *Node) Restart() {
	w := n.world
	n.Exit()
	if n.killed || w.result.Violation != nil {
		return
	}
	if n.outage != nil {
		n.outage.to = w.now
		n.outage = nil
	}
	n.boots++
	n.remember(inputStart, 0)
	n.rand = nil
	n.monoShift = 1 + n.random.upTo(time.Hour) - n.clock.local(w.now)
	m, err := w.system.Start(n)
	if err == nil && m != nil {
		n.hooks = transport.HooksOf(m)
		n.openNotebook()
		n.jobs = transport.JobQueue{}
		n.hooks.UseJobs(&n.jobs)
		err = n.hooks.Attach(w.linkInfo())
	}
	if err != nil {
		w.fail(fmt.Errorf("start of %v: %w", n, err))
	} else if m != nil {
		w.record(Event{Kind: EventStart, Node: n.index, Text: "start"})
		n.noteMilestone(classStart, "")
		n.machine, n.dirty = m, true
		n.wakeBy(w.now)
	}
}

// Exit stops the node as a program that ends: what it has sent is delivered, and
// its connections close. It stays off until Restart.
func (n *Node) Exit() {
	if !n.Up() {
		return
	}
	n.pendingCrash = Action{}
	n.release()
	n.stop("exit", endOrderly)
}

func (n *Node) running() bool { return n.machine != nil && n.pauses == 0 }

// crash returns the event that restarts the node, if there is one.
func (n *Node) crash(a Action) *event {
	n.pendingCrash = Action{}
	n.killed = n.killed || a.Fault == Kill
	if !n.Up() {
		return nil
	}
	n.outage = n.world.beginIncident(Action{Fault: a.Fault, Node: n.index})
	n.files.crash(&n.random)
	if a.Fault == Wipe {
		n.wipes++
		n.store, n.files.byName = transport.MemStore{}, nil
	}
	boots := n.boots
	n.stop("crash", pick(&n.random, endReset, endSilent))
	if n.killed {
		return nil
	}
	return n.world.until(a.For, func() {
		if n.boots == boots {
			n.Restart()
		}
	})
}

func (n *Node) stop(why string, end ending) {
	w := n.world
	w.record(Event{Kind: EventStop, Node: n.index, Text: why})
	n.noteMilestone(classStop, why)
	n.machine, n.hooks = nil, transport.Hooks{}
	for e, ok := n.inbox.Pop(); ok; e, ok = n.inbox.Pop() {
		w.lose(e, "node down")
	}
	n.notes, n.held, n.closes = fifo.Queue[func()]{}, nil, nil
	n.remember(inputStop, uint64(end))
	n.endStreams(end)
	if w.system.Stopped != nil {
		w.system.Stopped(n)
	}
}

func (n *Node) resume() {
	n.pauses--
	if n.running() {
		// A process that wakes up may see its timers or its sockets first.
		if n.random.intN(2) == 0 {
			n.takeInbox()
		}
		n.dirty = true
		n.wakeBy(n.world.now)
	}
}

// inputKind keeps different inputs apart in a node's history.
type inputKind uint8

const (
	inputStart inputKind = iota
	inputStop
	inputAction
	inputCommand
	inputMessage
	inputTick
	inputNotice
	inputFile
	inputJob
)

// remember adds to the history. That includes the state of the workload's generator,
// since what a node draws from it depends on who drew before.
func (n *Node) remember(kind inputKind, input uint64) {
	if w := n.world; w.exploring {
		n.history = mix(mix(mix(n.history, uint64(w.now)^uint64(w.workload)), uint64(kind)), input)
	}
}
