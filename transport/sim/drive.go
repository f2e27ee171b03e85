package sim

import (
	"fmt"
	"hash/crc32"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// This file carries out a driver's duties for one node.

const (
	// maxInbox stands for a socket's receive buffer.
	maxInbox = 1024
	// A machine may be due so many times at one instant: with nothing to show for
	// it, and in all.
	maxIdleTicks = 10_000
	maxTicks     = 1_000_000
)

func (n *Node) wakeBy(at time.Duration) {
	if at < n.wakeAt {
		n.wakeAt = at
		e := n.world.queue.alloc(kindWake)
		e.node = n
		n.world.queue.push(at, e)
	}
}

func (n *Node) wake(at time.Duration) {
	if at != n.wakeAt {
		return // an earlier wake replaced this one
	}
	if n.wakeAt = never; !n.running() {
		return
	}
	if due := n.when(n.machine.Deadline()); !n.dirty && due > n.world.now {
		n.wakeBy(due)
		return
	}
	n.settle()
}

// input hands the node a message or, if e.run is set, anything else.
func (n *Node) input(e *event) {
	if !n.running() || n.inbox.Len() > 0 || (e.run == nil && n.hooks.Paused()) {
		if e.run == nil && !n.world.scenario.Streams && n.inbox.Len() >= maxInbox {
			n.world.lose(e, "receive buffer full")
		} else {
			n.inbox.Push(e)
		}
		return
	}
	n.feed(e)
	n.batch()
}

// inputFunc is input for a notice or a file result.
func (n *Node) inputFunc(run func()) {
	if n.running() && n.inbox.Len() == 0 {
		run()
		n.batch()
	} else if n.Up() {
		e := n.world.queue.alloc(kindInput)
		e.run = run
		n.inbox.Push(e)
	}
}

func (n *Node) batch() {
	n.dirty = true
	if d := n.world.network.Batch; d > 0 {
		n.wakeBy(n.world.now + d)
	} else {
		n.settle()
	}
}

func (n *Node) feed(e *event) {
	if e.run != nil {
		e.run()
	} else {
		n.remember(uint64(e.sum) | uint64(e.sender)<<32)
		n.world.countStep()
		n.hold(n.machine.Step(transport.Inbound[[]byte]{Now: n.Now(), From: e.from, Msg: e.data}))
		scribble(e.data)
	}
	n.world.queue.recycle(e)
}

func (n *Node) takeInbox() (took bool) {
	for n.inbox.Len() > 0 && ((*n.inbox.At(0)).run != nil || !n.hooks.Paused()) {
		e, _ := n.inbox.Pop()
		n.feed(e)
		took = true
	}
	return took
}

func (n *Node) hold(out []transport.Outbound[[]byte]) {
	for _, p := range out {
		e := n.world.queue.alloc(kindPacket)
		e.from, e.to, e.sender, e.data = n.addr, p.To, n.index, append(e.data, p.Msg...)
		n.held = append(n.held, e)
	}
	// Only now, because several packets may share their bytes.
	for _, p := range out {
		scribble(p.Msg)
	}
}

func (n *Node) settle() {
	w, boots := n.world, n.boots
	alive := func() bool { return n.running() && n.boots == boots && w.result.Violation == nil }
	for ticks, idle := 0, 0; ; ticks++ {
		n.dirty = false
		now := n.Now()
		if n.machine.Deadline() <= now.Mono {
			n.remember(1)
			w.countStep()
			n.hold(n.machine.Tick(now))
		}
		if idle++; n.release() {
			idle = 0
		}
		if alive() && w.system.Observe != nil {
			w.fail(w.system.Observe(n))
		}
		if !alive() {
			return
		}
		if deadline := n.machine.Deadline(); !n.takeInbox() && deadline > now.Mono {
			n.wakeBy(n.when(deadline))
			return
		}
		if idle > maxIdleTicks || ticks > maxTicks {
			w.fail(fmt.Errorf("busy loop: %v is still due after %d ticks at one instant", n, ticks))
			return
		}
	}
}

// release syncs and then sends, unless a crash comes between. It reports whether
// there was anything to do.
func (n *Node) release() bool {
	w := n.world
	wrote := n.commit()
	if !n.Up() {
		return true
	}
	sent, cut := n.held, n.doom.Fault == CrashMidSend && len(n.held) > 1
	if cut {
		sent = sent[:1+n.luck.intN(len(sent)-1)]
	}
	var full []*stream
	for _, e := range sent {
		if limit := w.linkInfo().MaxPayload; len(e.data) > limit {
			w.fail(fmt.Errorf("oversized message: %v sent %d bytes on links that carry %d", n, len(e.data), limit))
		}
		e.sum = w.digest(n, e.data)
		if !w.scenario.Streams {
			w.sendDatagram(n, e)
		} else if s := n.sendOnStream(e); s != nil {
			full = append(full, s)
		}
	}
	n.held = n.held[:0]
	if cut {
		n.crash(n.doom)
		return true
	}
	closes := n.hooks.LinkCloses()
	for _, link := range closes {
		n.closeLink(link)
	}
	requests := n.hooks.FileRequests()
	for _, request := range requests {
		n.requestFile(request)
	}
	for _, s := range full {
		s.tell(transport.LinkFull, nil)
	}
	if len(full) > 0 {
		n.commit() // a notice may write, and the application looks next
	}
	return wrote || len(sent)+len(closes)+len(requests) > 0
}

func (n *Node) commit() (wrote bool) {
	writes := n.hooks.Writes()
	if len(writes) == 0 {
		return false
	}
	if n.doom.Fault != CrashBeforeSync {
		_ = n.store.Commit(writes) // a MemStore cannot fail
		for _, write := range writes {
			if write.Key == "" {
				n.world.fail(fmt.Errorf("bad write: %v wrote an empty key", n))
			}
			n.world.digest(n, write.Value)
		}
		for _, write := range writes {
			scribble(write.Value)
		}
	}
	if n.doom.Fault&SyncFaults != 0 {
		n.crash(n.doom)
	}
	return true
}

func (w *World) countStep() {
	if w.result.Steps++; w.result.Steps > w.scenario.MaxSteps {
		w.fail(fmt.Errorf("storm: more than %d steps", w.scenario.MaxSteps))
	}
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// digest adds something that n produced to the run's digest.
func (w *World) digest(n *Node, data []byte) uint32 {
	sum := crc32.Checksum(data, castagnoli)
	w.result.Digest = mix(w.result.Digest+uint64(w.now), uint64(sum)|uint64(n.index)<<32)
	return sum
}

// scribble spoils a buffer whose loan has ended.
func scribble(b []byte) {
	const junk = "\xdb\xad\xdb\xad\xdb\xad\xdb\xad\xdb\xad\xdb\xad\xdb\xad\xdb\xad"
	for n := copy(b, junk); n < len(b); n *= 2 {
		copy(b[n:], b[:n])
	}
}
