package netns

import (
	"bytes"
	"math/rand/v2"
	"os"
	"time"
)

// relayPackets is how many packets a relay can hold: over a second's worth at 100 Mbit/s.
const relayPackets = 10_000

// Tunnel adds an interface whose IP packets are read from and written to the file.
func (ns Namespace) Tunnel(name string) (tunnel *os.File, err error) {
	err = ns.Enter(func() error {
		tunnel, err = openTunnel(name)
		return err
	})
	if err != nil {
		return nil, err
	}
	// The queue is long so that a late read loses nothing.
	if err := ns.IP("link set dev " + name + " txqueuelen 10000"); err != nil {
		_ = tunnel.Close()
		return nil, err
	}
	return tunnel, nil
}

// Relay carries packets from one tunnel to another after a delay, until from is closed. It loses
// each with a chance from 0 to 1. It stands in for netem, which not every kernel has.
func Relay(from, to *os.File, delay time.Duration, loss float64) {
	type packet struct {
		due  time.Time
		data []byte
	}
	inFlight := make(chan packet, relayPackets)
	go func() {
		defer close(inFlight)
		buf := make([]byte, 1<<16)
		for {
			n, err := from.Read(buf)
			if err != nil {
				return
			}
			if rand.Float64() >= loss {
				inFlight <- packet{time.Now().Add(delay), bytes.Clone(buf[:n])}
			}
		}
	}()
	for p := range inFlight {
		time.Sleep(time.Until(p.due))
		_, _ = to.Write(p.data) // an interface that is down loses it
	}
}
