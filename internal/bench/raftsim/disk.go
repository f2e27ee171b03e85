package raftsim

import (
	"fmt"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/stepnet/stepnet/transport"
)

const stateKey = "state"

// entryKey sorts as its index does.
func entryKey(index uint64) string { return fmt.Sprintf("entry/%016x", index) }

// disk is raft's log in memory, and the writes that make it durable.
type disk struct {
	log       *raft.MemoryStorage
	writes    []transport.Write
	overwrote bool // a leader has replaced entries of this log
}

// loadDisk begins every log with the same snapshot, which names the members.
func loadDisk(members int, stored []transport.Record) (*disk, error) {
	d := &disk{log: raft.NewMemoryStorage()}
	voters := new(raftpb.ConfState)
	for i := range members {
		voters.Voters = append(voters.Voters, uint64(i)+1)
	}
	first := &raftpb.SnapshotMetadata{Index: new(uint64(1)), Term: new(uint64(1)), ConfState: voters}
	if err := d.log.ApplySnapshot(&raftpb.Snapshot{Metadata: first}); err != nil {
		return nil, err
	}
	state, entries := new(raftpb.HardState), []*raftpb.Entry(nil)
	for _, record := range stored {
		var into proto.Message = state
		if record.Key != stateKey {
			entries = append(entries, new(raftpb.Entry))
			into = entries[len(entries)-1]
		}
		if err := proto.Unmarshal(record.Value, into); err != nil {
			return nil, fmt.Errorf("record %q: %w", record.Key, err)
		}
	}
	d.remember(state, entries)
	return d, nil
}

func (d *disk) save(state *raftpb.HardState, entries []*raftpb.Entry) {
	if !raft.IsEmptyHardState(state) {
		d.writes = append(d.writes, transport.Write{Key: stateKey, Value: marshal(nil, state)})
	}
	if len(entries) > 0 {
		for i := entries[0].GetIndex(); i <= d.lastIndex(); i++ {
			d.writes, d.overwrote = append(d.writes, transport.Write{Key: entryKey(i), Delete: true}), true
		}
	}
	for _, entry := range entries {
		d.writes = append(d.writes, transport.Write{Key: entryKey(entry.GetIndex()), Value: marshal(nil, entry)})
	}
	d.remember(state, entries)
}

// remember ignores errors, which a MemoryStorage never returns here.
func (d *disk) remember(state *raftpb.HardState, entries []*raftpb.Entry) {
	if !raft.IsEmptyHardState(state) {
		_ = d.log.SetHardState(state)
	}
	_ = d.log.Append(entries)
}

func (d *disk) lastIndex() uint64 {
	last, _ := d.log.LastIndex() // a MemoryStorage cannot fail
	return last
}

// Writes implements transport.Writer.
func (d *disk) Writes() []transport.Write {
	writes := d.writes
	d.writes = nil
	return writes
}
