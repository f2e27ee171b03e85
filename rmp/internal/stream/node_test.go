package stream

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/stepnet/stepnet/internal/testkit/formattest"
	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/transport"
)

// This file gives a node frames that no correct peer of this version sends.

const (
	acceptedID = 0x0102030405060708
	testWindow = 100
)

var (
	samples = []Frame{
		{kind: kindOpen, stream: acceptedID, version: version, edge: firstWindowBytes},
		{kind: kindAccept, stream: acceptedID, version: version, edge: firstWindowBytes},
		{kind: kindData, stream: acceptedID, edge: firstWindowBytes},
		{kind: kindData, stream: acceptedID, offset: 2, received: 3, edge: 1 << 33, data: []byte("hello")},
		{kind: kindFin, stream: acceptedID, offset: 7, received: 3, edge: 1 << 33},
		{kind: kindClose, stream: acceptedID, offset: 7, received: 3, edge: 1 << 33},
		{kind: kindReset, stream: acceptedID, reason: reasonGone},
		{kind: kindReset, stream: acceptedID, reason: reasonNotListening},
		{kind: kindReset, stream: acceptedID, reason: reasonBusy},
		{kind: kindReset, stream: acceptedID, reason: reasonVersion, version: version},
	}
	sameFrame = cmp.Options{cmp.AllowUnexported(Frame{}), cmpopts.EquateEmpty()}
)

func TestFramesKeepTheirFormat(t *testing.T) {
	formattest.Golden(t, "testdata/frames.txt", formattest.Listing(t, Codec{}, samples, sameFrame))
}

func FuzzDecode(f *testing.F) { formattest.Fuzz(f, Codec{}, samples, sameFrame) }

// rig is a node with one stream that is dialling, and one that it has accepted. The
// second has received two bytes and sent three.
type rig struct {
	*Node
	now               transport.Now
	dialled, accepted *Stream
}

func newRig() *rig {
	r := &rig{now: transport.Now{Mono: 1}, Node: New(Config{
		Rand: rand.NewChaCha8([32]byte{}), Timeout: timeout, Linger: linger, WindowBytes: testWindow, Backlog: 2, MaxStreams: 3,
	})}
	r.dialled = must.Get(r.Dial(r.now, "peer"))
	r.feed(samples[0])
	r.feed(Frame{kind: kindData, stream: acceptedID, data: []byte("hi")})
	r.accepted = r.Accept()
	must.Get(r.accepted.Write([]byte("you")))
	r.wait(0)
	return r
}

func (r *rig) feed(f Frame) []Frame {
	var answers []Frame
	for _, m := range r.Step(transport.Inbound[Frame]{Now: r.now, From: "peer", Msg: f}) {
		answers = append(answers, m.Msg)
	}
	return append(answers, r.wait(0)...)
}

func (r *rig) wait(d time.Duration) (sent []Frame) {
	until := r.now.Mono.Add(d)
	for r.Deadline() <= until {
		r.now.Mono = max(r.now.Mono, r.Deadline())
		for _, m := range r.Tick(r.now) {
			sent = append(sent, m.Msg)
		}
	}
	r.now.Mono = until
	return sent
}

func (r *rig) link(change transport.LinkChange, cause error) {
	r.LinkChanged(r.now, transport.LinkNotice{Link: transport.Link{Peer: "peer", ID: 1}, Change: change, Err: cause})
}

func expectFrames(t *testing.T, got []Frame, want ...Frame) {
	t.Helper()
	if diff := cmp.Diff(want, got, sameFrame); diff != "" {
		t.Errorf("frames (-want +got):\n%s", diff)
	}
}

func expectEnd(t *testing.T, s *Stream, want error) {
	t.Helper()
	if !errors.Is(s.Err(), want) {
		t.Errorf("the stream's error is %v, want %v", s.Err(), want)
	}
}

func TestAFrameThatDoesNotFitResetsTheStream(t *testing.T) {
	for name, f := range map[string]Frame{
		"a gap":                {kind: kindData, offset: 3, data: []byte("x")},
		"a repeat":             {kind: kindData, offset: 0, data: []byte("hi")},
		"an end after a gap":   {kind: kindFin, offset: 3},
		"a close after a gap":  {kind: kindClose, offset: 3},
		"beyond the window":    {kind: kindData, offset: 2, data: make([]byte, testWindow-1)},
		"a false confirmation": {kind: kindData, offset: 2, received: 4},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig()
			f.stream = acceptedID
			expectFrames(t, r.feed(f), Frame{kind: kindReset, stream: acceptedID})
			n, _ := r.accepted.Read(make([]byte, testWindow))
			if _, err := r.accepted.Read(make([]byte, 1)); n != 2 || !errors.Is(err, ErrReset) {
				t.Errorf("read %d bytes, and then %v", n, err)
			}
		})
	}
}

func TestAnotherVersionIsRefusedByName(t *testing.T) {
	r := newRig()
	refusal := Frame{kind: kindReset, stream: 9, reason: reasonVersion, version: version}
	expectFrames(t, r.feed(Frame{kind: kindOpen, stream: 9, version: version + 1}), refusal)
	for _, k := range []kind{kindReset, kindAccept} {
		r := newRig()
		r.feed(Frame{kind: k, stream: r.dialled.id, reason: reasonVersion, version: version + 1})
		expectEnd(t, r.dialled, transport.ErrVersion)
	}
}

func TestAPeerThatEchoesIsNoListener(t *testing.T) {
	r := newRig()
	r.feed(Frame{kind: kindOpen, stream: r.dialled.id, version: version})
	expectEnd(t, r.dialled, errNoStreams)
}

func TestAPeerThatOnlyAcknowledgesIsGivenUp(t *testing.T) {
	r := newRig()
	r.wait(maxSilence - 1)
	expectEnd(t, r.accepted, nil)
	r.wait(1)
	expectEnd(t, r.accepted, ErrTimeout)
}

func TestAnIdleLinkEndsNoStream(t *testing.T) {
	r := newRig()
	r.link(transport.LinkDown, transport.ErrLinkClosed)
	expectEnd(t, r.accepted, nil)
}

func TestAFullLinkGetsOnlySoManyAnswers(t *testing.T) {
	r := newRig()
	for range 2 {
		r.link(transport.LinkFull, nil)
		answers := 0
		for id := range uint64(2 * maxBeyondFull) {
			answers += len(r.feed(Frame{kind: kindOpen, stream: id + 1, version: version}))
		}
		if answers != maxBeyondFull {
			t.Errorf("it got %d answers, want %d", answers, maxBeyondFull)
		}
		r.link(transport.LinkReady, nil)
	}
}

func TestStreamsWaitBehindAnothersData(t *testing.T) {
	r := newRig()
	r.cfg.MaxStreams = 5
	r.feed(Frame{kind: kindAccept, stream: r.dialled.id, version: version})
	dialling := must.Get(r.Dial(r.now, "peer"))
	r.feed(Frame{kind: kindOpen, stream: 9, version: version})
	accepting := r.lookup("peer", 9)
	for i := range uint64(3) {
		r.wait(maxSilence - 1)
		r.feed(Frame{kind: kindData, stream: acceptedID, offset: 2 + i, data: []byte("x")})
	}
	for _, s := range []*Stream{r.dialled, dialling, accepting} {
		expectEnd(t, s, nil)
	}
	// If the dialler has gone, only a further ACCEPT can draw the RESET that says so.
	if !slices.ContainsFunc(r.wait(keepAlive), func(f Frame) bool { return f.kind == kindAccept }) {
		t.Error("the ACCEPT is not repeated")
	}
	r.wait(maxSilence - keepAlive)
	for _, s := range []*Stream{r.dialled, dialling, accepting} {
		expectEnd(t, s, ErrTimeout)
	}
}

func TestARepeatedOpenKeepsAHalfOpenStream(t *testing.T) {
	r := newRig()
	r.link(transport.LinkDown, transport.ErrLinkReset)
	r.feed(samples[0])
	accepting := r.lookup("peer", acceptedID)
	for range 3 {
		r.feed(samples[0])
		r.wait(keepAlive)
	}
	expectEnd(t, accepting, nil)
	r.wait(timeout)
	expectEnd(t, accepting, transport.ErrUnreachable)
}

func TestAnIdleStreamGivesBackItsBuffers(t *testing.T) {
	r := newRig()
	must.Get(r.accepted.Read(make([]byte, 2)))
	r.wait(keepAlive)
	if held := r.accepted.in.buffer.Cap() + r.accepted.out.buffer.Cap(); held != 0 {
		t.Errorf("it holds %d bytes", held)
	}
}

// FuzzStep feeds two frames to live streams, with commands and time in between.
func FuzzStep(f *testing.F) {
	for i, sample := range samples {
		f.Add(Codec{}.Append(nil, sample), Codec{}.Append(nil, samples[(i+1)%len(samples)]), uint8(i*37))
	}
	f.Fuzz(func(t *testing.T, first, second []byte, choices uint8) {
		r := newRig()
		for _, data := range [][]byte{first, second} {
			s := r.accepted
			if choices&1 != 0 {
				s = r.dialled
			}
			if frame, err := (Codec{}).Decode(data); err == nil {
				if frame.stream == acceptedID {
					frame.stream = s.id
				}
				r.feed(frame)
			}
			_, _ = s.Write(make([]byte, 2*sendBufferBytes))
			if s.in.buffer.Len() > testWindow || s.out.buffer.Len() > sendBufferBytes || s.out.written > s.out.edge {
				t.Fatalf("it holds %d bytes to read and %d to send", s.in.buffer.Len(), s.out.buffer.Len())
			}
			switch choices >> 1 & 7 {
			case 1:
				_, _ = s.Read(make([]byte, testWindow))
			case 2:
				_ = s.CloseWrite()
			case 3:
				s.Close(r.now)
			case 4:
				r.StopListening()
			case 5:
				r.link(transport.LinkDown, transport.ErrLinkReset)
			case 6:
				r.wait(keepAlive)
			}
			choices >>= 4
		}
		r.wait(maxSilence + linger)
		if r.count != 0 || r.halfOpen != 0 || r.Deadline() != transport.Never {
			t.Fatalf("%d streams outlast a silent peer", r.count)
		}
	})
}
