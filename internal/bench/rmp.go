package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/stepnet/stepnet/transport/secure/securenet"
	"github.com/stepnet/stepnet/transport/udp"
)

const (
	perSecond = "messages/s"
	megabytes = "MB/s"
	roundTrip = "µs a round trip"
	p99       = "ms at p99"

	ours      = "stepnet"
	noOffload = "stepnet, no offload"
	withKey   = "stepnet, with a key"
	quicGo    = "quic-go"
	kcpGo     = "kcp-go"
	withTLS   = "TCP with TLS"

	// cleanRound is how long a contender works on a link that loses nothing.
	cleanRound = 500 * time.Millisecond
)

var quicStreams streams = quicWindow(2 << 20).streams

// work is something to do with a pipe whose ends have met.
type work func(client, server end) (figures, error)

func rmpRows() []row {
	var (
		rmp       = rmpPipe(udp.Config{}, nil)
		unbatched = rmpPipe(udp.Config{NoOffload: true}, nil)
		encrypted = rmpPipe(udp.Config{}, securenet.NewKey())
		kcp       = kcpTuning{window: 1024, resend: 2}.pipe
		quic      = quicStreams.pipe
		tcp       = streams(tcpTLS("").streams).pipe
		peers     = []string{kcpGo, quicGo}
	)
	var onLoopbackRows, onVethRows []row
	for _, c := range []struct {
		size                  int
		title, unit           string
		ratio, noOffloadRatio float64
	}{
		{64, "rmp, 64 B", perSecond, 1.5, 1.1},
		{1024, "rmp, 1 KiB", perSecond, 3, 0},
		{60_000, "rmp, 60,000 B", megabytes, 3, 0},
	} {
		do := work(flood{size: c.size, lasts: cleanRound}.run)
		onLoopbackRows = append(onLoopbackRows, row{
			name: fmt.Sprint("rmp-", c.size),
			contenders: []contender{
				direct(ours, rmp, do), direct(withKey, encrypted, do), direct(noOffload, unbatched, do),
				direct(kcpGo, kcp, do), direct(quicGo, quic, do), direct(withTLS, tcp, do),
			},
			goals: []goal{
				{work: c.title, unit: c.unit, ours: ours, peers: peers, ratio: c.ratio},
				{work: c.title + ", with a key", unit: c.unit, ours: withKey, peers: []string{quicGo}, ratio: c.ratio},
				{work: c.title + ", with a key", unit: c.unit, ours: withKey, peers: []string{withTLS}},
				{work: c.title + ", no offload", unit: c.unit, ours: noOffload, peers: []string{quicGo}, ratio: c.noOffloadRatio},
			},
		})
		onVethRows = append(onVethRows, row{
			name:       fmt.Sprint("rmp-veth-", c.size),
			contenders: []contender{do.by(withKey, onVeth, encrypted), do.by(quicGo, onVeth, quic), do.by(withTLS, onVeth, tcp)},
			goals: []goal{
				{work: c.title + ", with a key, on a veth", unit: c.unit, ours: withKey, peers: []string{quicGo}, ratio: 1.5},
				{work: c.title + ", with a key, on a veth", unit: c.unit, ours: withKey, peers: []string{withTLS}},
			},
		})
	}

	// These senders queue so much that a limit on their time would not end a slow one's round.
	messages := func(count int) work { return flood{size: 60_000, lasts: runLimit, most: count}.run }
	return slices.Concat(onLoopbackRows, onVethRows, []row{
		{
			name: "rmp-round-trip",
			contenders: []contender{
				direct(ours, rmp, pingPong), direct(withKey, encrypted, pingPong), direct(kcpGo, kcp, pingPong),
				direct(quicGo, quic, pingPong), direct(withTLS, tcp, pingPong), direct("bare UDP", barePipe, pingPong),
			},
			goals: []goal{
				{work: "rmp, 64 B round trip", unit: roundTrip, ours: ours, peers: peers, ratio: 0.65, lower: true},
				{work: "rmp, 64 B round trip, with a key", unit: roundTrip, ours: withKey, peers: []string{quicGo}, lower: true},
				{work: "rmp, 64 B round trip, with a key", unit: roundTrip, ours: withKey, peers: []string{withTLS}, lower: true},
			},
		},
		{
			name: "rmp-loss",
			contenders: []contender{
				lossy(ours, rmp, messages(2000)),
				lossy(kcpGo, kcpTuning{window: 4096, resend: 2, writeDelay: true}.pipe, messages(2000)),
				lossy("kcp-go, congestion control", kcpTuning{window: 4096, resend: 2, congestion: true}.pipe, messages(8)),
				lossy(quicGo, quic, messages(10)),
			},
			goals: []goal{{work: "rmp, 5% loss, goodput", unit: megabytes, ours: ours, peers: peers, ratio: 1}},
		},
		{
			name: "rmp-loss-latency",
			contenders: []contender{
				lossy(ours, rmp, trickle),
				lossy(kcpGo, kcpTuning{window: 1024, resend: 1, ackAtOnce: true}.pipe, trickle),
				lossy(quicGo, quic, trickle),
			},
			goals: []goal{{work: "rmp, 5% loss, p99", unit: p99, ours: ours, peers: peers, ratio: 0.8, lower: true}},
		},
	})
}

func direct(name string, open pipe, do work) contender { return do.by(name, onLoopback, open) }

func lossy(name string, open pipe, do work) contender { return do.by(name, onLossyRelay, open) }

func (do work) by(name string, on network, open pipe) contender {
	return contender{name, func(s *session) (figures, error) {
		p, err := on(s)
		if err != nil {
			return nil, err
		}
		return meet(s, p, open, do)
	}}
}

// meet keeps the handshakes out of the measurement.
func meet(s *session, p path, open pipe, do work) (figures, error) {
	client, accept, err := open(s, p)
	if err != nil {
		return nil, err
	}
	msg := numbered(64)
	if err := msg.push(client, 0); err != nil {
		return nil, err
	}
	server, err := accept()
	if err != nil {
		return nil, err
	}
	if err := errors.Join(msg.expect(server, 0), msg.push(server, 0), msg.expect(client, 0)); err != nil {
		return nil, err
	}
	return do(client, server)
}

// message carries its number at both ends.
type message []byte

func numbered(size int) message { return make(message, size) }

func (m message) send(to end, i int) error {
	binary.LittleEndian.PutUint64(m[len(m)-8:], uint64(i))
	return to.send(m.number(i))
}

func (m message) push(to end, i int) error {
	if err := m.send(to, i); err != nil {
		return err
	}
	return to.push()
}

func (m message) expect(from end, i int) error {
	got, err := from.receive(m)
	if err == nil && (len(got) != len(m) ||
		binary.LittleEndian.Uint64(got) != uint64(i) || binary.LittleEndian.Uint64(got[len(got)-8:]) != uint64(i)) {
		return fmt.Errorf("message %d is missing or damaged", i)
	}
	return err
}

// both runs two loops at once, and returns how long they took.
func both(count int, a, b func(i int) error) (time.Duration, error) {
	began, steps := time.Now(), [...]func(int) error{a, b}
	err := together(len(steps), func(side int) (err error) {
		for i := 0; i < count && err == nil; i++ {
			err = steps[side](i)
		}
		return err
	})
	return time.Since(began), err
}

// flood sends messages as fast as the pipe takes them. Its time ends when the last has arrived.
type flood struct {
	size  int
	lasts time.Duration // how long the sender goes on
	most  int           // how many it sends, if that is not zero
}

func (f flood) run(client, server end) (figures, error) {
	var (
		out, in = message(unshared(f.size)), message(unshared(f.size))
		timeUp  atomic.Bool
		count   atomic.Int64 // zero until the sender has come to its last message
	)
	defer time.AfterFunc(f.lasts, func() { timeUp.Store(true) }).Stop()
	send := func() error {
		for i := 0; ; i++ {
			if i+1 == f.most || timeUp.Load() {
				count.Store(int64(i + 1))
				return out.push(client, i)
			}
			if err := out.send(client, i); err != nil {
				return err
			}
		}
	}
	receive := func() error {
		for i := 0; ; i++ {
			if err := in.expect(server, i); err != nil || count.Load() == int64(i+1) {
				return err
			}
		}
	}
	began, sides := time.Now(), [...]func() error{send, receive}
	err := together(len(sides), func(i int) error { return sides[i]() })
	if f.size > datagramBytes {
		return throughput(f.size*int(count.Load()), began), err
	}
	return rate(perSecond, int(count.Load()), began), err
}

func pingPong(client, server end) (figures, error) {
	const count = 10_000
	ping, pong := numbered(64), numbered(64)
	took, err := both(count, func(i int) error {
		if err := ping.push(client, i); err != nil {
			return err
		}
		return ping.expect(client, i)
	}, func(i int) error {
		if err := pong.expect(server, i); err != nil {
			return err
		}
		return pong.push(server, i)
	})
	return figures{roundTrip: took.Seconds() * 1e6 / count}, err
}

// trickle sends 500 messages a second, and times each from when it was due, so
// that a sender which blocks is not excused.
func trickle(client, server end) (figures, error) {
	const count, gap = 2500, 2 * time.Millisecond
	out, in := numbered(64), numbered(64)
	began, delays := time.Now(), make([]time.Duration, count)
	due := func(i int) time.Time { return began.Add(time.Duration(i) * gap) }
	_, err := both(count, func(i int) error {
		time.Sleep(time.Until(due(i)))
		return out.push(client, i)
	}, func(i int) error {
		err := in.expect(server, i)
		delays[i] = time.Since(due(i))
		return err
	})
	if err != nil {
		return nil, err
	}
	slices.Sort(delays)
	return figures{p99: delays[count*99/100].Seconds() * 1e3}, nil
}
