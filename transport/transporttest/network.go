package transporttest

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// Network joins transports within one process, in real time and with no sockets,
// so it also works inside a testing/synctest bubble. For faults and repeatable
// runs, use package sim. The zero value is a network of datagrams.
type Network struct {
	// Connected gives connections, as package tcp does, in place of datagrams.
	// Set it before the first Listen.
	Connected bool

	timeout time.Duration // of links; zero is the default

	mu       sync.Mutex
	nodes    map[transport.Addr]transport.Transport
	lastPort uint16
}

// Listen adds a transport under any address that is not in use; Close frees it
// again. For an empty address it makes up one that looks like IP's.
func (n *Network) Listen(addr string) (transport.Transport, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	at := transport.Addr(addr)
	for tries := 0; addr == "" && (at == "" || n.nodes[at] != nil) && tries < 1<<16; tries++ {
		n.lastPort = max(n.lastPort+1, 1)
		at = transport.Addr(fmt.Sprintf("127.0.0.1:%d", n.lastPort))
	}
	if n.nodes[at] != nil {
		return nil, fmt.Errorf("transporttest: the address %q is in use", at)
	}
	if n.nodes == nil {
		n.nodes = make(map[transport.Addr]transport.Transport)
	}
	if n.Connected {
		n.nodes[at] = newConnectedNode(n, at)
	} else {
		n.nodes[at] = newDatagramNode(n, at)
	}
	return n.nodes[at], nil
}

func (n *Network) node(addr transport.Addr) transport.Transport {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.nodes[addr]
}

func (n *Network) remove(node transport.Transport) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.nodes[node.Addr()] == node {
		delete(n.nodes, node.Addr())
	}
}

func checkAddr(addr transport.Addr) error {
	if addr == "" {
		return errors.New("the address is empty")
	}
	return nil
}
