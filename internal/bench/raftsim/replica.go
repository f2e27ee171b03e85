// Package raftsim runs go.etcd.io/raft/v3 in the simulator, through stepnet's
// public API alone. A [Replica] adapts raft's RawNode to the machine contract
// and keeps one register; [Scenario] checks the register's history with
// porcupine.
package raftsim

import (
	"encoding/binary"
	"fmt"
	"io"
	"log"
	"slices"
	"time"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/stepnet/stepnet/transport"
)

const (
	heartbeat       = 100 * time.Millisecond
	electionTimeout = 500 * time.Millisecond
)

// Result ends an operation. Value is what was read or written.
type Result struct {
	ID    transport.ID
	Value uint64
}

// Replica is one member of a raft group that replicates a register. An operation
// whose messages are lost never ends.
type Replica struct {
	*disk
	node  *raft.RawNode
	peers []transport.Addr // by raft id, less one
	rand  transport.Rand
	timer transport.Time // for a heartbeat if it leads, else for an election

	value   uint64
	applied uint64
	written map[transport.ID]bool
	waiting map[transport.ID]bool // this replica's own operations
	reads   []raft.ReadState      // that wait for their index to be applied
	results []Result
}

// NewReplica builds member number self of peers from what its store holds.
func NewReplica(self int, peers []transport.Addr, rand transport.Rand, stored []transport.Record) (*Replica, error) {
	d, err := loadDisk(len(peers), stored)
	if err != nil {
		return nil, fmt.Errorf("raftsim: %w", err)
	}
	node, err := raft.NewRawNode(&raft.Config{
		ID: uint64(self) + 1, Storage: d.log, PreVote: true,
		// Raft draws its election timeouts from a global source, which no seed
		// reaches. They are put out of range, and Tick starts the elections.
		ElectionTick: 1 << 29, HeartbeatTick: 1,
		MaxSizePerMsg: 1024, MaxInflightMsgs: 16,
		Logger: &raft.DefaultLogger{Logger: log.New(io.Discard, "", 0)},
	})
	if err != nil {
		return nil, fmt.Errorf("raftsim: %w", err)
	}
	return &Replica{
		disk: d, node: node, peers: peers, rand: rand,
		written: make(map[transport.ID]bool), waiting: make(map[transport.ID]bool),
	}, nil
}

// Write sets the register. The id must be unique in the group. After an error
// nothing was proposed.
func (r *Replica) Write(id transport.ID, value uint64) error {
	err := r.node.Propose(binary.BigEndian.AppendUint64(encodeID(id), value))
	r.waiting[id] = err == nil
	return err
}

// Read asks for the register's value, which is answered once a majority has
// confirmed the leader and this replica has caught up with it.
func (r *Replica) Read(id transport.ID) {
	r.waiting[id] = true
	r.node.ReadIndex(encodeID(id))
}

// NextEvent implements transport.EventSource.
func (r *Replica) NextEvent() (Result, bool) {
	if len(r.results) == 0 {
		return Result{}, false
	}
	result := r.results[0]
	r.results = r.results[1:]
	return result, true
}

// Step implements transport.Machine.
func (r *Replica) Step(in transport.Inbound[Message]) []transport.Outbound[Message] {
	_ = r.node.Step(in.Msg.Message) // raft refuses what is out of place, as a network may lose it
	if status := r.node.BasicStatus(); status.RaftState == raft.StateFollower && status.Lead == in.Msg.GetFrom() {
		r.awaitElection(in.Now)
	}
	return nil
}

// Tick implements transport.Machine.
func (r *Replica) Tick(now transport.Now) (out []transport.Outbound[Message]) {
	switch {
	case now.Mono < r.timer:
	case r.leads():
		r.node.Tick()
		r.timer = now.Mono.Add(heartbeat)
	case r.timer == transport.Due: // it has just started
		r.awaitElection(now)
	default:
		_ = r.node.Campaign() // it fails only for a node that is no voter
		r.awaitElection(now)
	}
	for r.node.HasReady() {
		out = r.takeReady(now, out)
	}
	return out
}

// Deadline implements transport.Machine.
func (r *Replica) Deadline() transport.Time {
	if r.node.HasReady() {
		return transport.Due
	}
	return r.timer
}

func (r *Replica) leads() bool { return r.node.BasicStatus().RaftState == raft.StateLeader }

func (r *Replica) awaitElection(now transport.Now) {
	r.timer = now.Mono.Add(electionTimeout + time.Duration(r.rand.Uint64()%uint64(electionTimeout)))
}

// takeReady tells raft that its writes are done as soon as they are queued. That
// is safe because the driver releases no message or result before they are.
func (r *Replica) takeReady(now transport.Now, out []transport.Outbound[Message]) []transport.Outbound[Message] {
	ready := r.node.Ready()
	r.save(ready.HardState, ready.Entries)
	for _, m := range ready.Messages {
		out = append(out, transport.Outbound[Message]{To: r.peers[m.GetTo()-1], Msg: Message{m}})
	}
	for _, entry := range ready.CommittedEntries {
		r.apply(entry)
	}
	r.reads = slices.DeleteFunc(append(r.reads, ready.ReadStates...), func(read raft.ReadState) bool {
		if read.Index <= r.applied {
			r.finish(decodeID(read.RequestCtx))
		}
		return read.Index <= r.applied
	})
	if ready.SoftState != nil && ready.RaftState == raft.StateLeader {
		r.timer = now.Mono.Add(heartbeat)
	} else if ready.SoftState != nil {
		r.awaitElection(now)
	}
	r.node.Advance(ready)
	return out
}

func (r *Replica) apply(entry *raftpb.Entry) {
	r.applied = entry.GetIndex()
	if len(entry.GetData()) == 0 {
		return // a new leader's first entry
	}
	// The network may repeat a forwarded proposal, and raft then logs it twice.
	if id := decodeID(entry.GetData()); !r.written[id] {
		r.written[id], r.value = true, binary.BigEndian.Uint64(entry.GetData()[8:])
		r.finish(id)
	}
}

func (r *Replica) finish(id transport.ID) {
	if r.waiting[id] {
		r.results = append(r.results, Result{ID: id, Value: r.value})
	}
	delete(r.waiting, id)
}

func encodeID(id transport.ID) []byte { return binary.BigEndian.AppendUint64(nil, uint64(id)) }

func decodeID(data []byte) transport.ID { return transport.ID(binary.BigEndian.Uint64(data)) }
