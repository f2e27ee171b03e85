package stream

import (
	"bytes"

	"github.com/stepnet/stepnet/internal/pure/fifo"
)

// sendHalf is the direction of a stream in which this end writes. Its numbers count
// bytes from the start of the stream, and confirmed <= sent <= written <= edge.
type sendHalf struct {
	buffer bytes.Buffer // the bytes from sent to written

	confirmed uint64 // the peer has said that it has received these
	sent      uint64 // these have been handed to the link
	written   uint64 // the application has written these
	edge      uint64 // the peer has room for these

	finished  bool // the application has called CloseWrite
	finSent   bool
	closeSent bool
}

// room returns how many bytes may be written now.
func (h *sendHalf) room() int {
	return int(min(h.edge-h.written, uint64(sendBufferBytes-h.buffer.Len())))
}

// receiveHalf is the direction in which this end reads. Here read <= received <= edge.
type receiveHalf struct {
	buffer fifo.Bytes // the bytes from read to received

	read      uint64 // the application has read these
	received  uint64 // these have arrived
	edge      uint64 // the peer has been told that it may send these
	maxWindow uint64

	finished bool // all that the peer wrote has arrived
}

// window returns how far the peer may get ahead of the reader. It grows with what has
// been read, so a peer cannot claim much memory unless the application takes its data.
func (h *receiveHalf) window() uint64 { return min(firstWindowBytes+h.read, h.maxWindow) }

// possibleEdge never moves back, because neither of its terms does.
func (h *receiveHalf) possibleEdge() uint64 { return h.read + h.window() }

// windowOpened reports whether reading has made enough room to be worth a frame.
func (h *receiveHalf) windowOpened() bool {
	return !h.finished && h.possibleEdge()-h.edge > h.window()/4
}

// fits reports whether f continues the stream with no gap, and within the window.
func (h *receiveHalf) fits(f Frame) bool {
	if f.offset != h.received {
		return false
	}
	return len(f.data) == 0 || (!h.finished && uint64(len(f.data)) <= h.edge-h.received)
}
