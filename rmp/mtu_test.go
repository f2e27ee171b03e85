package rmp_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stepnet/stepnet/internal/testkit/formattest"
	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
)

// narrow makes the wires a black hole for datagrams of more than mtu bytes.
func (w *wires) narrow(mtu int) {
	w.passes = func(p transport.Outbound[[]byte]) bool { return len(p.Msg) <= mtu }
}

// transfer sends messages from a to b, one every 100 ms, and checks that all arrive in time.
func (w *wires) transfer(t *testing.T, count, size int) {
	t.Helper()
	random := rand.NewChaCha8([32]byte{})
	for i := range count {
		msg := make([]byte, size)
		_, _ = random.Read(msg)
		w.send(t, 0, 1, msg)
		w.run(100 * time.Millisecond)
		if got := w.received(1); !slices.Equal(got, []string{string(msg)}) {
			t.Fatalf("message %d: %d arrived, or the wrong bytes", i, len(got))
		}
	}
}

func (w *wires) expectMTU(t *testing.T, want int) {
	t.Helper()
	if got := w.nodes[0].ListPeers(w.now)[0].PathMTU; got != want {
		t.Errorf("the path MTU is %d, want %d", got, want)
	}
}

func TestDiscoveryFindsThePathMTU(t *testing.T) {
	for _, overhead := range []int{0, 26} {
		for _, mtu := range []int{548, 972, 1232, 1252, 1372, 1392, 1400} {
			t.Run(fmt.Sprint(mtu, " with overhead ", overhead), func(t *testing.T) {
				w := connect(t, rmp.Config{}, rmp.Config{})
				must.Do(t, w.nodes[0].Attach(transport.LinkInfo{MaxPayload: 65_000, Overhead: overhead}))
				w.passes = func(p transport.Outbound[[]byte]) bool {
					if len(p.Msg)+overhead > 1232 && !p.DontFragment {
						t.Errorf("a datagram of %d bytes may be fragmented", len(p.Msg))
					}
					return len(p.Msg)+overhead <= mtu
				}
				w.transfer(t, 40, 5000)
				w.expectMTU(t, mtu)
			})
		}
	}
}

func TestSegmentsInFlightSurviveANarrowingAndThePathWidensAgain(t *testing.T) {
	for _, mtu := range []int{548, 1232, 1372} {
		w := connect(t, rmp.Config{}, rmp.Config{})
		w.transfer(t, 1, 100_000)
		w.expectMTU(t, 1400)
		w.narrow(mtu)
		w.transfer(t, 40, 100_000)
		w.expectMTU(t, mtu)
		w.narrow(1400)
		w.transfer(t, 160, 5000)
		w.expectMTU(t, 1400)
	}
}

func TestAnOutageLeavesTheMTUAsItWas(t *testing.T) {
	w := connect(t, rmp.Config{}, rmp.Config{})
	var book transport.Notebook
	w.nodes[0].UseNotebook(&book)
	w.transfer(t, 1, 5000)
	w.narrow(0)
	w.send(t, 0, 1, make([]byte, 5000))
	w.run(5 * time.Second)
	w.narrow(1400)
	w.run(time.Second)
	w.expectMTU(t, 1400)
	expectNotes(t, &book)
}

func TestDatagramBytesIsUsedAtOnceAndMayBeFragmented(t *testing.T) {
	w := connect(t, rmp.Config{DatagramBytes: 1300}, rmp.Config{})
	var sizes []int
	w.passes = func(p transport.Outbound[[]byte]) bool {
		if p.To == "b" && len(p.Msg) > 20 {
			sizes = append(sizes, len(p.Msg))
		}
		return !p.DontFragment
	}
	w.transfer(t, 2, 2*1283-2)
	if !slices.Equal(sizes, []int{1300, 1300, 1300, 1300}) {
		t.Errorf("the datagrams had %v bytes", sizes)
	}
}

func TestAReceiverWithoutDiscoveryGetsOnlyWhatItKnows(t *testing.T) {
	const sack, flagsAt, flagDiscovers = 0x13, 21, 4
	w := connect(t, rmp.Config{}, rmp.Config{})
	losses := 6
	w.passes = func(p transport.Outbound[[]byte]) bool {
		switch {
		case p.Msg[0] == sack:
			p.Msg[flagsAt] &^= flagDiscovers
		case p.Msg[0] > sack && p.Msg[0] < 0x20, len(p.Msg) > 1232:
			t.Errorf("it was sent %s", w.nodes[0].Describe(p.Msg))
		case len(p.Msg) > 1000 && losses > 0:
			losses--
			return false
		}
		return true
	}
	w.transfer(t, 10, 2000)
}

func TestGoldenDiscovery(t *testing.T) {
	w := connect(t, rmp.Config{DatagramBytes: 600}, rmp.Config{})
	var got strings.Builder
	w.tap = func(d []byte) { fmt.Fprintf(&got, "%x %s\n", d, w.nodes[0].Describe(d)) }
	w.narrow(548)
	w.send(t, 0, 1, []byte(strings.Repeat("0123456789", 55)))
	w.run(20 * time.Millisecond)
	w.narrow(600)
	w.send(t, 0, 1, nil)
	w.run(time.Second)
	formattest.Golden(t, "testdata/discovery.txt", got.String())
}

func TestAPathThatNarrowsWhileTheReceiverIsShortOfMemory(t *testing.T) {
	w := connect(t, rmp.Config{}, rmp.Config{ReceiveMemoryBytes: 10_000})
	w.send(t, 0, 1, make([]byte, 20_000))
	w.send(t, 0, 1, make([]byte, 20_000))
	w.run(time.Second)
	w.narrow(1000)
	first := w.received(1)
	w.run(5 * time.Second)
	if second := w.received(1); len(first) != 1 || len(second) != 1 {
		t.Errorf("%d messages arrived before the narrowing and %d after it, want one each", len(first), len(second))
	}
}

// A queue that other flows keep full takes only the head of a burst. It also looks like a black hole,
// so the segments in flight are repeated in pieces.
func TestPiecesGetThroughAQueueWithRoomForOneDatagram(t *testing.T) {
	for _, roomEvery := range []time.Duration{time.Microsecond, 4 * time.Second} {
		w := connect(t, rmp.Config{}, rmp.Config{})
		w.transfer(t, 1, 5000)
		roomAt := w.now.Mono.Add(time.Second)
		w.passes = func(p transport.Outbound[[]byte]) bool {
			if p.To == name(0) {
				return true
			}
			if w.now.Mono < roomAt {
				return false
			}
			roomAt = w.now.Mono.Add(roomEvery)
			return true
		}
		w.send(t, 0, 1, make([]byte, 5000))
		w.run(30 * time.Second)
		if roomEvery < time.Second && len(w.received(1)) != 1 {
			t.Error("with room at each try, the message did not arrive")
		}
		for e, ok := w.nodes[0].NextEvent(); ok; e, ok = w.nodes[0].NextEvent() {
			if e.Err != nil {
				t.Errorf("with room every %v: %v", roomEvery, e.Err)
			}
		}
	}
}
