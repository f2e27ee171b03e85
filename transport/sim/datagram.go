package sim

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// Stranger is an address at which there is no node.
const Stranger transport.Addr = "198.51.100.66:6666"

const (
	maxDatagram = 65_507
	maxFrame    = 16 << 20
)

// path is the way from one node to another, with its own random draws.
type path struct {
	to      *Node
	addr    transport.Addr // its own, kept here to spare a cache miss
	random  generator
	packets int
	pins    *pathPins // for the shrinker
}

type packetKey struct{ from, to, packet int }

func (n Network) withDefaults() Network {
	n.Latency = cmp.Or(n.Latency, time.Millisecond)
	n.BurstLength = cmp.Or(n.BurstLength, 100*time.Millisecond)
	n.DuplicateDelay = cmp.Or(n.DuplicateDelay, 10*n.Latency)
	n.ReorderDelay = cmp.Or(n.ReorderDelay, 10*n.Latency)
	n.QueueBytes = cmp.Or(n.QueueBytes, 64<<10)
	n.StreamBuffer = cmp.Or(n.StreamBuffer, 256<<10)
	return n
}

func (n *Network) roundTrip() time.Duration { return 2 * n.withDefaults().Latency }

func (n *Network) chancy() bool {
	return n.Loss+n.BurstLoss+n.Duplicate+n.Replay+n.Reorder+n.Corrupt > 0
}

func (w *World) linkInfo() transport.LinkInfo {
	if w.scenario.Streams {
		return transport.LinkInfo{MaxPayload: maxFrame, Reliable: true, Connected: true}
	}
	return transport.LinkInfo{MaxPayload: maxDatagram}
}

func (w *World) buildNetwork() {
	p := &w.plan
	nodes := make([]Node, p.Nodes)
	for i := range nodes {
		n := &nodes[i]
		*n = Node{world: w, index: i, random: newGenerator(p.Seed, forNode, i)}
		n.addr = transport.Addr(fmt.Sprintf("10.%d.%d.%d:7000", (i+1)>>16, byte((i+1)>>8), byte(i+1)))
		if len(p.Clocks) > 0 {
			n.clock = p.Clocks[i]
		}
		w.nodes = append(w.nodes, n)
	}
	w.nats = make(map[string]*nat, len(p.NATs))
	for i, config := range p.NATs {
		t := newNAT(w, i, config)
		w.nats[t.host] = t
	}
	w.closing = make(map[nodePair][]*stream)
	w.byAddr = make(map[transport.Addr]*Node, p.Nodes)
	for _, n := range w.nodes {
		w.byAddr[n.addr] = n
	}
	w.fates = make(map[packetKey][]PacketFault, len(p.Packets))
	for _, f := range p.Packets {
		w.fates[f.key()] = append(w.fates[f.key()], f)
	}
}

// pathTo returns nil if no node has that address as its own.
func (n *Node) pathTo(addr transport.Addr) *path {
	if p := n.lastPath; p != nil && p.addr == addr {
		return p
	}
	p := n.paths[addr]
	if p == nil {
		to := n.world.byAddr[addr]
		if to == nil {
			return nil
		}
		if n.paths == nil {
			n.paths = make(map[transport.Addr]*path)
		}
		p = &path{to: to, addr: addr, random: newGenerator(n.world.plan.Seed, forLink, n.index, to.index)}
		n.paths[addr] = p
	}
	n.lastPath = p
	return p
}

// nextPacket numbers a packet and returns its generator. That depends on nothing but
// the number, so changing the fate of one packet leaves the others' alone.
func (p *path) nextPacket() (int, generator) {
	p.packets++
	return p.packets - 1, generator(mix(uint64(p.random), uint64(p.packets)))
}

// Inject delivers a datagram of your making to a node, as if sent by from.
func (w *World) Inject(from transport.Addr, to int, data []byte) {
	if w.scenario.Streams {
		w.fail(errors.New("bad action: Inject is for datagrams, not streams"))
		return
	}
	e := w.queue.alloc(kindPacket)
	e.node = w.nodes[to]
	e.from, e.to, e.sender, e.data = from, e.node.addr, Any, append(e.data, data...)
	if sender := w.byAddr[from]; sender != nil {
		e.sender = sender.index
	}
	w.traceMessage(e, e.node)
	w.dispatch(e, w.network.Latency)
}

func (w *World) sendDatagram(n *Node, e *event) {
	to := e.to
	if len(w.nats) > 0 {
		to = w.translate(n, e)
	}
	p := n.pathTo(to)
	if p == nil {
		w.traceMessage(e, n)
		w.lose(e, "no route")
		return
	}
	e.node = p.to
	w.traceMessage(e, n)
	number, g := p.nextPacket()
	key := packetKey{n.index, p.to.index, number}
	if w.guide != nil {
		w.guide.sending(n, e, new(key))
	}
	jitter := g.jitter(&w.network)
	delay := w.network.Latency + jitter
	switch {
	case len(w.cuts) > 0 && !w.Reachable(n.index, p.to.index):
		w.lose(e, "path cut")
		return
	case !w.fits(n.index, p.to.index, len(e.data)):
		w.lose(e, "over the MTU")
		return
	}
	queued, ok := w.bottleneck(p.to, len(e.data), true)
	if !ok {
		w.packetIncident(e, Bottleneck, 0)
		if w.network.PolicerBytes > 0 {
			w.lose(e, "policed")
		} else {
			w.lose(e, "queue full")
		}
		return
	}
	delay += queued
	if len(w.traps) > 0 && w.trapDatagram(n, e) {
		return
	}
	if w.calm {
		w.dispatch(e, delay)
		return
	}
	var buf [4]PacketFault
	fates := w.drawFates(buf[:0], key, g)
	if w.pins != nil {
		fates = w.pins.strike(p, key, w.now, jitter, fates)
	}
	w.suffer(e, delay, fates)
}

// drawFates always draws every chance, so that turning one fault off does not
// move the others.
func (w *World) drawFates(fates []PacketFault, key packetKey, g generator) []PacketFault {
	if len(w.fates) > 0 {
		fates = append(fates, w.fates[key]...)
	}
	net := &w.network
	if !net.chancy() {
		return fates
	}
	draw := func(fault Fault, chance float64, maxDelay time.Duration) {
		if hit, by := g.chance(chance), g.upTo(maxDelay); hit {
			fates = append(fates, PacketFault{key.from, key.to, key.packet, fault, by.Truncate(time.Microsecond)})
		}
	}
	loss := net.Loss
	if net.BurstLoss > 0 {
		onPath := newGenerator(w.plan.Seed, forBurst, key.from, key.to)
		if slot := generator(mix(uint64(onPath), uint64(w.now/net.BurstLength))); slot.chance(net.BurstLoss) {
			loss = 1
		}
	}
	before := len(fates)
	draw(Loss, loss, 0)
	if len(fates) > before {
		return fates
	}
	draw(Duplication, net.Duplicate, net.DuplicateDelay)
	draw(Replay, net.Replay, net.DuplicateDelay)
	draw(Reordering, net.Reorder, net.ReorderDelay)
	draw(Corruption, net.Corrupt, 0)
	return fates
}

func (w *World) suffer(e *event, delay time.Duration, fates []PacketFault) {
	for _, f := range fates {
		g := newGenerator(w.plan.Seed, f.From, f.To, f.Packet)
		if f.Fault == Loss || f.Fault == Corruption {
			w.packetIncident(e, f.Fault, 0)
		} else {
			w.packetIncident(e, f.Fault, delay+f.By)
		}
		switch f.Fault {
		case Loss:
			w.mark(e, Loss)
			w.lose(e, "lost")
			return
		case Duplication:
			w.dispatch(w.duplicate(e, Duplication), delay+f.By)
		case Replay:
			replay := w.duplicate(e, Replay)
			replay.from = pick(&g, w.nodes...).addr
			if replay.from == e.from {
				replay.from = Stranger
			}
			w.dispatch(replay, delay+f.By)
		case Reordering:
			w.mark(e, Reordering)
			delay += f.By
		case Corruption:
			w.mark(e, Corruption)
			if len(e.data) > 0 {
				e.data[g.intN(len(e.data))] ^= byte(1 + g.intN(255))
			}
		default:
		}
	}
	w.dispatch(e, delay)
}

func (w *World) duplicate(e *event, why Fault) *event {
	c := w.queue.alloc(kindPacket)
	c.node, c.from, c.to, c.sender, c.data = e.node, e.from, e.to, e.sender, append(c.data, e.data...)
	c.summary = e.summary
	if e.traced >= 0 && w.result.Violation == nil {
		copied := w.result.Trace[e.traced]
		copied.Fault, c.traced = why, len(w.result.Trace)
		w.record(copied)
	}
	return c
}

// bottleneck returns how long size bytes take to get through to a node, or
// false if they may be dropped and find the queue full.
//
// A policer keeps the same account: the bytes that would be waiting are the tokens that its
// bucket lacks. It only spares them the wait.
func (w *World) bottleneck(to *Node, size int, droppable bool) (time.Duration, bool) {
	rate := time.Duration(w.network.BytesPerSecond)
	if rate == 0 {
		return 0, true
	}
	wait := max(to.busyUntil-w.now, 0)
	room := cmp.Or(w.network.PolicerBytes, w.network.QueueBytes)
	if droppable && wait > time.Duration(room)*time.Second/rate {
		return 0, false
	}
	wait += time.Duration(size) * time.Second / rate
	to.busyUntil = w.now + wait
	if droppable && w.network.PolicerBytes > 0 {
		return 0, true
	}
	return wait, true
}

func (w *World) dispatch(e *event, delay time.Duration) { w.queue.push(w.now+delay, e) }

func (w *World) arrive(e *event) {
	n := e.node
	switch {
	case n.nat != nil && e.to != n.addr && !n.nat.admits(e):
		w.lose(e, "stopped by the NAT")
	case !n.Up():
		w.lose(e, "node down")
	default:
		n.input(e)
	}
}
