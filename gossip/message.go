package gossip

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
)

// MessageKind says what a [Message] is for. Its values are those on the wire.
type MessageKind uint8

// The kinds of message.
const (
	MessageHello    MessageKind = iota + 1 // A client asks for a ticket.
	MessageWelcome                         // A replica gives it one.
	MessageUpdate                          // A client sends a batch of updates.
	MessageAccepted                        // A replica has stored updates.
	MessageQuery                           // A client reads the value.
	MessageAnswer                          // A replica sends an answer, or a part of one.
	MessageRefused                         // A replica does not serve a request.
	MessageStatus                          // A replica tells a peer its timestamps and its view.
	MessageGossip                          // A replica sends a peer a page of one origin's records.
	MessageAck                             // The peer says how many of those records it holds.
	MessageSnapshot                        // A replica sends a peer a part of a snapshot.
	MessageMore                            // The receiver of an answer or a snapshot asks for parts.
	MessageManage                          // A client or a joiner asks for the members, or for a change of them.
	MessageMembers                         // A replica tells a peer where it finds the members.
	MessageDismiss                         // A replica says that another, or itself, cannot go on as it is.
	MessagePiece                           // On bare datagrams, a node sends a replica a piece of a long message.
)

// String returns the name that traces use, such as "HELLO".
func (k MessageKind) String() string {
	names := [...]string{
		"NONE", "HELLO", "WELCOME", "UPDATE", "ACCEPTED", "QUERY", "ANSWER", "REFUSED",
		"STATUS", "GOSSIP", "ACK", "SNAPSHOT", "MORE", "MANAGE", "MEMBERS", "DISMISS", "PIECE",
	}
	if int(k) >= len(names) {
		return fmt.Sprintf("MessageKind(%d)", uint8(k))
	}
	return names[k]
}

// isReply reports whether the kind is one that a replica sends to a client.
func (k MessageKind) isReply() bool {
	return k == MessageWelcome || k == MessageAccepted || k == MessageAnswer || k == MessageRefused
}

// features is a set of things that a replica can do and the first release cannot. A
// replica states its own in each STATUS and WELCOME.
type features uint64

const (
	// featureMembers is for control records, probes, MANAGE, MEMBERS and DISMISS.
	featureMembers features = 1 << iota
	// featureValues is for PIECE and a SNAPSHOT with a reason, and promises that snapshots lack no update.
	featureValues

	ownFeatures = featureMembers | featureValues
)

func (f features) hasMembers() bool { return f&featureMembers != 0 }
func (f features) hasValues() bool  { return f&featureValues != 0 }

// Reason says why a replica refused a request, or has no part of a snapshot to send.
type Reason uint8

// The reasons for a REFUSED.
const (
	ReasonNone    Reason = iota // The message is no refusal.
	ReasonInvalid               // The Type or a size limit refuses the request.
	ReasonTooOld                // The update is older than the retry window, or than the replica's fence.
	ReasonBusy                  // The replica has no room for it at present.
	ReasonBehind                // The replica lacks what the request depends on.
	ReasonLost                  // The query depends on a record that no replica holds.
	ReasonGone                  // The rest of the answer is not held any more.
)

// String returns the name that traces use, such as "too-old".
func (r Reason) String() string {
	names := [...]string{"none", "invalid", "too-old", "busy", "behind", "lost", "gone"}
	if int(r) >= len(names) {
		return fmt.Sprintf("Reason(%d)", uint8(r))
	}
	return names[r]
}

// Message is what replicas and clients exchange. [Codec] turns it into bytes,
// and gossip.proto says which fields each kind uses. The method for a field returns
// zero if the message's kind does not have it.
type Message struct {
	kind   MessageKind
	reason Reason
	// pull, in a STATUS, asks for all records that the sender lacks. In a part of an
	// answer or a snapshot, it says that no more follow unasked.
	pull bool
	// from is the origin of the replica that sends. A client has none.
	from origin
	// id names a greeting, request or transfer.
	id      uuid.UUID
	cluster uint64
	// clock is the greatest clock of an Order that the replica has seen.
	clock uint64
	// stamp is the timestamp of a session, of a replica or of its value.
	stamp vectorClock
	data  []byte

	ticket ticket
	// span is an update's age when its ticket came, how long a query may wait, a
	// replica's retry window, or how long a ticket lasts.
	span     time.Duration
	records  []record
	receipts []receipt

	// at is the first record of a page, or the last that is acknowledged.
	at dot
	// base covers what the sender has cleaned up, and view sums up the origins it knows.
	base vectorClock
	view uint64
	// ping is a nonce for the receiver to echo, and pong is such an echo.
	ping, pong uint64

	// These place a part in its answer or snapshot.
	edition, offset, size uint64

	features features
	// member is the sender's id in an open cluster.
	member MemberID
	// probe marks a status that is no report, but only finds out who is at an address.
	// leaving says that the sender takes no more updates, and seeking that it misses a peer.
	probe, leaving, seeking bool
	// floor is the digest of the sender's floor, and list that of its listing.
	floor, list uint64
	// ground is why a DISMISS is sent, subject is the member that it calls retired, and rank
	// the weight of the sender's side.
	ground  ground
	subject MemberID
	rank    uint64

	// time is the cluster's time at the sender, and skew how far its wall clock is ahead of that.
	time   uint64
	skew   int64
	marks  marks
	digest digest
}

// sender returns the member in whose name m comes.
func (m *Message) sender() MemberID { return cmp.Or(m.member, listedID(m.from.replica())) }

// Clone returns a copy that shares no memory with m. A message from Step, Tick or
// Decode is only lent, so clone one that you keep.
func (m Message) Clone() Message {
	m.stamp = slices.Clone(m.stamp)
	m.base = slices.Clone(m.base)
	m.data = slices.Clone(m.data)
	m.receipts = slices.Clone(m.receipts)
	m.records = slices.Clone(m.records)
	for i := range m.records {
		rec := &m.records[i]
		rec.prev = slices.Clone(rec.prev)
		rec.data = slices.Clone(rec.data)
	}
	return m
}

// lastRecord names the last record of a GOSSIP page, which must not be empty.
func (m *Message) lastRecord() dot { return dot{m.at.origin, m.at.seq + uint64(len(m.records)) - 1} }

// String returns the message's name and its main fields.
func (m Message) String() string {
	var b strings.Builder
	b.WriteString(m.kind.String())
	field := func(present bool, format string, v any) {
		if present {
			fmt.Fprintf(&b, " "+format, v)
		}
	}
	field(m.from != 0, "from=%v", m.from)
	field(m.id != uuid.Nil, "id=%x", m.id[:2])
	field(m.reason != ReasonNone, "reason=%v", m.reason)
	field(m.kind == MessageGossip, "first=%v", m.at)
	field(m.kind == MessageAck, "have=%v", m.at)
	field(len(m.records) > 0, "records=%d", len(m.records))
	if m.kind == MessageUpdate && len(m.records) == 1 {
		field(true, "id=%x", m.records[0].id[:2])
		field(true, "prev=%v", m.records[0].prev)
	}
	if len(m.receipts) == 1 {
		field(true, "id=%x", m.receipts[0].id[:2])
		field(true, "as=%v", m.receipts[0].dot)
	}
	field(len(m.receipts) > 1, "updates=%d", len(m.receipts))
	field(len(m.stamp) > 0, "stamp=%v", m.stamp)
	field(len(m.base) > 0, "base=%v", m.base)
	field(m.ping != 0, "ping=%03x", m.ping&0xfff)
	field(m.pong != 0, "pong=%03x", m.pong&0xfff)
	field(m.pull, "pull=%v", m.pull)
	field(m.probe, "probe=%v", m.probe)
	field(m.leaving, "leaving=%v", m.leaving)
	field(m.ground != 0, "ground=%v", m.ground)
	field(m.subject != 0, "retired=%03x", uint64(m.subject)&0xfff)
	field(m.offset > 0, "offset=%d", m.offset)
	field(m.size > 0, "size=%d", m.size)
	return b.String()
}
