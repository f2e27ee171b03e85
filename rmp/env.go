package rmp

import "github.com/stepnet/stepnet/transport"

// maxBatch is how many datagrams end a Tick. What is left stays due, so the
// driver can read its input between two batches.
const maxBatch = 256

// env is what all the parts of a node share. They read its settings and write to
// its output. Only the Node changes the settings.
type env struct {
	cfg   Config
	sizes datagramSizes
	// windowBytes is how far one peer may get ahead of the application.
	windowBytes int
	// maxMessageBytes is the longest message that this node sends whole.
	maxMessageBytes int
	// closed means that the node takes no new messages, from either side.
	closed bool
	// unixNano is the wall clock at the last Tick, or the monotonic one if the driver has no other.
	unixNano int64

	out    output
	book   *transport.Notebook // may be nil
	counts counts
}

// output collects the datagrams of one Step or Tick. They lie back to back in one
// buffer, which lets a transport hand a run of them to the kernel at once.
type output struct {
	buf       []byte
	datagrams []transport.Outbound[[]byte]
}

// reset takes back the buffers that the last call lent to the driver.
func (o *output) reset() {
	o.buf = o.buf[:0]
	o.datagrams = o.datagrams[:0]
}

func (o *output) full() bool { return len(o.datagrams) >= maxBatch }

// last returns the datagram that was sent last.
func (o *output) last() *transport.Outbound[[]byte] { return &o.datagrams[len(o.datagrams)-1] }

func (o *output) send(to transport.Addr, p *packet) { o.sendWithBody(to, p, nil, nil) }

// sendWithBody sends p followed by a body. The body comes in two parts because it
// may lie in two blocks of an outbox.
func (o *output) sendWithBody(to transport.Addr, p *packet, head, tail []byte) {
	start := len(o.buf)
	buf := p.append(o.buf)
	buf = append(buf, head...)
	buf = append(buf, tail...)
	o.buf = buf
	o.datagrams = append(o.datagrams, transport.Outbound[[]byte]{To: to, Msg: buf[start:]})
}
