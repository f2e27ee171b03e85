package secure

import (
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"
	"unsafe"

	"github.com/stepnet/stepnet/transport"
)

const burst = 44 // datagrams of 1,400 bytes in one segmented send

// exchange returns a function that moves a burst from a to b and an answer back.
func exchange(n *network, a, b *end, size int) func() {
	a.app.mute, b.app.mute = true, true
	payload := make([]byte, size-overhead)
	move := func(from, to *end, count int) {
		for range count {
			from.app.outbox = append(from.app.outbox, transport.Outbound[[]byte]{To: to.addr, Msg: payload})
		}
		for _, p := range from.Tick(n.now) {
			for _, reply := range to.Step(transport.Inbound[[]byte]{Now: n.now, From: from.addr, Msg: p.Msg}) {
				n.carry(to.keep(batch{reply})) // the WELCOME of a rekey
			}
		}
	}
	return func() {
		n.now.Mono = n.now.Mono.Add(100 * time.Microsecond)
		move(a, b, burst-1)
		move(b, a, 1)
	}
}

func TestNoAllocationForEachPacket(t *testing.T) {
	n, a, b := pair(t, Config{})
	round := exchange(n, a, b, 1400)
	if allocs := testing.AllocsPerRun(200, round); allocs != 0 || a.app.count != 201 {
		t.Errorf("%v allocations in each of %d rounds", allocs, a.app.count)
	}
}

func TestNoAllocationForAForgery(t *testing.T) {
	n := newNetwork(t)
	hello := n.boot("a", Config{}).say("b", "text")[0].data
	hello[len(hello)-1]++
	b := n.boot("b", Config{})
	in := transport.Inbound[[]byte]{Now: n.now, From: "x", Msg: hello}
	if allocs := testing.AllocsPerRun(100, func() { b.Step(in) }); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestOutputLiesBackToBack(t *testing.T) {
	n, a, _ := pair(t, Config{})
	a.app.outbox = slices.Repeat(batch{{To: "b", Msg: make([]byte, 1375)}}, burst)
	out := a.Tick(n.now)
	for i := range burst {
		if offset := uintptr(unsafe.Pointer(&out[i].Msg[0])) - uintptr(unsafe.Pointer(&out[0].Msg[0])); offset != uintptr(1400*i) {
			t.Fatalf("packet %d is at offset %d", i, offset)
		}
	}
}

// BenchmarkSealAndOpen does the work of both ends on one core.
func BenchmarkSealAndOpen(b *testing.B) {
	for _, size := range []int{64 + overhead, 1400} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			n, sender, receiver := pair(b, Config{})
			round := exchange(n, sender, receiver, size)
			b.SetBytes(int64(burst * (size - overhead)))
			b.ReportAllocs()
			for b.Loop() {
				round()
			}
			if got := sender.app.count + receiver.app.count - 1; got != burst*b.N {
				b.Fatalf("%d of %d datagrams arrived", got, burst*b.N)
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(burst*b.N), "ns/packet")
		})
	}
}

// BenchmarkHandshake does the work of both ends, for 10,000 peers.
func BenchmarkHandshake(b *testing.B) {
	const peers = 10_000
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	before := heap()
	var hub *end
	for b.Loop() {
		_, hub = crowd(b, peers)
	}
	b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(peers*b.N), "µs/peer")
	clear(hub.net.ends[:2])
	b.ReportMetric((heap()-before)/peers, "B/peer")
	runtime.KeepAlive(hub)
}

func BenchmarkForgedHello(b *testing.B) {
	n := newNetwork(b)
	hello := n.boot("a", Config{}).say("b", "text")[0].data
	hello[len(hello)-1]++
	receiver := n.boot("b", Config{})
	for b.Loop() {
		receiver.Step(transport.Inbound[[]byte]{Now: n.now, From: "x", Msg: hello})
	}
}
