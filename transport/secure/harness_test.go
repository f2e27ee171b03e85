package secure

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/stepnet/stepnet/transport"
)

const testDigits = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f"

type batch = []transport.Outbound[[]byte]

// app is an inner machine that sends what it is given and keeps what it gets.
type app struct {
	outbox batch
	got    []string
	count  int
	mute   bool // count only
	paused bool
	info   transport.LinkInfo
}

func (a *app) Step(in transport.Inbound[[]byte]) batch {
	if a.count++; !a.mute {
		a.got = append(a.got, fmt.Sprintf("%s: %s", in.From, in.Msg))
	}
	return nil
}

func (a *app) Tick(transport.Now) batch {
	out := a.outbox
	a.outbox = a.outbox[:0]
	return out
}

func (a *app) Deadline() transport.Time {
	if len(a.outbox) > 0 {
		return transport.Due
	}
	return transport.Never
}

func (a *app) Paused() bool { return a.paused }

func (a *app) Attach(info transport.LinkInfo) error {
	a.info = info
	return nil
}

// network carries packets by hand, in no time.
type network struct {
	tb    testing.TB
	now   transport.Now
	boots byte
	ends  []*end
}

type end struct {
	*Layer
	net  *network
	addr transport.Addr
	app  app
}

type datagram struct {
	from, to transport.Addr
	data     []byte
}

func newNetwork(tb testing.TB) *network { return &network{tb: tb, now: transport.Now{Mono: 1}} }

func testKey(tb testing.TB) *Key {
	tb.Helper()
	key, err := ParseKey(testDigits)
	if err != nil {
		tb.Fatal(err)
	}
	return key
}

// boot starts a layer, in place of any other at addr.
func (n *network) boot(addr transport.Addr, cfg Config) *end {
	n.boots++
	e := &end{net: n, addr: addr}
	cfg.Key, cfg.Rand = testKey(n.tb), rand.NewChaCha8([32]byte{n.boots})
	var err error
	if e.Layer, err = NewLayer(&e.app, cfg); err != nil {
		n.tb.Fatal(err)
	}
	for i, old := range n.ends {
		if old.addr == addr {
			n.ends[i] = e
			return e
		}
	}
	n.ends = append(n.ends, e)
	return e
}

// pair returns a, which has begun a session with b, and b.
func pair(tb testing.TB, cfg Config) (n *network, a, b *end) {
	n = newNetwork(tb)
	a, b = n.boot("a", cfg), n.boot("b", cfg)
	n.carry(a.say("b", "first"))
	n.wait(ackDelay)
	b.expect("a: first")
	return n, a, b
}

func (e *end) keep(out batch) []datagram {
	var kept []datagram
	for _, o := range out {
		kept = append(kept, datagram{from: e.addr, to: o.To, data: bytes.Clone(o.Msg)})
	}
	return kept
}

func (e *end) tick() (out []datagram) {
	for e.Deadline() <= e.net.now.Mono {
		out = append(out, e.keep(e.Tick(e.net.now))...)
	}
	return out
}

func (e *end) say(to transport.Addr, texts ...string) []datagram {
	for _, text := range texts {
		e.app.outbox = append(e.app.outbox, transport.Outbound[[]byte]{To: to, Msg: []byte(text)})
	}
	return e.tick()
}

func (e *end) take(from transport.Addr, data []byte) []datagram {
	return e.keep(e.Step(transport.Inbound[[]byte]{Now: e.net.now, From: from, Msg: bytes.Clone(data)}))
}

// expect checks what has arrived since the last call.
func (e *end) expect(want ...string) {
	e.net.tb.Helper()
	if diff := cmp.Diff(want, e.app.got); diff != "" {
		e.net.tb.Fatalf("%s received (-want +got):\n%s", e.addr, diff)
	}
	e.app.got = nil
}

// carry delivers packets and all that follow from them, and returns them all.
func (n *network) carry(packets []datagram) []datagram {
	for i := 0; i < len(packets); i++ {
		for _, e := range n.ends {
			if p := packets[i]; e.addr == p.to {
				packets = append(append(packets, e.take(p.from, p.data)...), e.tick()...)
			}
		}
	}
	return packets
}

// wait runs the timers for d, and returns all that was sent.
func (n *network) wait(d time.Duration) (sent []datagram) {
	for until := n.now.Mono.Add(d); n.now.Mono < until; {
		next := until
		for _, e := range n.ends {
			next = min(next, e.Deadline())
		}
		n.now.Mono = max(n.now.Mono, next)
		for _, e := range n.ends {
			sent = append(sent, n.carry(e.tick())...)
		}
	}
	return sent
}

func kinds(packets []datagram) string {
	names := map[kind]string{kindHello: "HELLO", kindWelcome: "WELCOME", kindData: "DATA", kindAck: "ACK"}
	var list []string
	for _, p := range packets {
		list = append(list, names[kind(p.data[0])])
	}
	return strings.Join(list, " ")
}

func expectKinds(tb testing.TB, packets []datagram, want string) {
	tb.Helper()
	if got := kinds(packets); got != want {
		tb.Fatalf("sent %q, want %q", got, want)
	}
}
