package main

import (
	"bufio"
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/netip"

	"github.com/xtaci/kcp-go/v5"

	"github.com/stepnet/stepnet/rmp/rmpnet"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/secure"
	"github.com/stepnet/stepnet/transport/udp"
)

const (
	datagramBytes = 1400
	streamBuffer  = 64 << 10
)

// end is one end of a reliable pipe of messages.
type end interface {
	// send may hold the message back until push.
	send(msg []byte) error
	push() error
	receive(buf []byte) ([]byte, error)
}

// pipe connects a client to a server. The server's end is ready once the client has
// pushed something. All is closed when the session ends.
type pipe func(s *session, p path) (client end, server func() (end, error), err error)

type rmpEnd struct {
	ctx  context.Context
	conn *rmpnet.Conn
	peer transport.Addr
}

func (e *rmpEnd) send(msg []byte) error {
	_, err := e.conn.Enqueue(e.ctx, e.peer, msg)
	return err
}

func (*rmpEnd) push() error { return nil }

func (e *rmpEnd) receive(buf []byte) ([]byte, error) {
	msg, from, err := e.conn.Receive(e.ctx, buf)
	if e.peer == "" {
		e.peer = from
	}
	return msg, err
}

func rmpPipe(cfg udp.Config, key *secure.Key) pipe {
	return func(s *session, p path) (end, func() (end, error), error) {
		server, client, to, err := p.sockets(s)
		if err != nil {
			return nil, nil, err
		}
		var ends [2]*rmpEnd
		for i, socket := range []*net.UDPConn{client, server} {
			t, err := udp.FromPacketConn(socket, cfg)
			if err != nil {
				return nil, nil, err
			}
			conn, err := rmpnet.Open(s, rmpnet.Config{Transport: t, Key: key})
			if err != nil {
				return nil, nil, err
			}
			s.onClose(conn.Close)
			ends[i] = &rmpEnd{ctx: s.Context, conn: conn}
		}
		ends[0].peer = transport.Addr(to.String())
		return ends[0], func() (end, error) { return ends[1], nil }, nil
	}
}

// unshared returns bytes that share no cache line with others. Two ends that wrote to one line
// for each message would slow each other, as ends in two processes cannot.
func unshared(size int) []byte {
	const margin = 128
	return make([]byte, size+2*margin)[margin:][:size:size]
}

// streamEnd frames messages on a byte stream, behind bufio.
type streamEnd struct {
	r    *bufio.Reader
	w    *bufio.Writer
	head [2][]byte
}

func newStreamEnd(stream io.ReadWriter) *streamEnd {
	return &streamEnd{
		r: bufio.NewReaderSize(stream, streamBuffer), w: bufio.NewWriterSize(stream, streamBuffer),
		head: [2][]byte{unshared(4), unshared(4)},
	}
}

func (e *streamEnd) send(msg []byte) error {
	binary.BigEndian.PutUint32(e.head[0], uint32(len(msg)))
	_, _ = e.w.Write(e.head[0]) // the next write repeats the error
	_, err := e.w.Write(msg)
	return err
}

func (e *streamEnd) push() error { return e.w.Flush() }

func (e *streamEnd) receive(buf []byte) ([]byte, error) {
	if _, err := io.ReadFull(e.r, e.head[1]); err != nil {
		return nil, err
	}
	buf = buf[:binary.BigEndian.Uint32(e.head[1])]
	_, err := io.ReadFull(e.r, buf)
	return buf, err
}

// kcpTuning is what is worth varying of kcp-go. The rest is its fastest mode:
// no delay, a 10 ms clock, stream mode, and neither encryption nor FEC.
type kcpTuning struct {
	window     int
	resend     int // duplicate acknowledgements that cause one
	congestion bool
	ackAtOnce  bool
	writeDelay bool // flush on the clock, not at each write
}

func (k kcpTuning) apply(s *session, conn *kcp.UDPSession) end {
	noCongestion := 1
	if k.congestion {
		noCongestion = 0
	}
	conn.SetNoDelay(1, 10, k.resend, noCongestion)
	conn.SetWindowSize(k.window, k.window)
	conn.SetMtu(datagramBytes)
	conn.SetStreamMode(true) //nolint:staticcheck // deprecated, but it packs small writes
	conn.SetACKNoDelay(k.ackAtOnce)
	conn.SetWriteDelay(k.writeDelay)
	s.onClose(conn.Close)
	return newStreamEnd(conn)
}

func (k kcpTuning) pipe(s *session, p path) (end, func() (end, error), error) {
	server, client, to, err := p.sockets(s)
	if err != nil {
		return nil, nil, err
	}
	listener, err := kcp.ServeConn(nil, 0, 0, server)
	if err != nil {
		return nil, nil, err
	}
	s.onClose(listener.Close)
	conn, err := kcp.NewConn2(to, nil, 0, 0, client)
	if err != nil {
		return nil, nil, err
	}
	return k.apply(s, conn), func() (end, error) {
		conn, err := listener.AcceptKCP()
		if err != nil {
			return nil, err
		}
		return k.apply(s, conn), nil
	}, nil
}

// bareEnd is UDP with no reliability, which loopback does not need for one
// datagram at a time.
type bareEnd struct {
	conn *net.UDPConn
	peer netip.AddrPort
}

func (e *bareEnd) send(msg []byte) error {
	_, err := e.conn.WriteToUDPAddrPort(msg, e.peer)
	return err
}

func (*bareEnd) push() error { return nil }

func (e *bareEnd) receive(buf []byte) (msg []byte, err error) {
	var n int
	n, e.peer, err = e.conn.ReadFromUDPAddrPort(buf)
	return buf[:n], err
}

func barePipe(s *session, p path) (end, func() (end, error), error) {
	server, client, to, err := p.sockets(s)
	if err != nil {
		return nil, nil, err
	}
	peer := netip.MustParseAddrPort(to.String())
	return &bareEnd{client, peer}, func() (end, error) { return &bareEnd{conn: server}, nil }, nil
}
