package stream

import (
	"errors"
	"io"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/internal/pure/timer"
	"github.com/stepnet/stepnet/transport"
)

// Stream is one end of a connection. Its exported methods are commands and queries of
// its Node, and none of them waits.
type Stream struct {
	node *Node
	peer transport.Addr
	id   uint64

	state state
	err   error // why it ended
	in    receiveHalf
	out   sendHalf

	// giveUpAt is when the present state has lasted too long.
	giveUpAt transport.Time
	// sentAt is when the last frame was sent.
	sentAt transport.Time
	// greetings counts the OPENs or ACCEPTs so far, and greetAt is when the next is due.
	greetings int
	greetAt   transport.Time
	// peerHasStreams means that the peer has answered on this stream or another.
	peerHasStreams bool
	// frameOwed means that the peer needs a frame even if there is no data for it.
	frameOwed bool
	timer     timer.Timer[*Stream]

	owned   bool // Dial or Accept has given it to the application
	opened  bool // it has been in stateOpen
	closed  bool // the application has called Close
	active  bool // it is in Node.active
	changed bool // it is in Node.changed
}

// Peer returns the address of the other end.
func (s *Stream) Peer() transport.Addr { return s.peer }

// Opened reports whether the handshake has succeeded, whatever has happened since.
func (s *Stream) Opened() bool { return s.opened }

// Err returns why the stream has ended, or nil if it has not.
func (s *Stream) Err() error { return s.err }

// Unconfirmed counts the bytes that were written, and that the peer is not known to
// have received. It is final once the stream has ended.
func (s *Stream) Unconfirmed() uint64 { return s.out.written - s.out.confirmed }

// Readable reports whether Read would return bytes or an error.
func (s *Stream) Readable() bool {
	return s.in.buffer.Len() > 0 || s.in.finished || s.state >= stateClosing
}

// Read takes bytes that have arrived. It returns 0 and nil if there are none yet. Even
// after a failure, it first returns all that had arrived.
func (s *Stream) Read(p []byte) (int, error) {
	switch {
	case s.closed:
		return 0, ErrClosed
	case s.in.buffer.Len() == 0 && s.in.finished:
		return 0, io.EOF
	case s.in.buffer.Len() == 0:
		return 0, s.err
	}
	n := s.in.buffer.Take(p)
	s.in.read += uint64(n)
	if s.state == stateOpen && s.in.windowOpened() {
		s.oweFrame()
	}
	return n, nil
}

// Writable reports whether Write would take bytes or return an error.
func (s *Stream) Writable() bool {
	return s.out.room() > 0 || s.out.finished || s.state >= stateClosing
}

// Write queues as much of p as the peer and the send buffer have room for, which may
// be nothing.
func (s *Stream) Write(p []byte) (int, error) {
	switch {
	case s.closed, s.out.finished:
		return 0, ErrClosed
	case s.err != nil:
		return 0, s.err
	}
	n := min(len(p), s.out.room())
	if n > 0 {
		s.out.buffer.Write(p[:n])
		s.out.written += uint64(n)
		s.activate()
	}
	return n, nil
}

// CloseWrite has the peer read io.EOF after what was written. If the peer has closed
// the stream, there is nobody to tell, which is no error.
func (s *Stream) CloseWrite() error {
	if s.err != nil && !errors.Is(s.err, ErrPeerClosed) {
		return s.err
	}
	s.out.finished = true
	s.activate()
	s.notify()
	return nil
}

// Close ends both directions. The stream ends once the peer has answered, or after
// Config.Linger. Unconfirmed then tells whether all that was written has arrived.
func (s *Stream) Close(now transport.Now) {
	s.closed = true
	s.in.buffer = fifo.Bytes{}
	switch s.state {
	case stateDialling:
		s.becomeEnded(ErrClosed)
	case stateOpen:
		s.becomeClosing(now.Mono)
	}
}

// activate has the next Tick visit s.
func (s *Stream) activate() {
	if !s.active {
		s.active = true
		s.node.active.Push(s)
	}
}

// oweFrame has the next Tick send a frame of s, with or without data.
func (s *Stream) oweFrame() {
	s.frameOwed = true
	s.activate()
}

// notify queues an event, unless one is waiting or the application does not have s.
func (s *Stream) notify() {
	if s.owned && !s.changed {
		s.changed = true
		s.node.changed.Push(s)
	}
}
