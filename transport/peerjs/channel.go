package peerjs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/webrtc/v4"
)

const (
	// pieceBytes is the most that goes in one message of a data channel: what every
	// browser takes. A peer's pieces may be up to maxPieceBytes.
	pieceBytes    = 16_300
	maxPieceBytes = 64 << 10
	// Write waits while more than highWater is unacknowledged, until it is lowWater.
	highWater = 1 << 20
	lowWater  = highWater / 2
	// closeWait is how long Close waits for the peer connection to end.
	closeWait = time.Second
)

// channel is a peer connection with one data channel, as a stream of bytes.
type channel struct {
	pc         *webrtc.PeerConnection
	candidates chan webrtc.ICECandidateInit // ours, to send
	waiting    []webrtc.ICECandidateInit    // the peer's, before its description
	added      int
	adopting   sync.Once
	opened     chan error
	drained    chan struct{}
	done       chan struct{}
	closing    sync.Once

	// Whether a STUN server, and a TURN server, have given a candidate.
	reflected, relayed atomic.Bool

	// These are set before opened is told.
	dc     *webrtc.DataChannel
	pieces io.ReadWriter

	piece, unread []byte
}

func (r rtc) newChannel() (*channel, error) {
	pc, err := r.api.NewPeerConnection(r.config)
	if err != nil {
		return nil, err
	}
	c := &channel{
		pc: pc, candidates: make(chan webrtc.ICECandidateInit, maxCandidates),
		opened: make(chan error, 1), drained: make(chan struct{}, 1), done: make(chan struct{}),
	}
	pc.OnICECandidate(c.gathered)
	pc.OnConnectionStateChange(func(state webrtc.PeerConnectionState) {
		if state == webrtc.PeerConnectionStateFailed || state == webrtc.PeerConnectionStateClosed {
			_ = c.Close()
		}
	})
	pc.OnDataChannel(c.adopt)
	return c, nil
}

func (c *channel) gathered(candidate *webrtc.ICECandidate) {
	if candidate == nil {
		return
	}
	switch candidate.Typ {
	case webrtc.ICECandidateTypeSrflx:
		c.reflected.Store(true)
	case webrtc.ICECandidateTypeRelay:
		c.relayed.Store(true)
	}
	select {
	case c.candidates <- candidate.ToJSON():
	default:
	}
}

// adopt takes the first data channel, and closes any other.
func (c *channel) adopt(dc *webrtc.DataChannel) {
	first := false
	c.adopting.Do(func() { first = true })
	if !first {
		_ = dc.Close()
		return
	}
	if !dc.Ordered() || dc.MaxRetransmits() != nil || dc.MaxPacketLifeTime() != nil {
		c.opened <- errors.New("the peer's channel is not reliable and ordered")
		return
	}
	dc.SetBufferedAmountLowThreshold(lowWater)
	dc.OnBufferedAmountLow(func() {
		select {
		case c.drained <- struct{}{}:
		default:
		}
	})
	dc.OnOpen(func() {
		pieces, err := dc.Detach()
		c.dc, c.pieces, c.piece = dc, pieces, make([]byte, maxPieceBytes)
		c.opened <- err
	})
}

func (c *channel) offer(label string) (webrtc.SessionDescription, error) {
	dc, err := c.pc.CreateDataChannel(label, nil)
	if err != nil {
		return webrtc.SessionDescription{}, err
	}
	c.adopt(dc)
	sdp, err := c.pc.CreateOffer(nil)
	if err != nil {
		return sdp, err
	}
	return sdp, c.pc.SetLocalDescription(sdp)
}

func (c *channel) answer(offer webrtc.SessionDescription) (webrtc.SessionDescription, error) {
	if err := c.describe(offer); err != nil {
		return webrtc.SessionDescription{}, err
	}
	sdp, err := c.pc.CreateAnswer(nil)
	if err != nil {
		return sdp, err
	}
	return sdp, c.pc.SetLocalDescription(sdp)
}

func (c *channel) described() bool { return c.pc.RemoteDescription() != nil }

// describe takes the peer's description, and the candidates that overtook it.
func (c *channel) describe(sdp webrtc.SessionDescription) error {
	if err := c.pc.SetRemoteDescription(sdp); err != nil {
		// The text may quote the peer.
		return fmt.Errorf("the peer's description is unusable: %.200q", err.Error())
	}
	for _, candidate := range c.waiting {
		_ = c.pc.AddICECandidate(candidate)
	}
	return nil
}

// addCandidate ignores one that is unusable, since another may do.
func (c *channel) addCandidate(candidate webrtc.ICECandidateInit) {
	if c.added++; c.added > maxCandidates {
		return
	}
	if c.described() {
		_ = c.pc.AddICECandidate(candidate)
	} else {
		c.waiting = append(c.waiting, candidate)
	}
}

func (c *channel) Read(p []byte) (int, error) {
	for len(c.unread) == 0 {
		n, err := c.pieces.Read(c.piece)
		if errors.Is(err, io.ErrShortBuffer) {
			return 0, fmt.Errorf("the peer sent a piece of over %d bytes", maxPieceBytes)
		}
		if err != nil {
			return 0, io.EOF // a channel ends only by an abort, whose text is the peer's
		}
		c.unread = c.piece[:n]
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

func (c *channel) Write(p []byte) (int, error) {
	for written := 0; written < len(p); {
		for c.dc.BufferedAmount() > highWater {
			select {
			case <-c.drained:
			case <-c.done:
				return written, net.ErrClosed
			}
		}
		n, err := c.pieces.Write(p[written:min(written+pieceBytes, len(p))])
		if written += n; err != nil {
			return written, err
		}
	}
	return len(p), nil
}

// Close discards what has not been sent. A link that ends in good order gets
// here only after the peer has read it all.
func (c *channel) Close() error {
	c.closing.Do(func() {
		close(c.done)
		// The peer is told first. Then pion waits for any look-up or dial of an ICE
		// server, which it cannot cancel, and which may take minutes.
		ctx, closed := context.WithTimeout(context.Background(), closeWait)
		go func() {
			defer closed()
			_ = c.pc.Close()
		}()
		<-ctx.Done()
	})
	return nil
}
