package rmp_test

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"
)

// These tests run in virtual time, so their figures are exact and repeatable. With STEPNET_LONG they
// cover a whole grid of links, and otherwise a part of it.

// forEachLink runs a test on every combination of the rates, round trips and sizes.
func forEachLink(t *testing.T, sizes []int, test func(t *testing.T, link bottleneck)) {
	rates, roundTrips := []int{20}, []time.Duration{ms / 5, 30 * ms}
	if os.Getenv("STEPNET_LONG") != "" {
		rates, roundTrips = []int{5, 20, 50}, []time.Duration{ms / 5, 5 * ms, 30 * ms, 100 * ms}
	}
	for _, megabits := range rates {
		for _, roundTrip := range roundTrips {
			for _, size := range sizes {
				link := bottleneck{megabits: megabits, roundTrip: roundTrip, queue: size}
				t.Run(fmt.Sprintf("%dM %v %dB", megabits, roundTrip, size), func(t *testing.T) { test(t, link) })
			}
		}
	}
}

// withTCP returns what happens when the model of TCP takes the place of each RMP flow.
func withTCP(t *testing.T, link bottleneck, from, to time.Duration, flows []flow) usage {
	t.Helper()
	flows = slices.Clone(flows)
	for i := range flows {
		flows[i].tcp = true
	}
	t.Log("with TCP in the place of RMP:")
	return share(t, link, from, to, flows...)
}

// favoursPacing reports whether the queue is so short that the bursts of TCP overflow it beside any
// paced flow that fills the link. TCP then misses its share, which is a limit that docs/rmp.md states.
func (b bottleneck) favoursPacing() bool {
	return b.queue <= queues[0] || b.queue*5 < int(b.roundTrip.Seconds()*float64(b.bytesPerSecond()))
}

// wantFair runs the flows. They must use 85% of the link, and each must have 70% of an equal share.
// CUBIC itself misses that on some links, so there RMP must do about as well as the model of TCP in its place.
func wantFair(t *testing.T, link bottleneck, from, to time.Duration, flows ...flow) usage {
	t.Helper()
	u := share(t, link, from, to, flows...)
	used, least := 0.85, 0.7/float64(len(flows))
	if link.favoursPacing() && slices.ContainsFunc(flows, func(f flow) bool { return f.tcp }) {
		least = 0.03
	}
	if u.used < used || slices.Min(u.shares) < least {
		tcp := withTCP(t, link, from, to, flows)
		used, least = min(used, tcp.used), min(least, 0.85*slices.Min(tcp.shares))
	}
	if u.used < used || slices.Min(u.shares) < least {
		t.Errorf("want %.0f%% of the link used, and %.0f%% for each flow", 100*used, 100*least)
	}
	return u
}

var queues = []int{7000, 30_000, 120_000, 500_000}

func TestAloneAFlowFillsTheLinkButNotItsQueue(t *testing.T) {
	forEachLink(t, queues, func(t *testing.T, link bottleneck) {
		u := wantFair(t, link, 3*time.Second, 15*time.Second, flow{})
		if u.dropped > 0.1 || u.queue > 30*ms {
			t.Error("want at most 10% dropped, and under 30 ms of queue")
		}
	})
}

// A drain there shows a round trip of almost nothing, which must not be taken for room to grow.
func TestAFlowOnALANNeverFillsADeepQueue(t *testing.T) {
	link := bottleneck{megabits: 100, roundTrip: ms / 50, queue: 500_000}
	if u := share(t, link, time.Second, 4*time.Second, flow{}); u.longest > 20*ms {
		t.Errorf("the queue reached %v, want at most 20 ms", u.longest)
	}
}

func TestAPolicerDropsLittle(t *testing.T) {
	forEachLink(t, []int{16_000, 64_000, 500_000}, func(t *testing.T, link bottleneck) {
		link.policer = link.queue
		u := wantFair(t, link, 2*time.Second, 10*time.Second, flow{})
		if u.dropped > 0.1 {
			t.Error("want at most 10% dropped")
		}
	})
}

func TestAFlowSharesWithTCP(t *testing.T) {
	for _, order := range []struct {
		name     string
		rmp, tcp time.Duration
	}{{"together", 0, 0}, {"TCP first", 3 * time.Second, 0}, {"TCP second", 0, 3 * time.Second}} {
		t.Run(order.name, func(t *testing.T) {
			forEachLink(t, queues, func(t *testing.T, link bottleneck) {
				wantFair(t, link, 6*time.Second, 26*time.Second, flow{start: order.rmp}, flow{tcp: true, start: order.tcp})
			})
		})
	}
}

func TestTwoFlowsShare(t *testing.T) {
	forEachLink(t, queues, func(t *testing.T, link bottleneck) {
		u := wantFair(t, link, 4*time.Second, 24*time.Second, flow{}, flow{start: time.Second})
		if u.dropped > 0.1 || u.queue > 30*ms {
			t.Error("want at most 10% dropped, and under 30 ms of queue")
		}
	})
}

// Each of several flows could take the others' queue for that of TCP, and their loss for that of the path.
func TestFourFlowsDoNotGoadEachOther(t *testing.T) {
	flows := []flow{{}, {start: time.Second}, {start: 2 * time.Second}, {start: 2 * time.Second}}
	for name, link := range map[string]bottleneck{
		"deep queue":    {megabits: 20, roundTrip: 30 * ms, queue: 500_000},
		"shallow queue": {megabits: 20, roundTrip: 30 * ms, queue: 7000},
		"near policer":  {megabits: 20, roundTrip: ms / 5, policer: 64_000},
		"far policer":   {megabits: 20, roundTrip: 30 * ms, policer: 64_000},
	} {
		t.Run(name, func(t *testing.T) {
			u := share(t, link, 6*time.Second, 16*time.Second, flows...)
			if u.dropped > 0.1 || u.queue > 30*ms || u.used < 0.85 {
				t.Error("want at most 10% dropped, under 30 ms of queue, and 85% of the link used")
			}
		})
	}
}

func TestRandomLossDoesNotCollapseTheWindow(t *testing.T) {
	for _, loss := range []float64{0.01, 0.05, 0.2} {
		t.Run(fmt.Sprint(loss), func(t *testing.T) {
			link := bottleneck{megabits: 100, roundTrip: 20 * ms, queue: 250_000, loss: loss}
			if u := share(t, link, 2*time.Second, 4*time.Second, flow{}); u.used < 0.75*(1-loss) {
				t.Error("want three quarters of what the loss leaves")
			}
		})
	}
}

func TestAFlowLeavesRoomForSeveralTCPFlows(t *testing.T) {
	forEachLink(t, queues, func(t *testing.T, link bottleneck) {
		tcp, most := flow{tcp: true}, 0.6
		if link.favoursPacing() {
			most = 0.8
		}
		if u := share(t, link, 6*time.Second, 26*time.Second, flow{}, tcp, tcp, tcp); u.shares[0] < 0.125 || u.shares[0] > most {
			t.Errorf("want between an eighth and %.0f%% of the link", 100*most)
		}
	})
}

// A transport hands what one Tick sends to the kernel as one offloaded burst.
func TestBurstsAreSizedToTheRate(t *testing.T) {
	for _, link := range []bottleneck{
		{megabits: 20, roundTrip: ms / 5, policer: 64_000}, {megabits: 20, roundTrip: 30 * ms, queue: 500_000},
		{megabits: 100, roundTrip: 30 * ms, queue: 500_000},
	} {
		limit := int(4 * ms.Seconds() * float64(link.bytesPerSecond()) / 1400)
		if u := share(t, link, time.Second, 3*time.Second, flow{}); u.burst > limit {
			t.Errorf("%+v: a burst of %d datagrams, want at most the %d of 4 ms", link, u.burst, limit)
		}
	}
}
