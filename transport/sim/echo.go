package sim

import "time"

// echo has most packets arrive a second time, and so supplies every round with stale
// messages without holding any operation up.
//
// A network that repeated so many would double the traffic in each exchange between two nodes
// that answer every message. So it repeats a limited number, and limits each kind of
// message apart, which keeps heartbeats from using up the share of the rare ones.
type echo struct {
	chance float64
	delay  time.Duration
	counts map[label]int
}

const maxEchoesOfAKind = 100

// react is told of each occasion.
func (e *echo) react(v *adversary, o occasion) {
	if e.chance == 0 || o.datagram == nil || e.counts[o.label] == maxEchoesOfAKind || !v.random.chance(e.chance) {
		return
	}
	if e.counts == nil {
		e.counts = make(map[label]int)
	}
	e.counts[o.label]++
	v.addPacketFault(o, Duplication, v.random.upTo(e.delay).Truncate(time.Microsecond))
}
