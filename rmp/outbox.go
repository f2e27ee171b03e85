package rmp

import (
	"encoding/binary"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/transport"
)

// varintContinues is set in every byte of a varint but the last.
const varintContinues = 0x80

// outbox is the stream of messages to one peer, each behind its length, from the
// first byte that is not acknowledged. Positions count from the stream's start, and
// released <= sent <= written.
type outbox struct {
	stream fifo.Bytes // it ends at written

	released uint64 // the bytes before it are acknowledged, and their room is free
	sent     uint64 // the bytes before it have left at least once
	written  uint64 // the end of the stream
	// urgentAt is the position whose segment asks for a SACK at once, or zero.
	urgentAt uint64

	messages fifo.Queue[queuedMessage] // those without an outcome, oldest first
}

// queuedMessage says where in the stream a message ends.
type queuedMessage struct {
	id  transport.ID
	end uint64
}

// empty reports whether every message has its outcome.
func (o *outbox) empty() bool { return o.messages.Len() == 0 }

func (o *outbox) unsent() int { return int(o.written - o.sent) }

// queued returns the bytes that are not acknowledged.
func (o *outbox) queued() int { return int(o.written - o.released) }

func (o *outbox) newestID() transport.ID { return o.messages.At(o.messages.Len() - 1).id }

// markUrgent notes that somebody waits for the outcome of all that is written.
func (o *outbox) markUrgent() { o.urgentAt = o.written }

func (o *outbox) clearUrgent() { o.urgentAt = 0 }

// urgentSent reports whether all the bytes that somebody waits for have been sent,
// so that it is time to ask for their SACK.
func (o *outbox) urgentSent() bool { return o.urgentAt != 0 && o.urgentAt <= o.sent }

// push appends a message to the stream.
func (o *outbox) push(id transport.ID, msg []byte) {
	var space [binary.MaxVarintLen32]byte
	prefix := binary.AppendUvarint(space[:0], uint64(len(msg)))
	o.stream.Write(prefix)
	o.stream.Write(msg)
	o.written += uint64(len(prefix) + len(msg))
	o.messages.Push(queuedMessage{id: id, end: o.written})
}

// offset returns how far a position is from the oldest byte that is kept.
func (o *outbox) offset(position uint64) int { return o.stream.Len() - int(o.written-position) }

// span returns size bytes from a position, in one or two parts.
func (o *outbox) span(from uint64, size int) (head, tail []byte) {
	return o.stream.Span(o.offset(from), size)
}

// oldestMessage returns the oldest message without its length. None of it may be
// released, which holds in the classic dialect.
func (o *outbox) oldestMessage() (head, tail []byte) {
	for start := o.released + 1; ; start++ {
		if before, _ := o.span(start-1, 1); before[0] < varintContinues {
			return o.span(start, int(o.messages.At(0).end-start))
		}
	}
}

// release frees the stream up to a position. It returns how many messages end by
// there, and the id of the last.
func (o *outbox) release(to uint64) (last transport.ID, count int) {
	o.released = to
	o.stream.Discard(o.offset(to))
	for o.messages.Len() > 0 && o.messages.At(0).end <= to {
		m, _ := o.messages.Pop()
		last = m.id
		count++
	}
	return last, count
}
