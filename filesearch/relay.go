package filesearch

import (
	"slices"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/filesearch/internal/message"
	"github.com/stepnet/stepnet/transport"
)

const (
	// resultBytes is where a holder starts another message.
	resultBytes = 32 << 10
	hitOverhead = 56
)

// keeper is a search at any node that it has reached.
type keeper struct {
	name     uuid.UUID
	forgetAt transport.Time
	agent    *agent // if it began here

	// parent sent the copy with the most hops left, which is hops. The parent's
	// own best copy had more, so the way back has no loop.
	parent transport.Addr
	hops   int
	ring   int // the widest that the node has answered
	passed int // results sent back since then
}

func (n *Node) remember(name uuid.UUID) *keeper {
	if n.searches.known == nil {
		n.searches.known = make(map[uuid.UUID]*keeper)
	}
	k := &keeper{name: name}
	n.searches.known[name] = k
	n.keep(k)
	return k
}

func (n *Node) keep(k *keeper) {
	k.forgetAt = n.now.Add(n.cfg.memory())
	n.searches.byAge.Push(k)
}

// onSearch passes on a copy if it reaches further than all before it, whether it
// belongs to a wider ring or came by a shorter way. That happens at most 16 times.
func (n *Node) onSearch(p *peer, m *message.Body) bool {
	k := n.searches.known[m.Search]
	if m.Hops == 0 || (k == nil && len(n.searches.known) >= maxKnownSearches) {
		return false
	}
	if k == nil {
		k = n.remember(m.Search)
	}
	if k.agent != nil || m.Hops <= k.hops {
		return true
	}
	k.parent, k.hops = p.addr, m.Hops
	if m.Ring > k.ring {
		// A wider ring means that no earlier answer got through in time.
		k.ring, k.passed = m.Ring, 0
		n.answer(k, m.Query)
	}
	if m.Hops > 1 {
		n.flood(message.Body{Kind: message.Search, Search: m.Search, Query: m.Query, Ring: m.Ring, Hops: m.Hops - 1}, p)
	}
	return true
}

func (n *Node) flood(m message.Body, except *peer) {
	for _, p := range n.circle {
		if p.neighbour && p != except {
			n.send(p, m)
		}
	}
}

func (n *Node) answer(k *keeper, query string) {
	hits, more := n.index.search(query, n.cfg.MaxResults)
	for len(hits) > 0 {
		count := 0
		for size := 0; count < len(hits) && size < resultBytes; count++ {
			size += len(hits[count].Name) + hitOverhead
		}
		n.passBack(k, message.Body{Hits: hits[:count:count], Hops: 1, More: more})
		hits = hits[count:]
	}
}

func (n *Node) onSearchResult(p *peer, m *message.Body) bool {
	k := n.searches.known[m.Search]
	if k == nil || m.Hops == 0 {
		return false
	}
	// The holder's neighbour names it: a node that listens on every interface
	// does not know by which address it is reached.
	holder := m.Holder
	if holder == "" {
		holder = p.addr
	}
	if a := k.agent; a != nil {
		a.answered, a.truncated = true, a.truncated || m.More
		n.report(a, m.Hits, holder, m.Hops)
	} else if m.Hops < maxHops {
		n.passBack(k, message.Body{Hits: slices.Clone(m.Hits), Holder: holder, Hops: m.Hops + 1, More: m.More})
	}
	return true
}

// passBack sends no more than the initiator takes, so that many holders together
// cannot overflow a link.
func (n *Node) passBack(k *keeper, m message.Body) {
	p, room := n.peers[k.parent], n.cfg.MaxResults-k.passed
	if p == nil || !p.neighbour || room < 0 {
		return
	}
	if k.passed += len(m.Hits); len(m.Hits) > room {
		m.Hits, m.More = m.Hits[:room], true
	}
	m.Kind, m.Search = message.SearchResult, k.name
	n.send(p, m)
}
