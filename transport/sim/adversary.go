package sim

import (
	"slices"
	"time"
)

// adversary adds faults and commands to a plan while it runs, so that it can aim them
// at what the machines are doing. Every move is written into the plan, and is carried
// out exactly as if it had been there from the start. The finished plan therefore
// replays the run with no adversary.
type adversary struct {
	world *World
	attempt
	// tactics has an entry for each label that has come up, which is nil if the
	// adversary leaves that kind of occasion alone.
	tactics map[label]*tactic
	flurry  flurry
	// allowed has the faults of single packets that the scenario permits in this plan.
	allowed Fault
	held    []heldPacket
	// lastSeq is the last of the places in the event queue that it has used. The world
	// keeps some free, behind those of the plan's actions.
	lastSeq uint64
}

// heldPacket is a datagram, or a copy, that is delayed by as much as the scenario allows,
// unless a later round begins first.
type heldPacket struct {
	fault int // in the plan's Packets
	// seq is the queue's counter just before the packet was put in it.
	seq uint64
	// It is released after so many more occasions with this label.
	label     label
	occasions int
}

func newAdversary(w *World, a attempt) adversary {
	v := adversary{world: w, attempt: a, tactics: make(map[label]*tactic)}
	v.allowed = w.scenario.allowedPacketFaults(&v.random, &w.plan)
	return v
}

// react is told of each occasion, and of the behaviour that it shows.
func (v *adversary) react(o occasion, shown behaviour) {
	w := v.world
	if w.calm || w.now < v.from || v.lastSeq == 0 {
		return
	}
	v.releaseHeld(o)

	if t := v.tacticFor(o); t != nil {
		v.follow(t, o)
	}
	for i := range v.ambushes {
		v.ambushes[i].react(v, o)
	}
	v.echo.react(v, o)

	// A command begins an operation, and what runs have seldom shown has had few faults
	// aimed at it.
	promising := o.isCommand || !v.common.has(shown)
	if v.flurry.left == 0 && v.flurries > 0 && promising && v.random.chance(v.eagerness) {
		v.flurries--
		v.flurry = drawFlurry(&v.random, &w.scenario, &w.plan)
	}
	m := v.flurry.takeTurn(&v.random, w.plan.Duration)
	if m != nil {
		v.move(m, o)
	}
}

func (v *adversary) follow(t *tactic, o occasion) {
	acts := t.takeTurn(&v.random, o)
	if acts {
		v.move(&t.maneuver, o)
	}
}

// tacticFor decides, when a label first comes up, whether it gets a tactic. So a rare
// kind of message is attacked as often as a heartbeat is.
func (v *adversary) tacticFor(o occasion) *tactic {
	w := v.world
	t, known := v.tactics[o.label]
	if known {
		return t
	}
	if v.random.chance(v.density) {
		if m, ok := drawManeuver(&v.random, &w.scenario, &w.plan, o.datagram != nil); ok {
			t = drawTactic(&v.random, m, &w.plan)
		}
	}
	v.tactics[o.label] = t
	return t
}

func (v *adversary) move(m *maneuver, o occasion) {
	w := v.world
	if m.fault&singlePacketFaults != 0 {
		v.strikePacket(m, o)
		return
	}
	for _, a := range m.actions(&v.random, w.plan.Nodes, o, w.now) {
		v.add(a)
	}
}

// add puts an action into the plan and the event queue, if the scenario permits it.
func (v *adversary) add(a Action) {
	w := v.world
	if w.scenario.admits(&v.random, &w.plan, a) {
		w.plan.Actions = append(w.plan.Actions, a)
		v.lastSeq++
		w.queue.insert(entry{a.At, v.lastSeq, w.actionEvent(a)})
	}
}

func (v *adversary) strikePacket(m *maneuver, o occasion) {
	w := v.world
	switch {
	case m.fault == Loss:
		v.addPacketFault(o, Loss, 0)
	case v.random.intN(2) == 0:
		v.addPacketFault(o, m.fault, m.drawTime(&v.random))
	default:
		added := v.addPacketFault(o, m.fault, w.scenario.MaxPacketAge)
		if added {
			v.held = append(v.held, heldPacket{len(w.plan.Packets) - 1, w.queue.seq, o.label, 1 + v.random.intN(2*w.plan.Nodes)})
		}
	}
}

// addPacketFault deals a fault to the datagram that is being sent, if the scenario permits it.
func (v *adversary) addPacketFault(o occasion, fault Fault, by time.Duration) (added bool) {
	w := v.world
	if o.datagram == nil || fault&v.allowed == 0 || len(w.plan.Packets) >= maxSearchPackets {
		return false
	}
	key := *o.datagram
	f := PacketFault{From: key.from, To: key.to, Packet: key.packet, Fault: fault, By: by}
	w.plan.Packets = append(w.plan.Packets, f)
	w.fates[key] = append(w.fates[key], f)
	return true
}

// releaseHeld lets a held packet arrive in the middle of a later round, which is when
// messages of its kind are sent again.
func (v *adversary) releaseHeld(o occasion) {
	for i := range v.held {
		h := &v.held[i]
		if h.label == o.label {
			h.occasions--
		}
		if h.occasions == 0 {
			v.release(h)
		}
	}
	v.held = slices.DeleteFunc(v.held, func(h heldPacket) bool { return h.occasions == 0 })
}

// release brings a held packet forward, and shortens its delay in the plan to match.
func (v *adversary) release(h *heldPacket) {
	w := v.world
	f := &w.plan.Packets[h.fault]
	i := slices.IndexFunc(w.queue.entries(), func(e entry) bool { return e.seq == h.seq+1 })
	if i < 0 || w.queue.entries()[i].event.kind != kindPacket || len(w.fates[f.key()]) > 1 {
		return // it was lost or has arrived, or it has other faults too
	}
	arrival := w.now + v.random.upTo(4*w.network.Latency)
	earlier := (w.queue.entries()[i].at - arrival).Truncate(time.Microsecond)
	if earlier <= 0 || earlier >= f.By {
		return
	}
	f.By -= earlier
	e := w.queue.remove(i)
	e.at -= earlier
	w.queue.insert(e)
}
