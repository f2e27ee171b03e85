package transport

import "fmt"

// Codec translates between messages and bytes.
type Codec[M any] interface {
	// Append adds the encoding of msg to dst.
	Append(dst []byte, msg M) []byte
	// Decode parses one message, which may point into data. It never panics.
	Decode(data []byte) (M, error)
}

// Encode turns a typed machine into one that speaks bytes, keeping its optional
// interfaces. Packets that do not decode are dropped and counted. Traces show a
// message by its String method, if it has one.
func Encode[M any](m Machine[M], c Codec[M]) Machine[[]byte] {
	return &encoded[M]{Hooks: HooksOf(m), inner: m, codec: c}
}

// maxIdleBuffer is the most memory that one burst may leave allocated.
const maxIdleBuffer = 4 << 20

type encoded[M any] struct {
	Hooks
	inner     Machine[M]
	codec     Codec[M]
	buf       []byte
	out       []Outbound[[]byte]
	malformed uint64
}

func (e *encoded[M]) Step(in Inbound[[]byte]) []Outbound[[]byte] {
	msg, err := e.codec.Decode(in.Msg)
	if err != nil {
		e.malformed++
		return nil
	}
	return e.encode(e.inner.Step(Inbound[M]{Now: in.Now, From: in.From, Msg: msg}))
}

func (e *encoded[M]) Tick(now Now) []Outbound[[]byte] { return e.encode(e.inner.Tick(now)) }

func (e *encoded[M]) Deadline() Time { return e.inner.Deadline() }

func (e *encoded[M]) Dropped() uint64 { return e.malformed + e.Hooks.Dropped() }

func (e *encoded[M]) Drops() Drops { return e.Hooks.Drops().Plus(Drops{Malformed: e.malformed}) }

func (e *encoded[M]) Describe(packet []byte) string {
	msg, err := e.codec.Decode(packet)
	if err != nil {
		return fmt.Sprintf("MALFORMED %d bytes", len(packet))
	}
	if s, ok := any(msg).(fmt.Stringer); ok {
		return s.String()
	}
	return fmt.Sprintf("%T %+v", msg, msg)
}

func (e *encoded[M]) encode(msgs []Outbound[M]) []Outbound[[]byte] {
	if len(msgs) == 0 {
		return nil
	}
	if cap(e.buf) > maxIdleBuffer && len(e.buf) < cap(e.buf)/8 {
		e.buf = nil
	}
	clear(e.out)
	e.buf, e.out = e.buf[:0], e.out[:0]
	for i := range msgs {
		// If buf grows, earlier packets keep the old array, which stays intact. So where
		// another like the last would not fit, as in a broadcast, they need not be copied.
		if i > 0 && cap(e.buf)-len(e.buf) < len(e.out[i-1].Msg) {
			e.buf = make([]byte, 0, 2*cap(e.buf))
		}
		start := len(e.buf)
		e.buf = e.codec.Append(e.buf, msgs[i].Msg)
		packet := e.buf[start:len(e.buf):len(e.buf)]
		e.out = append(e.out, Outbound[[]byte]{To: msgs[i].To, Msg: packet, DontFragment: msgs[i].DontFragment})
	}
	return e.out
}
