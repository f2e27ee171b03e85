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
		hello := be.AppendUint16(be.AppendUint64(be.AppendUint64([]byte{0x10, 1}, i), i), 0)
		session := w.step(0, from, string(hello))[10:18]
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
