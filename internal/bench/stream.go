package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"os"

	"github.com/quic-go/quic-go"

	"github.com/stepnet/stepnet/rmp/rmpnet"
	"github.com/stepnet/stepnet/transport/secure/securenet"
)

// streams opens encrypted byte streams over a path. A listener may not hear of a stream until
// something is written to it. All is closed when the session ends.
type streams func(s *session, p path) (net.Listener, dialler, error)

type dialler func() (net.Conn, error)

// pipe frames messages on one stream.
func (open streams) pipe(s *session, p path) (end, func() (end, error), error) {
	listener, dial, err := open(s, p)
	if err != nil {
		return nil, nil, err
	}
	// TLS shakes hands at the first read or write, so the server must be reading by then.
	var server *streamEnd
	accepted := make(chan error, 1)
	go func() {
		conn, err := listener.Accept()
		if err == nil {
			s.onClose(conn.Close)
			server = newStreamEnd(conn)
			_, err = server.r.Peek(1)
		}
		accepted <- err
	}()
	conn, err := dial()
	if err != nil {
		return nil, nil, err
	}
	return newStreamEnd(conn), func() (end, error) {
		err := <-accepted
		return server, err
	}, nil
}

func rmpStreams(s *session, p path) (listener net.Listener, _ dialler, err error) {
	key := securenet.NewKey()
	err = p.server.do(func() error {
		listener, err = rmpnet.Listen(s, rmpnet.Config{Listen: p.server.freePort().String(), Key: key})
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	s.onClose(listener.Close)
	to := p.route(listener.Addr().String())
	return listener, p.client.dialler(s, func() (net.Conn, error) { return rmpnet.Dial(s, to, rmpnet.Config{Key: key}) }), nil
}

// dialler calls dial at the site.
func (at site) dialler(s *session, dial dialler) dialler {
	return func() (conn net.Conn, err error) {
		err = at.do(func() error {
			conn, err = dial()
			return err
		})
		if err == nil {
			s.onClose(conn.Close)
		}
		return conn, err
	}
}

func tlsConfig() *tls.Config {
	cfg := securenet.TLSConfig(securenet.NewKey())
	cfg.DynamicRecordSizingDisabled = true
	return cfg
}

// tcpTLS is TCP with TLS 1.3. It names the congestion control, or is empty for the kernel's default.
type tcpTLS string

func (congestion tcpTLS) streams(s *session, p path) (listener net.Listener, _ dialler, err error) {
	if err := congestion.tune(p); err != nil {
		return nil, nil, err
	}
	err = p.server.do(func() error {
		listener, err = net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(p.server.freePort()))
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	s.onClose(listener.Close)
	secrets, to := tlsConfig(), p.route(listener.Addr().String())
	return tls.NewListener(tcpListener{listener}, secrets), p.client.dialler(s, func() (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(s, "tcp4", to)
		if err != nil {
			return nil, err
		}
		return tls.Client(newReadAhead(conn), secrets), nil
	}), nil
}

// tune sets the congestion control of two namespaces, and lets their buffers grow well beyond our window.
func (congestion tcpTLS) tune(p path) error {
	if congestion == "" {
		return nil
	}
	for _, at := range []site{p.client, p.server} {
		err := at.namespace.IP(fmt.Sprintf("route replace %s dev %s congctl %s", netip.PrefixFrom(at.ip, 24).Masked(), device, congestion))
		if err != nil {
			return fmt.Errorf("%w, because TCP cannot use %s: %w", errSkipped, congestion, err)
		}
		for _, limits := range []string{"tcp_wmem", "tcp_rmem"} {
			err := at.namespace.Enter(func() error { return os.WriteFile("/proc/sys/net/ipv4/"+limits, []byte("4096 1048576 33554432"), 0) })
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// readAhead saves TLS a system call for each of its records.
type readAhead struct {
	net.Conn
	r *bufio.Reader
}

func newReadAhead(conn net.Conn) net.Conn { return readAhead{conn, bufio.NewReaderSize(conn, 256<<10)} }

func (c readAhead) Read(p []byte) (int, error) { return c.r.Read(p) }

type tcpListener struct{ net.Listener }

func (l tcpListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return newReadAhead(conn), nil
}

// quicWindow is quic-go's flow control window, in bytes.
type quicWindow uint64

// streams are all of one connection, so they share its packets.
func (w quicWindow) streams(s *session, p path) (net.Listener, dialler, error) {
	window := uint64(w)
	server, client, to, err := p.sockets(s)
	if err != nil {
		return nil, nil, err
	}
	secrets := tlsConfig()
	secrets.NextProtos = []string{"bench"}
	cfg := &quic.Config{
		InitialPacketSize: datagramBytes, DisablePathMTUDiscovery: true,
		InitialStreamReceiveWindow: window, MaxStreamReceiveWindow: window,
		InitialConnectionReceiveWindow: window, MaxConnectionReceiveWindow: window,
	}
	listener, err := quic.Listen(server, secrets, cfg)
	if err != nil {
		return nil, nil, err
	}
	s.onClose(listener.Close)
	dialled, err := quic.Dial(s, client, to, secrets, cfg)
	if err != nil {
		return nil, nil, err
	}
	s.onClose(func() error { return dialled.CloseWithError(0, "") })
	accepted, err := listener.Accept(s)
	if err != nil {
		return nil, nil, err
	}
	return quicListener{accepted}, func() (net.Conn, error) {
		stream, err := dialled.OpenStream()
		return quicConn{stream, dialled}, err
	}, nil
}

// quicListener is the net.Listener of the streams of one connection.
type quicListener struct{ conn *quic.Conn }

func (l quicListener) Accept() (net.Conn, error) {
	stream, err := l.conn.AcceptStream(context.Background())
	return quicConn{stream, l.conn}, err
}

func (l quicListener) Close() error   { return l.conn.CloseWithError(0, "") }
func (l quicListener) Addr() net.Addr { return l.conn.LocalAddr() }

// quicConn is the net.Conn of one stream.
type quicConn struct {
	*quic.Stream
	conn *quic.Conn
}

func (c quicConn) LocalAddr() net.Addr  { return c.conn.LocalAddr() }
func (c quicConn) RemoteAddr() net.Addr { return c.conn.RemoteAddr() }
