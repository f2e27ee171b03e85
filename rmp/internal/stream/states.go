package stream

import (
	"bytes"
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// This file holds the states of a stream, and every transition between them.
// docs/internals/streams.md draws them.
//
//	dialling end                       listening end
//	stateDialling   OPEN   ------->    stateAccepting
//	stateOpen       <------- ACCEPT
//	                DATA   ------->    stateOpen
//	stateClosing    CLOSE  ------->    stateEnded
//	stateEnded      <-------  CLOSE

type state uint8

const (
	// stateDialling means that this end waits for the ACCEPT.
	stateDialling state = iota + 1
	// stateAccepting means that this end waits for a frame that shows that its ACCEPT
	// has arrived. The application does not know of the stream yet.
	stateAccepting
	// stateOpen means that data may flow, in each direction until its FIN.
	stateOpen
	// stateClosing means that the application has closed the stream. What it wrote is
	// still sent, and what arrives is discarded.
	stateClosing
	// stateEnded is final. The node has forgotten the stream, but the application can
	// still read what had arrived.
	stateEnded
)

// becomeDialling begins a stream for the application. Its id is new, so no frame of
// an earlier stream or an earlier incarnation can bear it.
func (s *Stream) becomeDialling(now transport.Time) {
	s.state = stateDialling
	s.owned = true
	s.limitHandshake(now)
	s.activate()
}

// becomeAccepting begins a stream for a peer's OPEN, and takes a place in the backlog.
func (s *Stream) becomeAccepting(now transport.Time) {
	s.state = stateAccepting
	s.node.halfOpen++
	s.limitHandshake(now)
	s.oweFrame()
}

// limitHandshake sets the time for a handshake. Beside an open stream it needs more, since
// our own frame may wait behind that stream's data, while the peer has nothing to say.
func (s *Stream) limitHandshake(now transport.Time) {
	s.giveUpAt = now.Add(s.node.cfg.Timeout)
	if slices.ContainsFunc(s.node.byPeer[s.peer], (*Stream).Opened) {
		s.waitForPeer(now)
	}
}

// becomeOpen ends the handshake. The dialling end sends a frame at once, so that the
// peer's Accept need not wait for data.
func (s *Stream) becomeOpen(now transport.Time) {
	if s.state == stateAccepting {
		s.node.halfOpen--
		s.node.ready.Push(s)
		s.activate() // to set the timer of the keep-alive
	} else {
		s.oweFrame()
	}
	s.state = stateOpen
	s.opened = true
	s.giveUpAt = now.Add(maxSilence)
	s.notify()
}

// becomeClosing follows the application's Close. It cannot wait on the peer's
// application, because Write takes only bytes for which the peer has room.
func (s *Stream) becomeClosing(now transport.Time) {
	s.state = stateClosing
	s.giveUpAt = now.Add(s.node.cfg.Linger)
	s.activate()
}

// becomeEnded forgets the stream. Any later frame of it is answered with a RESET, so
// the peer learns of the end from its next keep-alive at the latest.
func (s *Stream) becomeEnded(cause error) {
	if s.state == stateAccepting {
		s.node.halfOpen--
	}
	s.state = stateEnded
	s.err = cause
	s.noteEnd(cause)
	s.out.buffer = bytes.Buffer{}
	s.node.remove(s)
	s.notify()
}
