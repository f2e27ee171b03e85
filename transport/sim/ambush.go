package sim

import "time"

// ambush strikes a node with a fault just after it has sent a batch of packets, which is
// when it has told others something that the fault may make untrue.
type ambush struct {
	// It strikes each batch of this node, or of Any, with the given chance.
	node   int
	chance float64
	// onlyBroadcasts passes over batches of one packet. A node that sends to several others at
	// once usually leads an operation.
	onlyBroadcasts bool
	// afterWrites passes over batches that follow no write, such as heartbeats.
	afterWrites bool

	// The fault begins after delay, and lasts up to length.
	fault         Fault
	delay, length time.Duration
	// everyone has the fault strike the other nodes as well.
	everyone bool
	// packets, if set, is what happens to most packets of the batch. Reordering holds them
	// for up to hold.
	packets Fault
	hold    time.Duration
	// repeatsCommand gives the node its last command again, as soon as it can take one.
	repeatsCommand bool

	batch   batch
	written batch // the one that follows the latest write
	struck  bool  // whether it has struck that batch
	strikes int
	// readyAt is halfway through the latest fault, so that two of them overlap but little.
	readyAt time.Duration
}

// batch names the packets that a node sends at one instant.
type batch struct {
	node *Node
	at   time.Duration
}

// maxStrikes leaves room in a plan for a second ambush.
const maxStrikes = maxSearchFaults / 2

// react is told of each occasion.
func (a *ambush) react(v *adversary, o occasion) {
	current := batch{v.world.nodes[o.node], v.world.now}
	if o.label == newLabel(classWrite, "") {
		a.written = current
	}
	if !o.isSend() || (a.node != Any && a.node != o.node) {
		return
	}
	if current != a.batch {
		a.batch = current
		a.struck = a.wantsBatch() && v.random.chance(a.chance)
		if a.struck {
			a.strike(v)
		}
	}
	if a.struck && a.packets != 0 && v.random.intN(5) > 1 {
		v.strikePacket(&maneuver{fault: a.packets, length: a.hold}, o)
	}
}

func (a *ambush) wantsBatch() bool {
	switch {
	case a.onlyBroadcasts && len(a.batch.node.held) < 2:
		return false
	case a.afterWrites && a.batch != a.written:
		return false
	default:
		return a.strikes < maxStrikes && a.batch.at >= a.readyAt
	}
}

func (a *ambush) strike(v *adversary) {
	w := v.world
	node := a.batch.node.index
	fault := Action{
		At: w.now + a.delay + time.Microsecond, Fault: a.fault,
		For: max(v.random.scaled(a.length, 2).Truncate(time.Microsecond), time.Microsecond),
	}
	for i := range w.nodes {
		if i == node || a.everyone {
			fault.Node = i
			v.add(fault)
			a.strikes++
		}
	}
	a.readyAt = fault.At + fault.For/2

	command := w.scenario.command(lastCommand(&w.plan, node, w.now))
	if !a.repeatsCommand || command == nil {
		return
	}
	again := Action{At: fault.At + time.Microsecond, Node: node, Command: command.Name, Args: command.drawArgs(&v.random)}
	if a.fault&restarts != 0 {
		again.At += fault.For
	}
	v.add(again)
}

// lastCommand names the latest command for a node up to now, or is empty.
func lastCommand(p *Plan, node int, now time.Duration) string {
	var last Action
	for _, a := range p.Actions {
		if isCommand(a) && a.Node == node && last.At <= a.At && a.At <= now {
			last = a
		}
	}
	return last.Command
}
