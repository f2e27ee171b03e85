package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport/secure/securenet"
	"github.com/stepnet/stepnet/transport/udp"
)

const (
	perSecond = "messages/s"
	megabytes = "MB/s"
	roundTrip = "µs a round trip"
	p99       = "ms at p99"

	ours       = "stepnet"
	noOffload  = "stepnet, no offload"
	withSecure = "stepnet, secure"
)

// work is something to do with a pipe whose ends have met.
type work func(client, server end) (figures, error)

func rmpRows() []row {
	var (
		rmp       = rmpPipe(udp.Config{}, nil)
		plain     = rmpPipe(udp.Config{NoOffload: true}, nil)
		encrypted = rmpPipe(udp.Config{}, securenet.NewKey())
		kcp       = kcpTuning{window: 1024, resend: 2}.pipe
		quicPipe  = quicWindow(2 << 20).pipe
		peers     = []string{"kcp-go", "quic-go"}
	)
	stream := func(name, title, unit string, size, count int, ratio float64) row {
		return row{
			name: name,
			contenders: []contender{
				direct(ours, rmp, flood(size, 3*count)), direct(noOffload, plain, flood(size, count)),
				direct("kcp-go", kcp, flood(size, count)), direct("quic-go", quicPipe, flood(size, count)),
			},
			goals: []goal{
				{work: title, unit: unit, ours: ours, peers: peers, ratio: ratio},
				{work: title + ", no offload", unit: unit, ours: noOffload, peers: peers},
			},
		}
	}
	large := stream("rmp-60000", "rmp, 60,000 B", megabytes, 60_000, 5000, 3)
	large.contenders = append(large.contenders, direct(withSecure, encrypted, flood(60_000, 10_000)))
	large.goals = append(large.goals,
		goal{work: "rmp, 60,000 B, secure", unit: megabytes, ours: withSecure, peers: []string{"quic-go"}, ratio: 1.5})

	return []row{
		stream("rmp-64", "rmp, 64 B", perSecond, 64, 4_000_000, 1.5),
		stream("rmp-1024", "rmp, 1 KiB", perSecond, 1024, 300_000, 3),
		large,
		{
			name: "rmp-round-trip",
			contenders: []contender{
				direct(ours, rmp, pingPong), direct("kcp-go", kcp, pingPong), direct("quic-go", quicPipe, pingPong),
				direct("bare UDP", barePipe, pingPong),
			},
			goals: []goal{{work: "rmp, 64 B round trip", unit: roundTrip, ours: ours, peers: peers, ratio: 0.8, lower: true}},
		},
		{
			name: "rmp-loss",
			contenders: []contender{
				lossy(ours, rmp, flood(60_000, 2000)),
				lossy("kcp-go", kcpTuning{window: 4096, resend: 2, writeDelay: true}.pipe, flood(60_000, 2000)),
				lossy("kcp-go, congestion control", kcpTuning{window: 4096, resend: 2, congestion: true}.pipe, flood(60_000, 8)),
				lossy("quic-go", quicPipe, flood(60_000, 10)),
			},
			goals: []goal{{work: "rmp, 5% loss, goodput", unit: megabytes, ours: ours, peers: peers, ratio: 1}},
		},
		{
			name: "rmp-loss-latency",
			contenders: []contender{
				lossy(ours, rmp, trickle),
				lossy("kcp-go", kcpTuning{window: 1024, resend: 1, ackAtOnce: true}.pipe, trickle),
				lossy("quic-go", quicPipe, trickle),
			},
			goals: []goal{{work: "rmp, 5% loss, p99", unit: p99, ours: ours, peers: peers, ratio: 0.8, lower: true}},
		},
	}
}

func direct(name string, open pipe, do work) contender {
	return contender{name, func(s *session) (figures, error) {
		return meet(s, open, func(addr string) string { return addr }, do)
	}}
}

func lossy(name string, open pipe, do work) contender {
	return contender{name, func(s *session) (figures, error) {
		route, err := lossyRoute(s)
		if err != nil {
			return nil, err
		}
		return meet(s, open, route, do)
	}}
}

// meet keeps the handshakes out of the measurement.
func meet(s *session, open pipe, route func(string) string, do work) (figures, error) {
	client, accept, err := open(s, route)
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

func flood(size, count int) work {
	return func(client, server end) (figures, error) {
		out, in := numbered(size), numbered(size)
		took, err := both(count, func(i int) error {
			if i == count-1 {
				return out.push(client, i)
			}
			return out.send(client, i)
		}, func(i int) error { return in.expect(server, i) })
		if size > datagramBytes {
			return figures{megabytes: float64(size*count) / 1e6 / took.Seconds()}, err
		}
		return figures{perSecond: float64(count) / took.Seconds()}, err
	}
}

func pingPong(client, server end) (figures, error) {
	const count = 20_000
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
