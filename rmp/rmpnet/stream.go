package rmpnet

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/rmp/internal/stream"
	"github.com/stepnet/stepnet/transport"
)

// streamConn is the net.Conn of one stream.
type streamConn struct {
	socket  *streamSocket
	stream  *stream.Stream // the host's lock guards it
	remote  net.Addr
	reading gate
	writing gate
	closed  atomic.Bool
}

// Read implements net.Conn.
func (c *streamConn) Read(p []byte) (n int, err error) {
	c.reading.turn.Lock()
	defer c.reading.turn.Unlock()
	for {
		if err := c.interruption(&c.reading); err != nil {
			return 0, c.opError("read", err)
		}
		stopped := c.socket.take(func() { n, err = c.stream.Read(p) })
		switch {
		case n > 0, len(p) == 0:
			return n, nil
		case errors.Is(err, io.EOF):
			return 0, io.EOF
		case err != nil:
			return 0, c.opError("read", err)
		case stopped != nil:
			return 0, c.opError("read", stopped)
		}
		c.reading.wait(c.socket.host.Done())
	}
}

// Write implements net.Conn. It keeps its turn to the end, so that the bytes of two
// calls never mix.
func (c *streamConn) Write(p []byte) (written int, err error) {
	c.writing.turn.Lock()
	defer c.writing.turn.Unlock()
	for {
		if err := c.interruption(&c.writing); err != nil {
			return written, c.opError("write", err)
		}
		err := c.socket.host.DoFlush(context.Background(), func(transport.Now) (bool, error) {
			// A request or its answer leaves at once: there is no stream to batch it with.
			lone := c.stream.Unconfirmed() == 0
			n, err := c.stream.Write(p[written:])
			written += n
			return lone, err
		})
		if err != nil || written == len(p) {
			return written, c.opError("write", err)
		}
		c.writing.wait(c.socket.host.Done())
	}
}

// interruption returns the error that ends a call at g before it touches the stream.
func (c *streamConn) interruption(g *gate) error {
	switch {
	case c.closed.Load():
		return net.ErrClosed
	case g.expired():
		return os.ErrDeadlineExceeded
	}
	return nil
}

// CloseWrite has the peer read io.EOF after what was written. Reading goes on.
func (c *streamConn) CloseWrite() error {
	if c.closed.Load() {
		return c.opError("close", net.ErrClosed)
	}
	err := c.socket.host.Do(context.Background(), func(transport.Now) error { return c.stream.CloseWrite() })
	return c.opError("close", err)
}

// Close implements net.Conn. It waits for the peer's confirmation, because no kernel
// goes on sending once the program has exited. It ignores the write deadline, which
// crypto/tls sets to the present before it closes a connection.
func (c *streamConn) Close() error {
	wasClosed := c.closed.Swap(true)
	if wasClosed {
		return c.opError("close", net.ErrClosed)
	}
	c.reading.signal()
	c.writing.signal()
	err := c.awaitEnd()

	var unconfirmed uint64
	c.socket.host.Inspect(func() {
		unconfirmed = c.stream.Unconfirmed()
		delete(c.socket.conns, c.stream)
	})
	stopErr := c.socket.release()
	if unconfirmed > 0 {
		return c.opError("close", fmt.Errorf("%w for the last %d bytes: %w", rmp.ErrOutcomeUnknown, unconfirmed, err))
	}
	return c.opError("close", stopErr)
}

// awaitEnd closes the stream, waits until it has ended, and returns why it did.
func (c *streamConn) awaitEnd() error {
	// Any Write gives up its turn at once, and leaves the gate's signals to us.
	c.writing.turn.Lock()
	defer c.writing.turn.Unlock()
	for {
		err := c.socket.host.Do(context.Background(), func(now transport.Now) error {
			c.stream.Close(now)
			return c.stream.Err()
		})
		if err != nil {
			return err
		}
		select {
		case <-c.writing.signals:
		case <-c.socket.host.Done():
		}
	}
}

// LocalAddr implements net.Conn.
func (c *streamConn) LocalAddr() net.Addr { return c.socket.local }

// RemoteAddr implements net.Conn.
func (c *streamConn) RemoteAddr() net.Addr { return c.remote }

// SetDeadline implements net.Conn.
func (c *streamConn) SetDeadline(t time.Time) error { return c.setDeadline(t, &c.reading, &c.writing) }

// SetReadDeadline implements net.Conn.
func (c *streamConn) SetReadDeadline(t time.Time) error { return c.setDeadline(t, &c.reading) }

// SetWriteDeadline implements net.Conn.
func (c *streamConn) SetWriteDeadline(t time.Time) error { return c.setDeadline(t, &c.writing) }

func (c *streamConn) setDeadline(t time.Time, gates ...*gate) error {
	if c.closed.Load() {
		return c.opError("set", net.ErrClosed)
	}
	for _, g := range gates {
		g.setDeadline(t)
	}
	return nil
}

// opError returns nil if err is nil.
func (c *streamConn) opError(op string, err error) error {
	if err == nil {
		return nil
	}
	// Close may have come between a call's check and its turn on the stream.
	if op != "close" && c.closed.Load() {
		err = net.ErrClosed
	}
	return opError(op, c.socket.local, c.remote, err)
}

// Peers lists the other end of the connection.
func (c *streamConn) Peers() []transport.PeerStatus {
	peer := c.stream.Peer() // it never changes
	return slices.DeleteFunc(c.socket.host.Peers(), func(p transport.PeerStatus) bool { return p.Addr != peer })
}

// Metrics returns the figures of the socket, which an accepted connection shares with its listener.
func (c *streamConn) Metrics() []transport.Metric { return c.socket.host.Metrics() }
