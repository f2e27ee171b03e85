package rmp_test

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// This file models a bulk TCP flow as Linux runs it: CUBIC with HyStart and whole packets, proportional
// rate reduction, delayed acknowledgements, a tail loss probe and timeouts that back off. It is not paced.
// It carries no data, so a new packet stands for a repeated one, and its path must not reorder.

const (
	// tcpKind begins the model's packets, and no packet of RMP. A flag and a number follow it.
	tcpKind        = 0xff
	tcpPacketBytes = 1400
	// tcpSmallWindow is one whose packets are all acknowledged. That stands for the quick acknowledgements of
	// Linux, without which the model gets much less of a short queue than the kernel does in the lab.
	tcpSmallWindow = 8
	tcpMinTimeout  = 200 * ms
)

// tcpReceiver acknowledges every second packet, and one that follows a gap or asks for it at once.
type tcpReceiver struct {
	next, arrived uint32
	owed          bool
}

// answer returns an acknowledgement or nil. It holds the packet's number, and how many have arrived in all.
func (r *tcpReceiver) answer(packet []byte) []byte {
	number := binary.BigEndian.Uint32(packet[2:])
	r.owed = !r.owed && number == r.next && packet[1] == 0
	r.next = number + 1
	r.arrived++
	if r.owed {
		return nil
	}
	return binary.BigEndian.AppendUint32(packet[:6:6], r.arrived)
}

// tcpFlow is the sender. Its windows are in packets.
type tcpFlow struct {
	to  transport.Addr
	out []transport.Outbound[[]byte]

	sentAt        []transport.Time // by number
	unanswered    int              // the first packet that is neither acknowledged nor lost
	arrived       int
	base, rtt     time.Duration
	timeoutAt     transport.Time
	timeouts      int // in a row, of which the first is the tail loss probe
	window        int
	threshold     int
	recoveryEnd   int // the first packet since the last decrease
	recovering    bool
	prior, repaid int // the window before this recovery, and the arrivals during it

	// These are CUBIC's. An epochAt of zero means that the curve has yet to begin.
	epochAt               transport.Time
	plateau, origin, reno float64
	growth                float64

	// These are HyStart's, for one round.
	roundEnd, delayed int
	roundAt, trainAt  transport.Time
}

func newTCPFlow(to transport.Addr, startAt transport.Time) *tcpFlow {
	return &tcpFlow{to: to, timeoutAt: startAt, window: 10, threshold: math.MaxInt32, base: time.Hour}
}

func (f *tcpFlow) Deadline() transport.Time { return f.timeoutAt }

func (f *tcpFlow) inFlight() int { return len(f.sentAt) - f.unanswered }

func (f *tcpFlow) Tick(now transport.Now) []transport.Outbound[[]byte] {
	f.out = nil
	if now.Mono < f.timeoutAt {
		return nil
	}
	if f.timeouts == 0 && len(f.sentAt) > 0 {
		f.send(now.Mono, true)
	}
	if f.timeouts == 1 && !f.recovering {
		f.decrease()
	}
	if f.timeouts > 0 {
		f.window, f.plateau, f.epochAt = 1, 0, 0
		f.recovering = false
		f.unanswered, f.recoveryEnd = len(f.sentAt), len(f.sentAt)
	}
	f.fillWindow(now.Mono)
	f.timeoutAt = now.Mono.Add((f.rtt + tcpMinTimeout) << max(f.timeouts-1, 0))
	if f.rtt == 0 {
		f.timeoutAt = now.Mono.Add(time.Second)
	}
	f.timeouts++
	return f.out
}

func (f *tcpFlow) Step(in transport.Inbound[[]byte]) []transport.Outbound[[]byte] {
	f.out = nil
	now, number := in.Now.Mono, int(binary.BigEndian.Uint32(in.Msg[2:]))
	arrived := int(binary.BigEndian.Uint32(in.Msg[6:])) - f.arrived
	if arrived <= 0 {
		return nil
	}
	f.arrived += arrived
	if number < f.unanswered {
		return nil
	}
	// A gap is acknowledged at once, so it lies just before this packet.
	newLoss := number+1-f.unanswered > arrived && number > f.recoveryEnd
	f.unanswered = number + 1
	rtt := now.Sub(f.sentAt[number])
	f.base = min(f.base, rtt)
	f.rtt = max(f.rtt+(rtt-f.rtt)/8, f.base)

	if f.recovering && number >= f.recoveryEnd {
		f.recovering = false
		f.window = f.threshold
	}
	if newLoss {
		f.decrease()
		f.recovering = true
	}
	f.timeouts = 0
	f.timeoutAt = now.Add(2*f.rtt + 4*ms)
	switch {
	case f.recovering:
		f.reduceRate(arrived)
		f.timeouts = 1 // there is no tail loss probe in a recovery
		f.timeoutAt = now.Add(f.rtt + tcpMinTimeout)
	case f.window < f.threshold:
		f.slowStart(now, arrived, rtt)
	default:
		f.followCurve(now, float64(arrived))
	}
	f.fillWindow(now)
	return f.out
}

func (f *tcpFlow) fillWindow(now transport.Time) {
	for f.inFlight() < f.window {
		f.send(now, f.recovering || f.window < tcpSmallWindow || len(f.sentAt) < 16)
	}
}

func (f *tcpFlow) send(now transport.Time, prompt bool) {
	packet := make([]byte, tcpPacketBytes)
	packet[0] = tcpKind
	if prompt {
		packet[1] = 1
	}
	binary.BigEndian.PutUint32(packet[2:], uint32(len(f.sentAt)))
	f.out = append(f.out, transport.Outbound[[]byte]{To: f.to, Msg: packet})
	f.sentAt = append(f.sentAt, now)
}

func (f *tcpFlow) decrease() {
	if window := float64(f.window); window < f.plateau {
		f.plateau = 0.85 * window // fast convergence
	} else {
		f.plateau = window
	}
	f.threshold = max(f.window*7/10, 2)
	f.prior, f.repaid = f.window, 0
	f.recoveryEnd = len(f.sentAt)
	f.epochAt, f.growth = 0, 0
}

// reduceRate spreads a decrease over the round trip of its recovery (RFC 6937).
func (f *tcpFlow) reduceRate(arrived int) {
	f.repaid += arrived
	sent := len(f.sentAt) - f.recoveryEnd
	allowed := min(f.threshold-f.inFlight(), max(f.repaid-sent, arrived))
	if f.inFlight() > f.threshold {
		allowed = (f.threshold*f.repaid+f.prior-1)/f.prior - sent
	}
	// The first repair always leaves.
	f.window = f.inFlight() + max(allowed, 1-sent, 0)
}

// slowStart ends when a round's acknowledgements come in a long train, or its first eight meet a queue.
func (f *tcpFlow) slowStart(now transport.Time, arrived int, rtt time.Duration) {
	f.window = min(f.window+arrived, f.threshold)
	if f.unanswered > f.roundEnd {
		f.roundEnd, f.delayed = len(f.sentAt), 0
		f.roundAt, f.trainAt = now, now
	}
	if now.Sub(f.trainAt) <= 2*ms {
		f.trainAt = now
	}
	f.delayed++
	if rtt-f.base < min(max(f.base/8, 4*ms), 16*ms) {
		f.delayed = math.MinInt32
	}
	if f.window >= 16 && (f.delayed > 8 || f.trainAt.Sub(f.roundAt) > (f.base+ms)/2) {
		f.threshold = f.window
	}
}

func (f *tcpFlow) followCurve(now transport.Time, arrived float64) {
	window := float64(f.window)
	if f.epochAt == 0 {
		f.epochAt = now
		f.reno, f.origin = window, window
	}
	f.reno += 0.53 * arrived / window
	top := max(f.plateau, f.origin)
	target := top + 0.4*math.Pow((now.Sub(f.epochAt)+f.base).Seconds()-math.Cbrt((top-f.origin)/0.4), 3)
	perPacket := max(math.Floor(max(target, f.reno))-window, 0.01) / window
	if f.plateau == 0 {
		perPacket = max(perPacket, 0.05)
	}
	whole, rest := math.Modf(f.growth + min(perPacket, 0.5)*arrived)
	f.window += int(whole)
	f.growth = rest
}
