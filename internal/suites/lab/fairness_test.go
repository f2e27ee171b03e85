package lab

import (
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stepnet/stepnet/internal/testkit/lab"
	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/internal/testkit/proctest"
	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport/udp"
)

// These tests measure rates in real time, which a busy machine spoils. So they also need STEPNET_LONG.

const (
	shallowQueueBytes = 5 * lab.FrameBytes
	deepQueueBytes    = 500_000
	longRoundTrip     = 30 * time.Millisecond
	sharedWarmUp      = 3 * time.Second
)

// bottleneck is a link with either a queue or a policer.
type bottleneck struct {
	megabits       int
	roundTrip      time.Duration
	queue, policer int // in bytes
}

func (b bottleneck) String() string {
	if b.policer > 0 {
		return fmt.Sprintf("%dM %v policer %dB", b.megabits, b.roundTrip, b.policer)
	}
	return fmt.Sprintf("%dM %v queue %dB", b.megabits, b.roundTrip, b.queue)
}

// sharedLink is a bottleneck with senders before it, and their receivers behind it.
type sharedLink struct {
	t        *testing.T
	from, to *lab.Network
	workers  sync.WaitGroup
}

// flow starts a sender that never runs out of data, and counts the bytes that its receiver reads.
type flow func(l *sharedLink, from, to *lab.Host, read *atomic.Int64)

func rmpFlow(l *sharedLink, from, to *lab.Host, read *atomic.Int64) {
	var stack rmpStack
	sender, receiver := stack.open(l.t, from, rmp.Config{}, udp.Config{}), stack.open(l.t, to, rmp.Config{}, udp.Config{})
	ctx := l.t.Context()
	l.workers.Go(func() {
		msg := make([]byte, 10_000)
		for err := error(nil); err == nil; {
			_, err = sender.Enqueue(ctx, stack.addr(to), msg)
		}
	})
	l.workers.Go(func() {
		for msg, _, err := receiver.Receive(ctx, nil); err == nil; msg, _, err = receiver.Receive(ctx, msg) {
			read.Add(int64(len(msg)))
		}
	})
}

func tcpFlow(l *sharedLink, from, to *lab.Host, read *atomic.Int64) {
	listener := to.ListenTCP(7001)
	sender := must.Get(from.DialTCP(to.Addr(7001)))
	receiver := must.Get(listener.Accept())
	l.t.Cleanup(func() { _ = receiver.Close() })
	l.workers.Go(func() {
		buf := make([]byte, 1<<16)
		for err := error(nil); err == nil; {
			_, err = sender.Write(buf)
		}
	})
	l.workers.Go(func() {
		buf := make([]byte, 1<<14)
		for n, err := io.ReadFull(receiver, buf); err == nil; n, err = io.ReadFull(receiver, buf) {
			read.Add(int64(n))
		}
	})
}

// linkUsage is in shares of the link's rate. Those of the flows count only what their receivers read.
type linkUsage struct {
	shares  []float64
	used    float64
	dropped float64       // of the packets that came to the bottleneck
	queue   time.Duration // the median
}

// share starts the first flow, and the others a second later. It watches the link after a warm-up,
// and checks that it is in use.
func share(t *testing.T, link bottleneck, duration time.Duration, flows ...flow) linkUsage {
	proctest.Long(t)
	t.Parallel()
	l := &sharedLink{t: t}
	t.Cleanup(l.workers.Wait)
	l.to = lab.New(t)
	l.from = l.to.Subnet()
	if link.roundTrip > 0 {
		l.to = l.to.DistantSubnet(link.roundTrip)
	}
	if link.policer > 0 {
		l.from.Uplink.Police(link.megabits*1e6, link.policer)
	} else {
		l.from.Uplink.Shape(link.megabits*1e6, link.queue)
	}
	read := make([]atomic.Int64, len(flows))
	for i, start := range flows {
		if i == 1 {
			time.Sleep(time.Second)
		}
		start(l, l.from.Host(), l.to.Host(), &read[i])
	}
	time.Sleep(sharedWarmUp)
	u := measure(l.from.Uplink, float64(link.megabits)*125_000, duration, read)
	t.Logf("shares %.2f, used %.3f, dropped %.3f, queue %v", u.shares, u.used, u.dropped, u.queue.Round(time.Millisecond/10))
	if u.used < 0.85 {
		t.Error("want at least 85% of the link used")
	}
	return u
}

func measure(link *lab.Link, bytesPerSecond float64, duration time.Duration, read []atomic.Int64) linkUsage {
	before, began := link.Outbound(), time.Now()
	for i := range read {
		read[i].Store(0)
	}
	var after lab.Queue
	var waiting []int
	for time.Since(began) < duration {
		time.Sleep(duration / 30)
		after = link.Outbound()
		waiting = append(waiting, after.WaitingBytes)
	}
	capacity := time.Since(began).Seconds() * bytesPerSecond
	slices.Sort(waiting)
	drops := after.Drops - before.Drops
	u := linkUsage{
		used:    float64(after.Bytes-before.Bytes) / capacity,
		dropped: float64(drops) / float64(drops+after.Packets-before.Packets),
		queue:   time.Duration(float64(waiting[len(waiting)/2]) / bytesPerSecond * float64(time.Second)),
	}
	for i := range read {
		u.shares = append(u.shares, float64(read[i].Load())/capacity)
	}
	return u
}

func wantLittleWaste(t *testing.T, u linkUsage) {
	t.Helper()
	if u.dropped > 0.1 || u.queue >= 30*time.Millisecond {
		t.Error("want at most 10% dropped, and under 30 ms of queue")
	}
}

func TestFairnessAlone(t *testing.T) {
	for _, link := range []bottleneck{{queue: shallowQueueBytes}, {queue: deepQueueBytes}, {policer: 64_000}} {
		for _, roundTrip := range []time.Duration{0, longRoundTrip} {
			link := link
			link.megabits, link.roundTrip = 20, roundTrip
			t.Run(link.String(), func(t *testing.T) { wantLittleWaste(t, share(t, link, 8*time.Second, rmpFlow)) })
		}
	}
}

// Each of several flows could take the others' queue for that of TCP, and their loss for that of the path.
func TestFairnessAmongFourFlows(t *testing.T) {
	for _, link := range []bottleneck{{queue: deepQueueBytes}, {policer: 64_000}} {
		link.megabits, link.roundTrip = 20, longRoundTrip
		t.Run(link.String(), func(t *testing.T) {
			wantLittleWaste(t, share(t, link, 15*time.Second, rmpFlow, rmpFlow, rmpFlow, rmpFlow))
		})
	}
}

func TestFairnessBesideTCP(t *testing.T) {
	for _, link := range []bottleneck{
		{megabits: 20, queue: shallowQueueBytes},
		{megabits: 20, queue: deepQueueBytes, roundTrip: longRoundTrip},
	} {
		for order, flows := range map[string][]flow{"rmp first": {rmpFlow, tcpFlow}, "TCP first": {tcpFlow, rmpFlow}} {
			t.Run(fmt.Sprint(link, " ", order), func(t *testing.T) {
				if u := share(t, link, 15*time.Second, flows...); slices.Min(u.shares) < 0.35 {
					t.Error("want at least 35% for each")
				}
			})
		}
	}
}
