package sim_test

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"testing"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

// witness writes all that it can perceive to its store, and so into the digest:
// clocks, addresses, randomness, messages, notices and what a crash left on disk.
type witness struct {
	puppet
	node  *sim.Node
	beats int64
}

func (m *witness) note(what ...any) {
	m.writes = append(m.writes, transport.Write{Key: "seen", Value: fmt.Appendln(nil, m.node.Now(), what)})
}

func (m *witness) say(to transport.Addr, size int) {
	msg := make([]byte, size)
	_, _ = m.node.Rand().Read(msg) // never fails
	m.out = append(m.out, packet{To: to, Msg: msg})
}

func (m *witness) Step(in transport.Inbound[[]byte]) []packet {
	m.note(in.From, len(in.Msg), in.Msg[:8])
	if m.world.NodeAt(in.From) == nil && in.From != sim.Stranger {
		m.lastFrom = in.From // the way through a NAT
	}
	return nil
}

func (m *witness) Tick(now transport.Now) []packet {
	if now.Mono >= m.alarm {
		m.alarm = now.Mono.Add(250 * ms)
		m.beat()
	}
	return drain(&m.out)
}

func (m *witness) beat() {
	for _, peer := range m.world.Nodes() {
		if peer != m.node {
			m.say(peer.Addr(), 8+m.world.Random(100))
		}
	}
	if m.lastFrom != "" {
		m.say(m.lastFrom, 8)
	}
	m.requests = append(m.requests, writeAt(4*m.beats, fmt.Sprintf("%4d", m.beats)))
	if m.beats++; m.beats%8 == 0 {
		m.requests = append(m.requests, request{Op: transport.FileSync, Name: "f"})
	}
}

func (m *witness) Attach(info transport.LinkInfo) error {
	m.note(info.MaxPayload, info.Overhead, info.Reliable, info.Connected)
	return nil
}

func (m *witness) LinkChanged(_ transport.Now, n transport.LinkNotice) {
	m.note(n.Peer, n.ID, n.Change, n.Err)
}

func (m *witness) FileDone(_ transport.Now, r transport.FileResult) {
	m.note(r.Data, r.Size, r.Version, errors.Is(r.Err, fs.ErrNotExist), errors.Is(r.Err, sim.ErrDiskFull))
}

// witnesses have the commands "burst PEER COUNT SIZE" and "close PEER".
func witnesses(streams bool) sim.Scenario {
	return sim.Scenario{
		Name: "witnesses", Streams: streams,
		Commands: []sim.Command{{Name: "burst", Args: []int{3, 20, 1000}}, {Name: "close", Args: []int{3}}},
		New: func(w *sim.World) sim.System {
			all := make([]*witness, len(w.Nodes()))
			return sim.System{
				Start: func(n *sim.Node) (machine, error) {
					m := &witness{puppet: puppet{world: w}, node: n}
					m.requests = []request{{Op: transport.FileRead, Name: "f", Length: 1000}}
					for _, record := range n.Records() {
						m.note(record.Key, record.Value)
					}
					all[n.Index()] = m
					return m, nil
				},
				Command: func(n *sim.Node, name string, args []int) error {
					m, peer := all[n.Index()], w.Node(args[0]).Addr()
					if name == "close" {
						m.closes = append(m.closes, transport.Link{Peer: peer})
						return nil
					}
					for range args[1] {
						m.say(peer, 8+args[2])
					}
					return nil
				},
			}
		},
	}
}

// Between them these plans use every fault and move, and lean on every default
// that a file leaves out. A change of digest means that users' saved plans would
// silently become other runs.
func TestSavedPlansKeepTheirMeaning(t *testing.T) {
	for _, c := range []struct {
		name    string
		streams bool
		want    uint64
	}{
		{"datagrams", false, 0x6a480d9abc48ac70},
		{"nats", false, 0xc0b3c16cfa66a5b9},
		{"streams", true, 0x3a9132f506781281},
		{"datagram-moves", false, 0x6439e8c1ef8a54f8},
		{"stream-moves", true, 0xc7760040247a1ba9},
	} {
		if got := simtest.Replay(t, witnesses(c.streams), filepath.Join("testdata", c.name+"-v1.json")).Digest; got != c.want {
			t.Errorf("%s: digest %#x, want %#x", c.name, got, c.want)
		}
	}
}
