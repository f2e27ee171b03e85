package transporttest_test

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"testing"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/transporttest"
)

// tiny is a whole Transport: small datagrams on a socket of its own.
type tiny struct {
	conn *net.UDPConn
	buf  [1201]byte // one more than fits, to notice a datagram that was cut
}

func (t *tiny) Addr() transport.Addr     { return transport.Addr(t.conn.LocalAddr().String()) }
func (t *tiny) Info() transport.LinkInfo { return transport.LinkInfo{MaxPayload: len(t.buf) - 1} }
func (t *tiny) Close() error             { return t.conn.Close() }

func (t *tiny) Send(batch []transport.Outbound[[]byte]) (first error) {
	for _, p := range batch {
		to, err := netip.ParseAddrPort(string(p.To))
		if len(p.Msg) >= len(t.buf) {
			err = fmt.Errorf("%d bytes: %w", len(p.Msg), transport.ErrTooLarge)
		}
		if err == nil {
			_, err = t.conn.WriteToUDPAddrPort(p.Msg, to)
		}
		if errors.Is(err, net.ErrClosed) {
			return transport.ErrClosed
		}
		first = cmp.Or(first, err)
	}
	return first
}

func (t *tiny) Receive() ([]transport.Packet, error) {
	for {
		n, from, err := t.conn.ReadFromUDPAddrPort(t.buf[:])
		if errors.Is(err, net.ErrClosed) {
			return nil, transport.ErrClosed
		}
		if err == nil && n < len(t.buf) {
			return []transport.Packet{{From: transport.Addr(from.String()), Data: t.buf[:n]}}, nil
		}
	}
}

func TestTiny(t *testing.T) {
	transporttest.Run(t, transporttest.Config{Open: func(t *testing.T) transport.Transport {
		conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			t.Fatal(err)
		}
		return &tiny{conn: conn}
	}})
}
