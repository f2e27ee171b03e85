package stream

import (
	"bytes"
	"fmt"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/internal/pure/timer"
	"github.com/stepnet/stepnet/transport"
)

// This file holds a stream's timed work, and the frames that it sends.

// tick does what is due, and returns when the stream is next due.
func (s *Stream) tick(now transport.Time) transport.Time {
	switch {
	case s.state == stateEnded:
		return transport.Never
	case now >= s.giveUpAt:
		s.timeOut()
		return transport.Never
	case s.state == stateDialling:
		return min(s.tickGreeting(now, kindOpen), s.giveUpAt)
	case s.state == stateAccepting:
		return min(s.tickGreeting(now, kindAccept), s.giveUpAt)
	}
	s.sendWritten(now)
	return min(s.tickKeepAlive(now), s.giveUpAt)
}

// tickGreeting sends the OPEN or ACCEPT, repeats it with back-off, and returns when the next
// is due. The link does not lose it, but a RESET in answer can be lost as an ACCEPT can (see
// onLinkLost), and the peer keeps nothing from which to repeat that.
func (s *Stream) tickGreeting(now transport.Time, k kind) transport.Time {
	if now >= s.greetAt {
		s.frameOwed = true
		s.greetAt = now.Add(timer.Backoff(firstRegreet, keepAlive, s.greetings))
		s.greetings++
	}
	s.greet(now, k)
	return s.greetAt
}

// timeOut ends a stream that has been in its state for too long.
func (s *Stream) timeOut() {
	cfg := &s.node.cfg
	switch {
	case s.state == stateClosing:
		s.reset(fmt.Errorf("%w: no confirmation within %v", ErrTimeout, cfg.Linger))
	case s.peerHasStreams:
		s.reset(fmt.Errorf("%w: the peer has sent nothing for %v", ErrTimeout, maxSilence))
	default:
		s.becomeEnded(fmt.Errorf("no answer for %v: %w", cfg.Timeout, s.WhyUnanswered()))
	}
}

// WhyUnanswered returns the likely reason why the handshake has not finished.
func (s *Stream) WhyUnanswered() error {
	switch {
	case s.peerHasStreams:
		return errSlowLink
	case s.node.links.Up(s.peer):
		return errNoStreams
	}
	return transport.ErrUnreachable
}

// greet sends the OPEN or ACCEPT that is owed, if the link has room for it.
func (s *Stream) greet(now transport.Time, k kind) {
	if !s.frameOwed || !s.node.claimRoom(s.peer) {
		return
	}
	s.in.edge = s.in.possibleEdge()
	s.node.send(s.peer, Frame{kind: k, stream: s.id, version: version, edge: s.in.edge})
	s.sentAt = now
	s.frameOwed = false
}

// sendWritten hands the send buffer to the link, and then the end of the stream.
func (s *Stream) sendWritten(now transport.Time) {
	if s.out.buffer.Len() > 0 && s.node.links.Full(s.peer) {
		return // LinkReady activates the stream
	}
	for s.out.buffer.Len() > 0 {
		s.sendFrame(now, kindData, s.out.buffer.Next(maxDataBytes))
		s.notify()
	}
	switch {
	case s.out.closeSent:
	case s.state == stateClosing:
		s.sendFrame(now, kindClose, nil)
		s.out.closeSent = true
	case s.out.finished && !s.out.finSent:
		s.sendFrame(now, kindFin, nil)
		s.out.finSent = true
	}
}

// tickKeepAlive sends an empty DATA if the peer is owed a frame, or has had none for a
// while. The link fails if a dead or restarted peer does not acknowledge it.
func (s *Stream) tickKeepAlive(now transport.Time) transport.Time {
	if s.out.closeSent {
		return transport.Never // a CLOSE is the last frame
	}
	idle := now >= s.sentAt.Add(keepAlive)
	if idle {
		s.freeEmptyBuffers()
	}
	if idle || s.frameOwed {
		s.sendFrame(now, kindData, nil)
	}
	return s.sentAt.Add(keepAlive)
}

func (s *Stream) freeEmptyBuffers() {
	if s.in.buffer.Len() == 0 {
		s.in.buffer = fifo.Bytes{}
	}
	if s.out.buffer.Len() == 0 {
		s.out.buffer = bytes.Buffer{}
	}
}

// sendFrame sends a DATA, FIN or CLOSE. Each carries the position of both halves.
func (s *Stream) sendFrame(now transport.Time, k kind, data []byte) {
	s.in.edge = s.in.possibleEdge()
	s.node.send(s.peer, Frame{kind: k, stream: s.id, offset: s.out.sent, received: s.in.received, edge: s.in.edge, data: data})
	s.out.sent += uint64(len(data))
	s.sentAt = now
	s.frameOwed = false
}

// reset ends the stream, and tells the peer.
func (s *Stream) reset(cause error) {
	s.becomeEnded(cause)
	s.node.refuse(s.peer, Frame{stream: s.id, reason: reasonGone})
}
