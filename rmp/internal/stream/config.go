package stream

import (
	"errors"
	"time"

	"github.com/stepnet/stepnet/transport"
)

const (
	// keepAlive is the longest that an open stream goes without sending. It is less
	// than the 20 s after which rmp drops an idle link, and than most NATs' timeouts.
	keepAlive = 15 * time.Second
	// maxSilence ends the streams with a peer that acknowledges frames but sends none, as
	// when a program that has no streams has taken over its address.
	maxSilence = 4 * keepAlive
	// firstRegreet is how long an OPEN or ACCEPT waits for an answer before it is first repeated.
	firstRegreet = time.Second

	// firstWindowBytes is the most that a stream holds if it is never read.
	firstWindowBytes = 256 << 10
	// sendBufferBytes is how much may be written and not yet handed to the link.
	sendBufferBytes = 128 << 10
	// maxDataBytes is the most data in a frame. The peer can read none of a frame
	// until all of it has arrived.
	maxDataBytes = 16 << 10

	// maxStreamsPerPeer keeps the search for a frame's stream short.
	maxStreamsPerPeer = 64
	// maxBeyondFull bounds the OPENs, ACCEPTs and RESETs that a full link is given.
	maxBeyondFull = maxStreamsPerPeer
	// maxVisits bounds the streams that one Tick serves.
	maxVisits = 64
)

// Why a stream ends. The cause of a LinkDown can end it too.
var (
	// ErrClosed means that this end has closed the stream, or its sending half.
	ErrClosed = errors.New("this end has closed the connection for writing")
	// ErrPeerClosed means that the other end has closed the stream.
	ErrPeerClosed = errors.New("the peer has closed the connection")
	// ErrRefused means that the peer was reached, but did not take the stream.
	ErrRefused = errors.New("connection refused")
	// ErrReset means that the peer does not have the stream, or broke its rules.
	ErrReset = errors.New("connection reset")
	// ErrTimeout means that the peer fell silent, or that Config.Linger ran out.
	ErrTimeout = errors.New("connection timed out")
)

// Config sets up a Node. It has no defaults, because rmpnet derives all of it from
// its own Config.
type Config struct {
	// Rand draws the ids of streams.
	Rand transport.Rand
	// Timeout bounds the handshake with a peer that is not known to have streams.
	Timeout time.Duration
	// Linger bounds how long a closed stream waits for the peer's confirmation.
	Linger time.Duration
	// WindowBytes is the most that one stream may have received and not read.
	WindowBytes int
	// Backlog bounds the streams that peers have opened and Accept has not yet
	// returned. With zero, the node only dials.
	Backlog int
	// MaxStreams bounds the streams that have not ended.
	MaxStreams int
}
