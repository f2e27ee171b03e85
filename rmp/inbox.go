package rmp

import (
	"bytes"
	"encoding/binary"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/transport"
)

const (
	// inboxCost makes empty classic messages count towards the limit.
	inboxCost = 96
	// warmBytes is how much of an inbox is used while its reader keeps up. A buffer that a
	// backlog has grown would not stay in the processor's cache.
	warmBytes = 128 << 10
	// maxSpareBuffers bounds the segment buffers that are kept for reuse.
	maxSpareBuffers = 2048
)

// inbox is a stream of messages from one peer, each behind its length:
// buf[read:whole] are whole and unread, and the rest is part of the next. It
// outlives its session, since what was acknowledged must be delivered.
type inbox struct {
	from        transport.Addr
	receiver    *receiver // nil once no more can arrive
	buf         []byte
	read, whole int
}

func (b *inbox) unread() int { return b.whole - b.read }

// compact moves what has not been read to the front of the buffer.
func (b *inbox) compact() {
	kept := copy(b.buf, b.buf[b.read:])
	b.buf = b.buf[:kept]
	b.whole -= b.read
	b.read = 0
}

// scan moves whole past the messages that have become complete. It returns false if
// it meets a length that is malformed or too long.
func (b *inbox) scan() bool {
	for {
		rest := b.buf[b.whole:]
		size, prefixBytes := binary.Uvarint(rest)
		if prefixBytes < 0 || size > MaxMessageBytes {
			return false
		}
		if prefixBytes == 0 || int(size) > len(rest)-prefixBytes {
			return true
		}
		b.whole += prefixBytes + int(size)
	}
}

// receivePool holds the unread messages of all peers and both dialects, in order of
// arrival. It counts all receive memory against Config.ReceiveMemoryBytes.
type receivePool struct {
	runs fifo.Queue[run]
	// bytes is the memory held by inboxes and reorder buffers.
	bytes, limit int
	// spare holds empty buffers for segments that come early.
	spare [][]byte
}

// run is so many bytes of whole messages that arrived in a row in one inbox.
type run struct {
	box   *inbox
	bytes int
}

func (p *receivePool) hasMessage() bool { return p.runs.Len() > 0 }

func (p *receivePool) full() bool { return p.bytes >= p.limit }

// scarce reports whether empty buffers should be freed instead of kept for reuse.
func (p *receivePool) scarce() bool { return p.bytes > p.limit/2 }

func (p *receivePool) charge(bytes int) { p.bytes += bytes }

func (p *receivePool) refund(bytes int) { p.bytes -= bytes }

func (p *receivePool) newInbox(from transport.Addr) *inbox {
	p.charge(inboxCost)
	return &inbox{from: from}
}

// setBuffer replaces the buffer of an inbox, and accounts for the difference.
func (p *receivePool) setBuffer(b *inbox, buf []byte) {
	p.refund(cap(b.buf))
	p.charge(cap(buf))
	b.buf = buf
}

// appendStream adds the next bytes of a stream. It returns false if they announce a
// message that is too long. The whole messages before that one are still queued.
func (p *receivePool) appendStream(b *inbox, data []byte) bool {
	full := len(data) > cap(b.buf)-len(b.buf)
	caughtUp := b.read >= warmBytes && b.unread() == 0
	// Compacting only when half has been read keeps the copying linear.
	if (full || caughtUp) && b.read >= len(b.buf)/2 {
		b.compact()
	}
	if need := len(b.buf) + len(data); need > cap(b.buf) {
		grown := make([]byte, 0, max(need, 2*cap(b.buf)))
		p.setBuffer(b, append(grown, b.buf...))
	}
	b.buf = append(b.buf, data...)

	before := b.whole
	ok := b.scan()
	if b.whole > before {
		p.addRun(b, b.whole-before)
	}
	return ok
}

// addRun queues bytes of whole messages for reading.
func (p *receivePool) addRun(b *inbox, bytes int) {
	if last := p.runs.Len() - 1; last >= 0 && p.runs.At(last).box == b {
		p.runs.At(last).bytes += bytes
		return
	}
	p.runs.Push(run{box: b, bytes: bytes})
}

// addMessage queues a classic message, as a stream of one that has already ended.
func (p *receivePool) addMessage(from transport.Addr, msg []byte) {
	b := p.newInbox(from)
	buf := make([]byte, 0, binary.MaxVarintLen32+len(msg))
	buf = binary.AppendUvarint(buf, uint64(len(msg)))
	p.setBuffer(b, append(buf, msg...))
	b.whole = len(b.buf)
	p.addRun(b, b.whole)
}

// take removes the oldest message, and returns it with its inbox. The inbox is nil if
// there is no message.
func (p *receivePool) take() (*inbox, []byte) {
	if !p.hasMessage() {
		return nil, nil
	}
	oldest := p.runs.At(0)
	b := oldest.box
	size, prefixBytes := binary.Uvarint(b.buf[b.read:])
	start := b.read + prefixBytes
	end := start + int(size)
	msg := b.buf[start:end:end]

	oldest.bytes -= end - b.read
	if oldest.bytes == 0 {
		p.runs.Pop()
	}
	b.read = end
	if b.unread() == 0 {
		p.reclaim(b)
	}
	return b, msg
}

// reclaim frees an inbox that has no whole message, or readies it for more. It leaves
// the bytes of the last message where they are, because Receive has lent them out.
func (p *receivePool) reclaim(b *inbox) {
	switch {
	case b.receiver == nil:
		p.setBuffer(b, nil)
		p.refund(inboxCost)
	case p.scarce():
		p.setBuffer(b, bytes.Clone(b.buf[b.read:]))
		b.read, b.whole = 0, 0
	case b.read == len(b.buf):
		b.buf = b.buf[:0]
		b.read, b.whole = 0, 0
	}
}

// endStream marks the end of a stream. A message that is not whole is discarded.
func (p *receivePool) endStream(b *inbox) {
	b.receiver = nil
	if b.unread() == 0 {
		p.reclaim(b)
	}
}

// getBuffer returns an empty buffer that holds any segment.
func (p *receivePool) getBuffer() []byte {
	p.charge(MaxDatagramBytes)
	last := len(p.spare) - 1
	if last < 0 {
		return make([]byte, 0, MaxDatagramBytes)
	}
	buf := p.spare[last]
	p.spare = p.spare[:last]
	return buf
}

// putBuffer takes back a buffer from getBuffer.
func (p *receivePool) putBuffer(buf []byte) {
	p.refund(MaxDatagramBytes)
	if len(p.spare) < maxSpareBuffers {
		p.spare = append(p.spare, buf[:0])
	}
}
