package transport_test

import (
	"fmt"
	"strconv"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// countdown answers a number with the next lower one, a second later.
type countdown struct {
	reply transport.Outbound[int]
	at    transport.Time
}

func (c *countdown) Step(in transport.Inbound[int]) []transport.Outbound[int] {
	if in.Msg > 0 {
		c.reply, c.at = transport.Outbound[int]{To: in.From, Msg: in.Msg - 1}, in.Now.Mono.Add(time.Second)
	}
	return nil
}

func (c *countdown) Tick(now transport.Now) []transport.Outbound[int] {
	if now.Mono < c.at {
		return nil
	}
	c.at = transport.Never
	return []transport.Outbound[int]{c.reply}
}

func (c *countdown) Deadline() transport.Time { return c.at }

type decimal struct{}

func (decimal) Append(dst []byte, n int) []byte { return strconv.AppendInt(dst, int64(n), 10) }
func (decimal) Decode(data []byte) (int, error) { return strconv.Atoi(string(data)) }

// A loop of your own can drive machines, with no host.
func Example() {
	addrs := []transport.Addr{"ada", "bob"}
	machines := map[transport.Addr]transport.Machine[[]byte]{
		"ada": transport.Encode(&countdown{reply: transport.Outbound[int]{To: "bob", Msg: 3}, at: transport.Due}, decimal{}),
		"bob": transport.Encode(&countdown{at: transport.Never}, decimal{}),
	}
	type letter struct {
		from, to transport.Addr
		data     string // a copy: a machine's output is only lent
	}
	var inFlight []letter
	post := func(from transport.Addr, out []transport.Outbound[[]byte]) {
		for _, o := range out {
			inFlight = append(inFlight, letter{from, o.To, string(o.Msg)})
		}
	}

	for now := (transport.Now{Mono: 1}); now.Mono != transport.Never; {
		for ; len(inFlight) > 0; inFlight = inFlight[1:] {
			l := inFlight[0]
			fmt.Printf("%v %s to %s: %s\n", now.Mono.Sub(1), l.from, l.to, l.data)
			post(l.to, machines[l.to].Step(transport.Inbound[[]byte]{Now: now, From: l.from, Msg: []byte(l.data)}))
		}
		next := transport.Never
		for _, addr := range addrs {
			if machines[addr].Deadline() <= now.Mono {
				post(addr, machines[addr].Tick(now))
			}
			next = min(next, machines[addr].Deadline())
		}
		if len(inFlight) == 0 {
			now.Mono = next // a real loop would wait until then, or for a packet
		}
	}
	// Output:
	// 0s ada to bob: 3
	// 1s bob to ada: 2
	// 2s ada to bob: 1
	// 3s bob to ada: 0
}
