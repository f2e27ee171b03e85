package rmp

import (
	"container/heap"

	"github.com/stepnet/stepnet/transport"
)

// peer is all that a node knows of one address. It lasts as long as either
// direction has state.
type peer struct {
	addr     transport.Addr
	link     *link     // to it
	receiver *receiver // from it

	active     bool
	wakeAt     transport.Time
	timerIndex int
}

// path is where the peer's datagrams go, which a NAT may have moved from addr.
func (p *peer) path() transport.Addr {
	if p.receiver != nil {
		return p.receiver.via
	}
	return p.addr
}

func (n *Node) lookup(addr transport.Addr) *peer {
	if n.lastPeer == nil || n.lastPeer.addr != addr {
		n.lastPeer = n.peers[addr]
	}
	return n.lastPeer
}

// peer finds or adds a peer. It returns nil if there are too many.
func (n *Node) peer(addr transport.Addr) *peer {
	p := n.lookup(addr)
	if p == nil && len(n.peers) < n.cfg.MaxPeers {
		p = &peer{addr: addr, wakeAt: transport.Never}
		n.peers[addr] = p
		heap.Push(&n.timers, p)
		n.activate(p)
	}
	return p
}

func (n *Node) activate(p *peer) {
	if !p.active {
		p.active = true
		n.active.Push(p)
	}
}

// wakeBy only ever brings a timer forward. Firing early is harmless, and saves
// reordering the heap for every packet.
func (n *Node) wakeBy(p *peer, at transport.Time) {
	if at < p.wakeAt {
		n.timers.set(p, at)
	}
}

// serve does a peer's due work and sets its timer.
func (n *Node) serve(now transport.Time, p *peer) {
	next := transport.Never
	if p.link != nil {
		next = n.serveLink(now, p)
	}
	if p.receiver != nil {
		next = min(next, n.serveReceiver(now, p.receiver))
	}
	switch {
	case p.active:
	case p.link == nil && p.receiver == nil:
		heap.Remove(&n.timers, p.timerIndex)
		delete(n.peers, p.addr)
		n.lastPeer = nil
	case next <= now:
		n.activate(p)
	default:
		n.wakeBy(p, next)
	}
}

// timers is a heap of all peers, by wakeAt.
type timers []*peer

func (t *timers) set(p *peer, at transport.Time) {
	p.wakeAt = at
	heap.Fix(t, p.timerIndex)
}

func (t *timers) Len() int { return len(*t) }

func (t *timers) Less(i, j int) bool { return (*t)[i].wakeAt < (*t)[j].wakeAt }

func (t *timers) Swap(i, j int) {
	h := *t
	h[i], h[j] = h[j], h[i]
	h[i].timerIndex, h[j].timerIndex = i, j
}

func (t *timers) Push(x any) {
	p := x.(*peer)
	p.timerIndex = len(*t)
	*t = append(*t, p)
}

func (t *timers) Pop() any {
	last := len(*t) - 1
	p := (*t)[last]
	(*t)[last], *t = nil, (*t)[:last]
	return p
}
