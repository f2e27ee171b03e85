// Package transporttest checks an implementation of transport.Transport, with
// [Run], and offers one for tests that want no sockets, on a [Network].
package transporttest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/stepnet/stepnet/transport"
)

// Config says how to make the transports under test.
type Config struct {
	// Open returns a transport at a new address, from which it can reach the others
	// that Open returned. The suite closes it, perhaps twice. The network between
	// them must not lose or repeat a handful of packets; loopback does not.
	Open func(t *testing.T) transport.Transport
	// Reopen returns a transport at the address of one that has been closed. If it
	// is nil, the checks of a restart are skipped.
	Reopen func(t *testing.T, addr transport.Addr) transport.Transport
}

// class is the kind of transport that a check applies to, with those after it.
type class int

const (
	datagrams class = iota
	reliable
	connected
)

var checks = []struct {
	name  string
	needs class
	run   func(*suite)
}{
	{"Describes", datagrams, (*suite).describes},
	{"Replies", datagrams, (*suite).replies},
	{"Sizes", datagrams, (*suite).sizes},
	{"MixedBatch", datagrams, (*suite).mixedBatch},
	{"LentBuffers", datagrams, (*suite).lentBuffers},
	{"BadPackets", datagrams, (*suite).badPackets},
	{"AbsentPeer", datagrams, (*suite).absentPeer},
	{"Restart", datagrams, (*suite).restart},
	{"Close", datagrams, (*suite).closes},
	{"CloseDuringSend", datagrams, (*suite).closeDuringSend},

	{"Order", reliable, (*suite).order},
	{"Unreachable", reliable, (*suite).unreachable},
	{"Backpressure", reliable, (*suite).backpressure},
	{"Overflow", reliable, (*suite).overflow},
	{"CloseLink", reliable, (*suite).closeLink},
	{"ForgetLink", reliable, (*suite).forgetLink},
	{"CloseDelivers", reliable, (*suite).closeDelivers},

	{"BothEndsHear", connected, (*suite).bothEndsHear},
	{"CrossedDials", connected, (*suite).crossedDials},
	{"LinksInTurn", connected, (*suite).linksInTurn},
}

// Run checks a transport against the contract, in subtests. Its Info decides
// which apply: all transports get those of datagrams, and a Reliable or Connected
// one gets more. Links must fill with less than 64 MiB, and overflow with less
// than 256 MiB. MaxPayload must be at least 16. Give a transport long timeouts, or
// a slow computer may drop a peer before its link overflows.
func Run(t *testing.T, cfg Config) {
	t.Helper()
	probe := cfg.Open(t)
	info := probe.Info()
	if err := probe.Close(); err != nil {
		t.Fatalf("Close: %v", err)
	}
	kind := datagrams
	if info.Connected {
		kind = connected
	} else if info.Reliable {
		kind = reliable
	}
	if _, ok := probe.(transport.LinkTransport); !ok && kind != datagrams {
		t.Fatalf("%T is reliable, but no transport.LinkTransport", probe)
	}
	for _, check := range checks {
		if check.needs <= kind {
			t.Run(check.name, func(t *testing.T) { check.run(&suite{T: t, cfg: cfg, info: info}) })
		}
	}
}

// suite is one check under way.
type suite struct {
	*testing.T
	cfg  Config
	info transport.LinkInfo
}

func (s *suite) describes() {
	a, b := s.open(), s.open()
	if a.Addr() == "" || a.Addr() == b.Addr() {
		s.Errorf("two transports have the addresses %q and %q", a.Addr(), b.Addr())
	}
	if s.info.MaxPayload < minPayload || s.info.Overhead < 0 || (s.info.Connected && !s.info.Reliable) {
		s.Errorf("Info is %+v", s.info)
	}
	if err := a.Send(nil); err != nil {
		s.Errorf("Send of an empty batch: %v", err)
	}
	if a.Info() != s.info {
		s.Errorf("Info was %+v, and is %+v", s.info, a.Info())
	}
	if r, ok := a.Transport.(transport.Resolver); ok {
		ctx, cancel := context.WithTimeout(s.Context(), patience)
		defer cancel()
		if got, err := r.Resolve(ctx, b.Addr().String()); err != nil || got != b.Addr() {
			s.Errorf("Resolve(%q) = %q, %v; want it unchanged", b.Addr(), got, err)
		}
	}
}

func (s *suite) replies() {
	a, b := s.open(), s.open()
	for i := range 3 {
		a.send(b, message(i, minPayload))
		b.expect(a, message(i, minPayload))
		b.send(a, message(-i, minPayload))
		a.expect(b, message(-i, minPayload))
	}
}

func (s *suite) sizes() {
	a, b := s.open(), s.open()
	for _, size := range []int{0, 1, 1400, 16_300, 16_301, 65_536, s.info.MaxPayload - 1, s.info.MaxPayload} {
		if size <= min(s.info.MaxPayload, 16<<20) {
			msg := message(size, size)
			a.send(b, msg)
			b.expect(a, msg)
		}
	}
}

// mixedBatch has what batching gets wrong: runs of one size, ended by a shorter,
// longer or empty packet, or by one for another peer.
func (s *suite) mixedBatch() {
	a, peers := s.open(), []*node{s.open(), s.open()}
	var batch []transport.Outbound[[]byte]
	var want [2][][]byte
	for i, size := range []int{16, 16, 16, 9, 16, 16, 0, 12, 16, 16, 16, 16, 16, 16, 3, 2} {
		to := i / 10 * (i / 2 % 2)
		batch = append(batch, transport.Outbound[[]byte]{To: peers[to].Addr(), Msg: message(i, size)})
		want[to] = append(want[to], message(i, size))
	}
	if err := a.Send(batch); err != nil {
		s.Fatalf("Send: %v", err)
	}
	peers[0].expect(a, want[0]...)
	peers[1].expect(a, want[1]...)
}

func (s *suite) lentBuffers() {
	a, b := s.open(), s.open()
	msg := message(1, minPayload)
	a.send(b, msg)
	clear(msg)
	lent := b.nextMessage().Data
	if !bytes.Equal(lent, message(1, minPayload)) {
		s.Fatal("the message changed with the sender's buffer: Send must keep no reference")
	}
	// An answer from b shows that its transport has had time for the second.
	a.send(b, message(2, minPayload))
	b.send(a, message(3, minPayload))
	a.expect(b, message(3, minPayload))
	if !bytes.Equal(lent, message(1, minPayload)) {
		s.Fatal("received bytes changed before the next Receive")
	}
	b.expect(a, message(2, minPayload))
}

func (s *suite) badPackets() {
	a, b := s.open(), s.open()
	good := transport.Outbound[[]byte]{To: b.Addr(), Msg: message(1, minPayload)}
	nowhere := transport.Outbound[[]byte]{To: "", Msg: good.Msg}
	if s.info.MaxPayload <= maxOversize {
		huge := transport.Outbound[[]byte]{To: b.Addr(), Msg: make([]byte, s.info.MaxPayload+1)}
		if err := a.Send([]transport.Outbound[[]byte]{good, huge, nowhere, good}); !errors.Is(err, transport.ErrTooLarge) {
			s.Errorf("Send of a packet over MaxPayload returned %v, want ErrTooLarge", err)
		}
		b.expect(a, good.Msg, good.Msg)
	}
	if err := b.Send([]transport.Outbound[[]byte]{nowhere, {To: a.Addr(), Msg: good.Msg}}); err == nil {
		s.Error("Send to an empty address returned no error")
	}
	a.expect(b, good.Msg)
}

func (s *suite) absentPeer() {
	a, b, gone := s.open(), s.open(), s.open()
	gone.close()
	for i := range 3 {
		// A transport may know already that nobody is there, and say so.
		_ = a.Send([]transport.Outbound[[]byte]{{To: gone.Addr(), Msg: message(i, minPayload)}})
		a.send(b, message(i, minPayload))
		b.expect(a, message(i, minPayload))
		b.send(a, message(i, minPayload))
		a.expect(b, message(i, minPayload))
	}
}

func (s *suite) restart() {
	if s.cfg.Reopen == nil {
		s.Skip("Config.Reopen is nil")
	}
	a, b := s.open(), s.open()
	for i := range 3 {
		b.send(a, message(i, minPayload))
		a.expect(b, message(i, minPayload))
		b.close()
		b = s.adopt(s.cfg.Reopen(s.T, b.Addr()))
	}
}

func (s *suite) closes() {
	a := s.open()
	blocked := a.receiveLater()
	a.close()
	if r := await(s, "Close to unblock Receive", blocked); !errors.Is(r.err, transport.ErrClosed) {
		s.Errorf("Receive during Close returned %v, want ErrClosed", r.err)
	}
	if r := await(s, "Receive after Close", a.receiveLater()); !errors.Is(r.err, transport.ErrClosed) {
		s.Errorf("Receive after Close returned %v, want ErrClosed", r.err)
	}
	if err := a.Send([]transport.Outbound[[]byte]{{To: s.open().Addr()}}); !errors.Is(err, transport.ErrClosed) {
		s.Errorf("Send after Close returned %v, want ErrClosed", err)
	}
}

func (s *suite) closeDuringSend() {
	a, b := s.open(), s.open()
	batch := slices.Repeat([]transport.Outbound[[]byte]{{To: b.Addr(), Msg: message(1, minPayload)}}, 2)
	a.send(b, batch[0].Msg)
	b.expect(a, batch[0].Msg)
	started, done := make(chan struct{}), make(chan error, 1)
	go func() {
		close(started)
		var err error
		for i := 0; i < 2000 && err == nil; i++ {
			err = a.Send(batch)
		}
		done <- err
	}()
	<-started
	a.close()
	if err := await(s, "Send to return", done); err != nil && !errors.Is(err, transport.ErrClosed) {
		s.Errorf("Send during Close returned %v, want nil or ErrClosed", err)
	}
}

const (
	// minPayload is the least MaxPayload that the suite can work with.
	minPayload = 16
	// maxOversize is the largest MaxPayload that it allocates a packet beyond.
	maxOversize = 512 << 20
)

// message returns size bytes that depend on n and on their position.
func message(n, size int) []byte {
	pattern := fmt.Appendf(nil, "%d abcdefghijklmnopqrstuvwxyz.", n)
	return bytes.Repeat(pattern, size/len(pattern)+1)[:size]
}
