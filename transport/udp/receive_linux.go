package udp

import (
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/stepnet/stepnet/transport"
)

// slotCounts are the sizes of a slotSet. Each slot must fit the largest datagram, so a
// socket starts with few and takes more only when they all fill.
var slotCounts = [...]int{2, 8, 32}

// ampleBatchBytes is a batch that needs no more slots. A longer one would save few system
// calls, and its start would leave the processor's cache before it is handled.
const ampleBatchBytes = 256 << 10

// spareSlots has, for each size, the sets that sockets gave up while they wait for input.
// Thousands of idle sockets therefore need only as many sets as are read at once.
var spareSlots [len(slotCounts)]sync.Pool

// slotSet is the memory that one call of recvmmsg fills.
type slotSet struct {
	bytes     []byte
	headers   []mmsghdr
	vectors   []unix.Iovec
	envelopes []envelope
}

func newSlotSet(n int) *slotSet {
	s := &slotSet{
		bytes:   make([]byte, n*slotBytes),
		headers: make([]mmsghdr, n), vectors: make([]unix.Iovec, n), envelopes: make([]envelope, n),
	}
	for i := range n {
		s.vectors[i].Base = &s.bytes[i*slotBytes]
		s.vectors[i].SetLen(slotBytes)
		s.headers[i].Iov = &s.vectors[i]
		s.headers[i].SetIovlen(1)
		s.rearm(i)
	}
	return s
}

// rearm restores the lengths that the kernel overwrites.
func (s *slotSet) rearm(i int) {
	e := &s.envelopes[i]
	e.attach(&s.headers[i], len(e.name), len(e.control))
}

type batchReceiver struct {
	raw     syscall.RawConn
	homes   *homes
	senders senders
	zones   zones

	slots *slotSet // nil while the socket waits
	size  int      // an index of slotCounts
	// cramped means that the last batch was short for lack of slots.
	cramped bool

	// The call and its results are fields so that no closure is made each time.
	call   func(fd uintptr) bool
	filled int
	errno  syscall.Errno
}

func newBatchReceiver(raw syscall.RawConn, homes *homes) *batchReceiver {
	r := &batchReceiver{raw: raw, homes: homes}
	r.call = r.tryRead
	return r
}

// tryRead returns false if the socket must wait for input.
func (r *batchReceiver) tryRead(fd uintptr) bool {
	if r.slots == nil {
		r.takeSlots()
	}
	r.filled, r.errno = mmsg(unix.SYS_RECVMMSG, fd, r.slots.headers, true)
	if r.errno == unix.EAGAIN {
		r.releaseSlots()
		return false
	}
	return true
}

func (r *batchReceiver) takeSlots() {
	r.slots, _ = spareSlots[r.size].Get().(*slotSet)
	if r.slots == nil {
		r.slots = newSlotSet(slotCounts[r.size])
	}
}

// releaseSlots may be called only within receive, which ends the loan of the last batch.
func (r *batchReceiver) releaseSlots() {
	spareSlots[r.size].Put(r.slots)
	r.slots = nil
}

func (r *batchReceiver) receive(batch []transport.Packet) ([]transport.Packet, error) {
	if r.cramped && r.size+1 < len(slotCounts) {
		r.releaseSlots()
		r.size++
	}
	r.cramped = false
	if err := r.raw.Read(r.call); err != nil {
		return batch, err
	}
	if r.errno != 0 {
		return batch, r.errno
	}
	bytes := 0
	for i := range r.filled {
		bytes += int(r.slots.headers[i].bytes)
		batch = r.unpack(batch, i)
		r.slots.rearm(i)
	}
	r.cramped = r.filled == slotCounts[r.size] && bytes < ampleBatchBytes
	return batch, nil
}

// unpack appends the datagrams in one slot.
func (r *batchReceiver) unpack(batch []transport.Packet, i int) []transport.Packet {
	header, e := &r.slots.headers[i], &r.slots.envelopes[i]
	// With its control messages cut off, a run could pass for one datagram.
	if header.Flags&(unix.MSG_TRUNC|unix.MSG_CTRUNC) != 0 {
		return batch
	}
	data := r.slots.bytes[i*slotBytes:][:header.bytes]
	segment, home := e.readControl(int(header.Controllen))
	if segment == 0 {
		segment = len(data)
	}
	if segment > maxDatagramBytes {
		return batch
	}
	peer := e.peer(&r.zones)
	if home.IsValid() {
		r.homes.set(peer, home)
	}
	from := r.senders.name(peer)
	for len(data) > segment {
		batch = append(batch, transport.Packet{From: from, Data: data[:segment:segment]})
		data = data[segment:]
	}
	return append(batch, transport.Packet{From: from, Data: data[:len(data):len(data)]})
}
