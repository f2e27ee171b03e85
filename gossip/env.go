package gossip

import (
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/transport"
)

// endpoint is a machine's side of the network. Replicas and clients both have one.
type endpoint struct {
	sizes sizes
	links transport.Links
	// outbox gathers the messages of one call of Step or Tick.
	outbox []transport.Outbound[Message]
	// scratch is for measuring a message.
	scratch []byte
	drops   transport.Drops
	book    *transport.Notebook
}

// clearOutbox ends the loan of the last call's messages.
func (e *endpoint) clearOutbox() {
	clear(e.outbox)
	e.outbox = e.outbox[:0]
}

// send does nothing for a peer whose address is not known yet.
func (e *endpoint) send(to transport.Addr, m *Message) {
	if to == "" {
		return
	}
	e.outbox = append(e.outbox, transport.Outbound[Message]{To: to, Msg: *m})
}

// lastSent returns the newest message in the outbox, for the caller to add to. It
// is valid until the next send.
func (e *endpoint) lastSent() *Message { return &e.outbox[len(e.outbox)-1].Msg }

// clientEnv is what all parts of a client share.
type clientEnv struct {
	endpoint
	cfg ClientConfig
	// version is that of the Type.
	version  typeVersion
	replicas []knownReplica
}

// replicaEnv is what all parts of a replica share: who it is, and where its
// messages and events go. It holds none of the protocol's state.
type replicaEnv struct {
	endpoint
	cfg ReplicaConfig
	// self is the origin of this incarnation.
	self origin
	// member is this replica's id, and addr its address as far as it knows.
	member MemberID
	addr   transport.Addr
	// remembered has the last addresses at which replicas may be running apart from this one.
	// In a retired replica, it has only the address of the one that dismissed it.
	remembered []transport.Addr
	// retired means that it has been told so. shared then covers what the cluster holds.
	retired bool
	shared  vectorClock
	// cluster is a hash of the name and size of a fixed list, or else random. It is zero
	// only until the replica has joined.
	cluster uint64
	// listed is the length of the fixed list, or zero.
	listed int
	// joinNames has the names of Join, so that cfg.Names is only about a fixed list.
	joinNames []string
	// listDigest changes with the listing. It is zero until the cluster is open.
	listDigest uint64

	jobs   jobs
	events fifo.Queue[Event]
	// droppedEvents counts those that found no room, and untold those of them that the
	// reader has yet to hear of.
	droppedEvents, untold uint64
	// warned has the kinds of trouble that have been reported.
	warned map[string]bool
}

// notify reports something that no command waits for. Such events may fill only
// half of the queue, so that updates go on if nobody reads them.
func (e *replicaEnv) notify(event Event) {
	if e.events.Len() < e.cfg.MaxPending/2+1 {
		e.events.Push(event)
		return
	}
	e.droppedEvents++
	e.untold++
	e.book.Add(transport.Note{Kind: noteEventsDropped, Number: e.droppedEvents})
}

// nextEvent ends a run of events with a warning, if some were dropped.
func (e *replicaEnv) nextEvent() (Event, bool) {
	if e.events.Len() > 0 || e.untold == 0 {
		return e.events.Pop()
	}
	dropped := Warning{fmt.Errorf("gossip: %d events were dropped, because they were not read in time", e.untold)}
	e.untold = 0
	return dropped, true
}

// warn notes trouble each time, and gives a Warning for each kind once.
func (e *replicaEnv) warn(kind transport.NoteKind, peer transport.Addr, cause error) {
	e.book.Add(transport.Note{Kind: kind, Peer: peer, Cause: cause})
	e.warnOnce(kind, cause)
}

// warnOfType is warn for an error from the user's Type. That may quote the data, so it stays
// out of the note.
func (e *replicaEnv) warnOfType(kind transport.NoteKind, peer transport.Addr, cause error) {
	e.book.Add(transport.Note{Kind: kind, Peer: peer})
	e.warnOnce(kind, cause)
}

func (e *replicaEnv) warnOnce(kind transport.NoteKind, cause error) {
	if !e.warned[kind.Name] {
		e.warned[kind.Name] = true
		e.notify(Warning{fmt.Errorf("gossip: %s: %w", kind.Text, cause)})
	}
}

func (e *replicaEnv) notePeer(kind transport.NoteKind, p *peer, cause error) {
	e.book.Add(transport.Note{Kind: kind, Peer: p.addr, Name: p.name, Cause: cause})
}

func (e *replicaEnv) longestPingPause() time.Duration { return maxPingBackoff * e.cfg.RetryInterval }

// newStatus returns a status that only says who sends it.
func (e *replicaEnv) newStatus(log *updateLog) Message {
	status := Message{kind: MessageStatus, from: e.self, cluster: e.cluster, features: ownFeatures}
	if log.open {
		status.member = e.member
	}
	return status
}

// maxCauseBytes bounds the text that explains a refusal.
const maxCauseBytes = 400

// refuse tells a client why its request is not served. The cause may be nil.
func (e *replicaEnv) refuse(client transport.Addr, id uuid.UUID, why Reason, cause error) {
	m := Message{kind: MessageRefused, id: id, reason: why}
	if cause != nil {
		text := cause.Error()
		m.data = []byte(text[:min(len(text), maxCauseBytes)])
	}
	e.send(client, &m)
}
