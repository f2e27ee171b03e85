package filesearch

import (
	"slices"

	"github.com/stepnet/stepnet/filesearch/internal/message"
)

// Each node tells its neighbours whom they should find if it vanishes. Their
// lists may be of different ages, but of any two, the younger has heard of the
// elder, or both of a third.

const (
	maxElders  = 32
	maxMissing = 16
)

func (p *peer) learn(contacts []message.Contact) {
	p.known = append(p.known[:0], contacts[:min(len(contacts), maxElders+maxMissing)]...)
}

// elders lists the start of the circle, and then the neighbours that were lost
// last. Those may be alive, and those still being joined may have accepted, and
// this node may crash before it can say so.
func (n *Node) elders(except *peer) []message.Contact {
	circle := n.circle[:min(len(n.circle), maxElders)]
	elders := make([]message.Contact, 0, len(circle))
	for _, p := range circle {
		elders = append(elders, p.contact())
	}
	for _, l := range slices.Backward(n.losses) {
		if !l.dead && len(elders) < len(circle)+maxMissing && !slices.Contains(elders, l.who) {
			elders = append(elders, l.who)
		}
	}
	return slices.DeleteFunc(elders, func(c message.Contact) bool { return except != nil && c.Addr == except.addr })
}

func (n *Node) announce() {
	if !n.due {
		return
	}
	if elders := n.elders(nil); !slices.Equal(elders, n.announced) {
		n.announced = elders
		for _, p := range n.neighbours() {
			n.send(p, message.Body{Kind: message.Neighbours, Contacts: slices.Clone(elders)})
		}
	}
}
