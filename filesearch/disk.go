package filesearch

import "github.com/stepnet/stepnet/transport"

const maxSpareBuffers = 32

// disk tracks the node's file requests, and the buffers that carry chunks.
type disk struct {
	queued  []transport.FileRequest
	pending map[transport.ID]func(transport.FileResult)
	spare   [][]byte
}

// FileRequests implements transport.FileUser.
func (n *Node) FileRequests() []transport.FileRequest {
	requests := n.disk.queued
	n.disk.queued = requests[:0]
	return requests
}

// FileDone implements transport.FileUser.
func (n *Node) FileDone(now transport.Now, result transport.FileResult) {
	n.now = now.Mono
	if done := n.disk.pending[result.ID]; done != nil {
		delete(n.disk.pending, result.ID)
		done(result)
	}
}

// request queues an operation. If done is nil, its outcome does not matter.
func (n *Node) request(r transport.FileRequest, done func(transport.FileResult)) {
	d := &n.disk
	r.ID, n.due = n.nextID(), true
	d.queued = append(d.queued, r)
	if done == nil {
		return
	}
	if d.pending == nil {
		d.pending = make(map[transport.ID]func(transport.FileResult))
	}
	d.pending[r.ID] = done
}

// copyOf keeps lent bytes, in a buffer to be recycled.
func (d *disk) copyOf(data []byte) []byte {
	var buf []byte
	if last := len(d.spare) - 1; last >= 0 {
		buf, d.spare = d.spare[last], d.spare[:last]
	}
	return append(buf[:0], data...)
}

func (d *disk) recycle(buf []byte) {
	if cap(buf) > 0 && len(d.spare) < maxSpareBuffers {
		d.spare = append(d.spare, buf)
	}
}
