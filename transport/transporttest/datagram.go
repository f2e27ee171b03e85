package transporttest

import (
	"bytes"
	"fmt"
	"sync"

	"github.com/stepnet/stepnet/transport"
)

// A datagram node has the limits of a UDP socket with a large buffer.
const (
	maxDatagram   = 65507
	bufferBytes   = 8 << 20
	datagramBytes = 64 // what one costs besides its data
)

var errClosed = fmt.Errorf("transporttest: %w", transport.ErrClosed)

// datagramNode loses a packet only if nobody is at its address, or the buffer
// there is full.
type datagramNode struct {
	network *Network
	addr    transport.Addr

	mu      sync.Mutex
	arrived sync.Cond
	closed  bool
	queue   []transport.Packet
	bytes   int
}

func newDatagramNode(network *Network, addr transport.Addr) *datagramNode {
	d := &datagramNode{network: network, addr: addr}
	d.arrived.L = &d.mu
	return d
}

func (d *datagramNode) Addr() transport.Addr { return d.addr }

func (d *datagramNode) Info() transport.LinkInfo { return transport.LinkInfo{MaxPayload: maxDatagram} }

func (d *datagramNode) Send(batch []transport.Outbound[[]byte]) error {
	if d.network.node(d.addr) != d {
		return errClosed
	}
	var first error
	for _, p := range batch {
		err := checkAddr(p.To)
		if len(p.Msg) > maxDatagram {
			err = fmt.Errorf("%w: %d bytes, and the limit is %d", transport.ErrTooLarge, len(p.Msg), maxDatagram)
		}
		if to, ok := d.network.node(p.To).(*datagramNode); ok && err == nil {
			to.arrive(d.addr, p.Msg)
		}
		if err != nil && first == nil {
			first = fmt.Errorf("transporttest: send to %q: %w", p.To, err)
		}
	}
	return first
}

func (d *datagramNode) arrive(from transport.Addr, msg []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.bytes < bufferBytes {
		d.bytes += datagramBytes + len(msg)
		d.queue = append(d.queue, transport.Packet{From: from, Data: bytes.Clone(msg)})
		d.arrived.Signal()
	}
}

func (d *datagramNode) Receive() ([]transport.Packet, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(d.queue) == 0 && !d.closed {
		d.arrived.Wait()
	}
	if d.closed {
		return nil, errClosed
	}
	batch := d.queue
	d.queue, d.bytes = nil, 0
	return batch, nil
}

func (d *datagramNode) Close() error {
	d.network.remove(d)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed, d.queue = true, nil
	d.arrived.Broadcast()
	return nil
}
