// Package highest is a user's own protocol: every node learns the highest bid.
package highest

import (
	"encoding/binary"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// Node repeats the highest bid that it knows to its peers.
type Node struct {
	Peers []transport.Addr
	Best  uint64

	saved uint64
	next  transport.Time
}

// New returns the node that stored holds.
func New(peers []transport.Addr, stored []transport.Record) *Node {
	n := &Node{Peers: peers}
	if len(stored) > 0 {
		n.Best = binary.BigEndian.Uint64(stored[0].Value)
		n.saved = n.Best
	}
	return n
}

// Bid offers an amount.
func (n *Node) Bid(amount uint64) {
	if amount > n.Best {
		n.Best, n.next = amount, transport.Due
	}
}

// Step implements transport.Machine.
func (n *Node) Step(in transport.Inbound[[]byte]) []transport.Outbound[[]byte] {
	if len(in.Msg) == 8 {
		n.Bid(binary.BigEndian.Uint64(in.Msg))
	}
	return nil
}

// Tick implements transport.Machine.
func (n *Node) Tick(now transport.Now) (out []transport.Outbound[[]byte]) {
	if now.Mono < n.next {
		return nil
	}
	n.next = now.Mono.Add(time.Second)
	for _, peer := range n.Peers {
		out = append(out, transport.Outbound[[]byte]{To: peer, Msg: binary.BigEndian.AppendUint64(nil, n.Best)})
	}
	return out
}

// Deadline implements transport.Machine.
func (n *Node) Deadline() transport.Time { return n.next }

// Writes implements transport.Writer.
func (n *Node) Writes() []transport.Write {
	if n.saved == n.Best {
		return nil
	}
	n.saved = n.Best
	return []transport.Write{{Key: "best", Value: binary.BigEndian.AppendUint64(nil, n.Best)}}
}
