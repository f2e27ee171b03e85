package fifo

// BlockBytes is the size of the blocks of a [Bytes], and so of its longest span.
const BlockBytes = 64 << 10

// Bytes is a queue of bytes. The zero value is empty and ready.
//
// A long queue lies in blocks, so growing copies nothing. It reuses the block that was
// freed last, so a queue that has become short again stays in the processor's cache.
type Bytes struct {
	full  Queue[[]byte] // the blocks before last
	last  []byte        // it is smaller than a block until the queue has needed a whole one
	start int           // of the oldest byte, in the first block
	spare [][]byte
}

// Len returns the number of bytes.
func (b *Bytes) Len() int { return b.full.Len()*BlockBytes + len(b.last) - b.start }

// Cap returns how many bytes of memory the queue holds.
func (b *Bytes) Cap() int { return (b.full.Len()+len(b.spare))*BlockBytes + cap(b.last) }

// Write adds a copy of data.
func (b *Bytes) Write(data []byte) {
	for len(data) > cap(b.last)-len(b.last) {
		fits := cap(b.last) - len(b.last)
		b.last = append(b.last, data[:fits]...)
		data = data[fits:]
		b.makeRoom(len(data))
	}
	b.last = append(b.last, data...)
}

// makeRoom follows the filling of the last block, when so many bytes are still to come.
func (b *Bytes) makeRoom(wanted int) {
	if len(b.last) == BlockBytes {
		b.full.Push(b.last)
		b.last = b.takeBlock()
		return
	}
	kept, room := b.last[b.start:], b.last[:0]
	// Leaving as much free as was moved keeps the copying linear.
	if size := 2*len(kept) + wanted; size > cap(room) {
		room = make([]byte, 0, min(max(size, 2*cap(room)), BlockBytes))
	}
	b.last = room[:len(kept)]
	copy(b.last, kept)
	b.start = 0
}

func (b *Bytes) takeBlock() []byte {
	newest := len(b.spare) - 1
	if newest < 0 {
		return make([]byte, 0, BlockBytes)
	}
	block := b.spare[newest]
	b.spare = b.spare[:newest]
	return block
}

// Span returns size bytes that begin offset bytes after the oldest, in two parts if they
// cross the end of a block. They last until the next Write.
func (b *Bytes) Span(offset, size int) (head, tail []byte) {
	if size == 0 {
		return nil, nil
	}
	at := b.start + offset
	head = b.block(at / BlockBytes)[at%BlockBytes:]
	if len(head) >= size {
		return head[:size], nil
	}
	return head, b.block(at/BlockBytes + 1)[:size-len(head)]
}

func (b *Bytes) block(i int) []byte {
	if i == b.full.Len() {
		return b.last
	}
	return *b.full.At(i)
}

// Discard removes the oldest n bytes, which the queue must have.
func (b *Bytes) Discard(n int) {
	b.start += n
	for b.start >= BlockBytes && b.full.Len() > 0 {
		block, _ := b.full.Pop()
		b.spare = append(b.spare, block[:0])
		b.start -= BlockBytes
	}
	if b.Len() == 0 {
		b.last = b.last[:0]
		b.start = 0
	}
}

// Take moves the oldest bytes to dst, and returns how many there were room for.
func (b *Bytes) Take(dst []byte) int {
	total := min(len(dst), b.Len())
	for taken := 0; taken < total; {
		head, _ := b.Span(0, min(total-taken, BlockBytes))
		taken += copy(dst[taken:], head)
		b.Discard(len(head))
	}
	return total
}
