// Package classic has what some small textbook protocols share. Each is correct, and the
// corpus plants classic bugs in it. Their scenarios stand for a user's first one, so they
// must stay untuned: never change one to help the search.
package classic

import (
	"encoding/binary"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// Faults are the default ones, and every restart that keeps the disk.
const Faults = sim.DefaultFaults | sim.CrashFaults | sim.SyncFaults

// Addrs returns the address of each node, by number.
func Addrs(w *sim.World) []transport.Addr {
	var addrs []transport.Addr
	for _, n := range w.Nodes() {
		addrs = append(addrs, n.Addr())
	}
	return addrs
}

// Broadcast addresses msg to each of the peers.
func Broadcast[M any](peers []transport.Addr, msg M) []transport.Outbound[M] {
	var out []transport.Outbound[M]
	for _, peer := range peers {
		out = append(out, transport.Outbound[M]{To: peer, Msg: msg})
	}
	return out
}

// Codec encodes a value of fixed size whose fields are exported.
type Codec[M any] struct{}

// Append implements transport.Codec.
func (Codec[M]) Append(dst []byte, msg M) []byte {
	dst, err := binary.Append(dst, binary.BigEndian, msg)
	if err != nil {
		panic(err) // M has no fixed size
	}
	return dst
}

// Decode implements transport.Codec.
func (Codec[M]) Decode(data []byte) (M, error) {
	var msg M
	_, err := binary.Decode(data, binary.BigEndian, &msg)
	return msg, err
}

// Disk keeps records of type R, for a machine that embeds it.
type Disk[R any] struct{ writes []transport.Write }

// Store queues a write.
func (d *Disk[R]) Store(key string, record R) {
	d.writes = append(d.writes, transport.Write{Key: key, Value: Codec[R]{}.Append(nil, record)})
}

// Writes implements transport.Writer.
func (d *Disk[R]) Writes() []transport.Write {
	writes := d.writes
	d.writes = nil
	return writes
}

// Load returns what a node has stored through a Disk, by key.
func Load[R any](n *sim.Node) (map[string]R, error) {
	stored := make(map[string]R)
	for _, r := range n.Records() {
		record, err := Codec[R]{}.Decode(r.Value)
		if err != nil {
			return nil, err
		}
		stored[r.Key] = record
	}
	return stored, nil
}
