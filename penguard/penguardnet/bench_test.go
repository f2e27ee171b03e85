package penguardnet

import (
	"fmt"
	"testing"
	"time"

	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/udp"
)

type packet = transport.Outbound[[]byte]

func socket(b *testing.B) *udp.Transport {
	b.Helper()
	t := must(udp.Listen(b.Context(), "127.0.0.1:0", udp.Config{}))(b)
	guard := time.AfterFunc(5*time.Minute, func() { _ = t.Close() }) // in case a reply is lost
	b.Cleanup(func() { guard.Stop(); _ = t.Close() })
	return t
}

// exchange sends a window of packets and waits for as many replies.
func exchange(b *testing.B, client *udp.Transport, window []packet, each func(reply []byte)) {
	if err := client.Send(window); err != nil {
		b.Fatal(err)
	}
	for left := len(window); left > 0; {
		for _, p := range must(client.Receive())(b) {
			each(p.Data)
			left--
		}
	}
}

func echo(server *udp.Transport) {
	var out []packet
	for batch, err := server.Receive(); err == nil; batch, err = server.Receive() {
		out = out[:0]
		for _, p := range batch {
			out = append(out, packet{To: p.From, Msg: p.Data})
		}
		_ = server.Send(out) // the client then waits in vain, and fails
	}
}

// BenchmarkPings compares a liaison of 100,000 users with an echo on the same
// transport. An operation is a window of 50 pings. All come from one socket, so
// each also moves that address to another user.
func BenchmarkPings(b *testing.B) {
	const users, window = 100_000, 50
	client, server := socket(b), socket(b)
	l := openLiaison(b, LiaisonConfig{Protocol: penguard.LiaisonConfig{StrangerRate: 1e9}})
	go echo(server)
	var pings [][]byte
	batch := make([]packet, window)
	for len(pings) < users {
		for i := range batch {
			register := penguard.Message{Type: penguard.GSRegister, Name: fmt.Sprintf("user%06d", len(pings)+i)}
			batch[i] = packet{To: l.Addr(), Msg: penguard.Codec{}.Append(nil, register)}
		}
		exchange(b, client, batch, func(reply []byte) {
			ack := must(penguard.Codec{}.Decode(reply))(b)
			pings = append(pings, penguard.Codec{}.Append(nil, penguard.Message{Type: penguard.GSPing, Name: ack.User, UUID: ack.UUID}))
		})
	}
	run := func(to transport.Addr) func(*testing.B) {
		return func(b *testing.B) {
			for n := 0; b.Loop(); {
				for i := range batch {
					n++
					batch[i] = packet{To: to, Msg: pings[n%users*7919%users]}
				}
				exchange(b, client, batch, func([]byte) {})
			}
			b.ReportMetric(float64(b.N*window)/b.Elapsed().Seconds(), "pings/s")
		}
	}
	b.Run("echo", run(server.Addr()))
	b.Run("liaison", run(l.Addr()))
}
