package udp

import (
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/stepnet/stepnet/transport"
)

// Each slot must fit the largest datagram, so a socket starts with few and gets
// more only when they all fill.
const (
	firstSlots = 2
	maxSlots   = 32
)

type batchReceiver struct {
	raw     syscall.RawConn
	homes   *homes
	senders senders
	zones   zones

	slots     []byte
	headers   []mmsghdr
	vectors   []unix.Iovec
	envelopes []envelope

	// The call and its results are fields so that no closure is made each time.
	call   func(fd uintptr) bool
	filled int
	errno  syscall.Errno
}

func newBatchReceiver(raw syscall.RawConn, homes *homes) *batchReceiver {
	r := &batchReceiver{raw: raw, homes: homes}
	r.call = func(fd uintptr) bool {
		r.filled, r.errno = mmsg(unix.SYS_RECVMMSG, fd, r.headers, true)
		return r.errno != unix.EAGAIN
	}
	r.makeSlots(firstSlots)
	return r
}

func (r *batchReceiver) makeSlots(n int) {
	r.slots = make([]byte, n*slotBytes)
	r.headers, r.vectors, r.envelopes = make([]mmsghdr, n), make([]unix.Iovec, n), make([]envelope, n)
	for i := range n {
		r.vectors[i].Base = &r.slots[i*slotBytes]
		r.vectors[i].SetLen(slotBytes)
		r.headers[i].Iov = &r.vectors[i]
		r.headers[i].SetIovlen(1)
		r.rearm(i)
	}
}

// rearm restores the lengths that the kernel overwrites.
func (r *batchReceiver) rearm(i int) {
	e := &r.envelopes[i]
	e.attach(&r.headers[i], len(e.name), len(e.control))
}

func (r *batchReceiver) receive(batch []transport.Packet) ([]transport.Packet, error) {
	if err := r.raw.Read(r.call); err != nil {
		return batch, err
	}
	if r.errno != 0 {
		return batch, r.errno
	}
	for i := range r.filled {
		batch = r.unpack(batch, i)
		r.rearm(i)
	}
	if r.filled == len(r.headers) && r.filled < maxSlots {
		r.makeSlots(4 * r.filled) // batch keeps the old ones
	}
	return batch, nil
}

// unpack appends the datagrams in one slot.
func (r *batchReceiver) unpack(batch []transport.Packet, i int) []transport.Packet {
	header, e := &r.headers[i], &r.envelopes[i]
	// With its control messages cut off, a run could pass for one datagram.
	if header.Flags&(unix.MSG_TRUNC|unix.MSG_CTRUNC) != 0 {
		return batch
	}
	data := r.slots[i*slotBytes:][:header.bytes]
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
