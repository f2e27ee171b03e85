package stream

import (
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// This file holds what a stream does with its input: frames, and the loss of its link.

var (
	errNoStreams = fmt.Errorf("%w: the peer answers as an rmp node, but not as a listener "+
		"(was it started with rmpnet.Open instead of rmpnet.Listen?)", ErrRefused)
	errSlowLink   = fmt.Errorf("%w: the answer may be waiting behind the data of another connection", ErrTimeout)
	errOutOfPlace = fmt.Errorf("%w: the peer sent a frame that does not fit the stream", ErrReset)
)

// waitForPeer follows a sign that the peer has streams, and is alive. All streams with it
// share one ordered link, so the frame that s awaits may be behind any amount of their data.
// The wait ends even so: s goes on sending, and a peer that lacks it answers with a RESET.
func (s *Stream) waitForPeer(now transport.Time) {
	s.peerHasStreams = true
	if s.state != stateClosing {
		s.giveUpAt = max(s.giveUpAt, now.Add(maxSilence))
	}
}

func (s *Stream) onFrame(now transport.Time, f Frame) {
	switch {
	case f.kind == kindReset:
		s.becomeEnded(f.resetError())
	case s.state == stateDialling:
		s.onAnswer(now, f)
	case f.kind == kindOpen && s.state == stateAccepting:
		// The dialler still waits, and its next OPEN follows within keepAlive.
		s.giveUpAt = max(s.giveUpAt, now.Add(keepAlive+s.node.cfg.Timeout))
	case f.kind == kindOpen, f.kind == kindAccept:
		s.node.dropped++ // both may be repeated
	case f.received > s.out.sent, s.state != stateClosing && !s.in.fits(f):
		s.node.dropped++
		s.reset(errOutOfPlace)
	default:
		s.onProgress(now, f)
	}
}

// onAnswer handles the frame that follows our OPEN.
func (s *Stream) onAnswer(now transport.Time, f Frame) {
	switch {
	case f.kind == kindOpen:
		s.becomeEnded(errNoStreams) // the peer echoes messages
	case f.kind != kindAccept:
		s.node.dropped++
		s.reset(errOutOfPlace)
	case f.version != version:
		s.reset(versionError(f.version))
	default:
		s.out.edge = f.edge
		s.becomeOpen(now)
	}
}

// onProgress takes in a DATA, FIN or CLOSE that fits the stream.
func (s *Stream) onProgress(now transport.Time, f Frame) {
	if s.state == stateAccepting {
		s.becomeOpen(now)
	}
	s.out.confirmed = max(s.out.confirmed, f.received)
	s.out.edge = max(s.out.edge, f.edge)
	// A closing end does not count what it discards, so the writer hears of the loss.
	if s.state == stateOpen {
		s.in.buffer.Write(f.data)
		s.in.received += uint64(len(f.data))
		s.in.finished = s.in.finished || f.kind != kindData
		s.notify()
	}
	if f.kind == kindClose {
		if !s.out.closeSent {
			s.sendFrame(now, kindClose, nil)
		}
		s.becomeEnded(ErrPeerClosed)
	}
}

// onLinkLost follows the end of a link on which frames may have been lost.
//
// Only an ACCEPT is sent again. When a new process dials from the address of an old
// one, the first ACCEPT goes out on the link to the old one, and is lost with it.
func (s *Stream) onLinkLost(cause error) {
	if s.state == stateAccepting {
		s.oweFrame()
		return
	}
	s.becomeEnded(cause)
}
