package rmp_test

import (
	"encoding/binary"
	"errors"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
)

func TestAShortTimeoutSparesAPeerThatDoesNotRead(t *testing.T) {
	w := connect(t, rmp.Config{Timeout: 100 * time.Millisecond}, rmp.Config{ReceiveWindowBytes: 1})
	for range 3 {
		w.send(t, 0, 1, make([]byte, 1381))
	}
	delivered := 0
	for range 3 {
		w.run(5 * time.Second)
		delivered += len(w.received(1))
	}
	if e, _ := w.nodes[0].NextEvent(); delivered != 3 || e.Count != 3 || e.Err != nil {
		t.Errorf("%d delivered, and the event is %+v", delivered, e)
	}
}

func TestClassicRemembersAMessageWhileItIsRepeated(t *testing.T) {
	w := connect(t, rmp.Config{Classic: true, Timeout: 5 * time.Minute}, rmp.Config{})
	w.tap = func(d []byte) {
		if d[0] == 0x01 {
			d[0] = 0xff // no ACK gets through
		}
	}
	w.send(t, 0, 1, []byte("once"))
	if w.run(10 * time.Minute); !slices.Equal(w.received(1), []string{"once"}) {
		t.Error("the message was not delivered exactly once")
	}
	if e, _ := w.nodes[0].NextEvent(); !errors.Is(e.Err, rmp.ErrOutcomeUnknown) {
		t.Errorf("event %+v", e)
	}
}

func heapBytes() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestGapsCountTowardsReceiveMemory(t *testing.T) {
	const limit = 1 << 20
	w, be := connect(t, rmp.Config{ReceiveMemoryBytes: limit}), binary.BigEndian
	before := heapBytes()
	for i := range uint64(200) {
		from := transport.Addr("z" + strconv.FormatUint(i, 10))
		session := w.hello(from, i, i)
		// One byte, near the far edge of the window.
		w.step(0, from, "\x20"+session+string(be.AppendUint32(be.AppendUint32(nil, 5000), 0))+"x")
	}
	if grown := heapBytes() - before; grown > 2*limit {
		t.Errorf("the node holds %d bytes", grown)
	}
	runtime.KeepAlive(w)
}

// Each probe is kept until a SACK echoes it, so such a peer must not last.
func TestAPeerThatOnlyRepeatsAnOldSackIsGivenUp(t *testing.T) {
	w := connect(t, rmp.Config{}, rmp.Config{})
	var sack string
	w.tap = func(d []byte) {
		if d[0] == 0x13 {
			sack = string(d)
		}
	}
	w.send(t, 0, 1, nil)
	w.run(time.Second)
	w.nodes[0].NextEvent()
	w.nodes = w.nodes[:1]
	w.send(t, 0, 1, nil)
	for range 11 {
		w.step(0, "b", sack)
		w.run(time.Second)
	}
	if e, _ := w.nodes[0].NextEvent(); !errors.Is(e.Err, transport.ErrUnreachable) {
		t.Errorf("event %+v", e)
	}
}

// hello has a sender of our own making ask node 0 for a session, and returns its id.
func (w *wires) hello(from transport.Addr, nonce, origin uint64) string {
	be := binary.BigEndian
	return w.step(0, from, string(be.AppendUint16(be.AppendUint64(be.AppendUint64([]byte{0x10, 1}, nonce), origin), 0)))[10:18]
}

// offer is hello, and returns a function that sends the session's next segment.
func (w *wires) offer(from transport.Addr, nonce, origin uint64) func(payload string) {
	be, number, session := binary.BigEndian, uint32(1<<32-8), w.hello(from, nonce, origin)
	return func(payload string) {
		header := be.AppendUint32(be.AppendUint32([]byte("\x20"+session), number), number)
		number++
		w.step(0, from, string(header)+payload)
	}
}

func TestAnEarlierSessionStaysShutOutOnceTheLaterHasEnded(t *testing.T) {
	for name, earlier := range map[string]struct {
		from   transport.Addr
		origin uint64
	}{"an earlier process": {"y", 1}, "an earlier port": {"x", 2}} {
		w := connect(t, rmp.Config{ReceiveMemoryBytes: 1})
		straggler, later, other := w.offer(earlier.from, 1, earlier.origin), w.offer("y", 2, 2), w.offer("z", 3, 3)
		later("\x06second")
		got := w.received(0)
		later("\x7fand then silence")
		w.run(3 * time.Second)
		other("\x05other") // takes the memory of the silent one
		got = append(got, w.received(0)...)
		straggler("\x05first")
		if got = append(got, w.received(0)...); !slices.Equal(got, []string{"second", "other"}) {
			t.Errorf("%s: received %q", name, got)
		}
	}
}

func TestASackFitsDatagramBytes(t *testing.T) {
	cfg := rmp.Config{DatagramBytes: 100}
	w, longest, segments := connect(t, cfg, cfg), 0, 0
	w.tap = func(d []byte) {
		if longest = max(longest, len(d)); len(d) == cfg.DatagramBytes && d[0] >= 0x20 {
			if segments++; segments%3000 == 0 {
				d[0] = 0xff // lost
			}
		}
	}
	w.send(t, 0, 1, make([]byte, 1<<20))
	// Each direction gets a whole window out before the other answers.
	for ; w.nodes[0].Unconfirmed("b") > 0; w.now.Mono = w.now.Mono.Add(time.Millisecond) {
		for i, n := range w.nodes {
			for n.Deadline() <= w.now.Mono {
				w.carry(i, n.Tick(w.now))
			}
		}
	}
	if got := len(w.received(1)); got != 1 || longest > cfg.DatagramBytes {
		t.Errorf("%d messages arrived, in datagrams of up to %d bytes", got, longest)
	}
}
