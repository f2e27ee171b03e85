package secure

import (
	"container/heap"

	"github.com/stepnet/stepnet/transport"
)

// timers is a heap of all peers, by when each next needs tending. A timer that
// is cancelled stays in it: waking early now and then is cheaper than moving a
// peer for every packet.
type timers []*peer

func (t timers) next() transport.Time {
	if len(t) == 0 {
		return transport.Never
	}
	return t[0].wake
}

func (t *timers) add(p *peer) { heap.Push(t, p) }

func (t *timers) remove(p *peer) { heap.Remove(t, p.index) }

func (t *timers) set(p *peer, at transport.Time) {
	p.wake = at
	heap.Fix(t, p.index)
}

func (t *timers) wakeBy(p *peer, at transport.Time) {
	if at < p.wake {
		t.set(p, at)
	}
}

func (t timers) Len() int { return len(t) }

func (t timers) Less(i, j int) bool { return t[i].wake < t[j].wake }

func (t timers) Swap(i, j int) {
	t[i], t[j] = t[j], t[i]
	t[i].index, t[j].index = i, j
}

func (t *timers) Push(x any) {
	if p, ok := x.(*peer); ok {
		p.index = len(*t)
		*t = append(*t, p)
	}
}

func (t *timers) Pop() any {
	last := len(*t) - 1
	p := (*t)[last]
	(*t)[last], *t = nil, (*t)[:last]
	return p
}
