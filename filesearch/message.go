package filesearch

import (
	"errors"
	"fmt"
	"strings"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// Kind is the type of a [Message].
type Kind uint8

// The kinds, each with the fields that it uses. The first nine are those of the
// original design.
const (
	KindJoin         Kind = iota + 1 // ID, Instance, Want, Newcomer, Contacts
	KindFetch                        // ID, Name, Hash, Offset, Length
	KindSearch                       // Search, Query, Ring, Hops
	KindSearchResult                 // Search, Holder, Hops, Hits, More
	KindBye                          // none
	KindByeAck                       // none
	KindCanILeave                    // Priority
	KindYesYouCan                    // none
	KindNoYouCannot                  // none
	KindJoinAck                      // ID, Instance, Contacts
	KindJoinRefused                  // ID, Reason, Contacts
	KindNeighbours                   // Contacts
	KindPing                         // none
	KindHandOver                     // ID, Contacts
	KindHandOverAck                  // ID, Reason
	KindFileInfo                     // ID, Name, Size, Hash, Keywords, Length
	KindChunk                        // ID, Offset, Data
	KindFetchRefused                 // ID, Reason
)

func (k Kind) String() string {
	names := [...]string{
		"JOIN", "FETCH", "SEARCH", "SEARCH_RESULT", "BYE", "BYE_ACK", "CAN_I_LEAVE", "YES_YOU_CAN", "NO_YOU_CANNOT",
		"JOIN_ACK", "JOIN_REFUSED", "NEIGHBOURS", "PING", "HAND_OVER", "HAND_OVER_ACK", "FILE_INFO", "CHUNK", "FETCH_REFUSED",
	}
	if k < KindJoin || k > KindFetchRefused {
		return fmt.Sprintf("KIND_%d", uint8(k))
	}
	return names[k-KindJoin]
}

// Reason is why a request was refused.
type Reason uint8

// The reasons.
const (
	ReasonLeft        Reason = iota + 1 // the node has left the overlay
	ReasonReplaced                      // another node has the address now
	ReasonSelf                          // the node has called itself
	ReasonBusy                          // a table is full
	ReasonUnreachable                   // the heir could not join everyone
	ReasonNotFound                      // no file of that name is shared
	ReasonChanged                       // the file is not that version any more
	ReasonUnreadable                    // the holder's disk failed
)

func (r Reason) String() string {
	names := [...]string{"left", "replaced", "self", "busy", "unreachable", "not-found", "changed", "unreadable"}
	if r < ReasonLeft || r > ReasonUnreadable {
		return fmt.Sprintf("reason-%d", uint8(r))
	}
	return names[r-ReasonLeft]
}

func (r Reason) err() error {
	why := r.String()
	switch r {
	case ReasonNotFound:
		return ErrNotFound
	case ReasonChanged:
		return ErrChanged
	case ReasonLeft:
		why = "that node has left the overlay"
	case ReasonReplaced:
		why = "another node has that address now"
	case ReasonSelf:
		why = "that is this node's own address"
	case ReasonBusy:
		why = "that node has no room"
	case ReasonUnreadable:
		why = "the holder cannot read the file"
	case ReasonUnreachable:
	}
	return fmt.Errorf("%w: %s", ErrRefused, why)
}

// Contact names a node to a third.
type Contact struct {
	Addr transport.Addr
	// Instance is the number that the node drew when it started, or zero for
	// whichever node has the address.
	Instance uint64
}

func (c Contact) is(instance uint64) bool { return c.Instance == 0 || c.Instance == instance }

// Hit is one file in a holder's answer.
type Hit struct {
	Name string
	Size int64
	Hash Hash
}

// Message is what nodes send each other. Its [Kind] says which fields count.
type Message struct {
	Kind Kind
	// ID ties an answer to its request.
	ID     transport.ID
	Reason Reason

	// Instance is the sender's, and Want, unless zero, the receiver's.
	Instance, Want uint64
	// Newcomer says that the sender would as well join another node.
	Newcomer bool
	// Contacts are the sender's neighbours or, in a refusal, whom to ask instead.
	Contacts []Contact
	// Priority is the sender's Config.ID.
	Priority uint64

	Search uuid.UUID
	Query  string
	// Ring is how many hops a search set out with. Hops is how many it has left,
	// or how many a result has come, this one included.
	Ring, Hops int
	// Holder is empty if it is the sender.
	Holder transport.Addr
	Hits   []Hit
	// More says that results were left out.
	More bool

	Name     string
	Size     int64
	Hash     Hash
	Keywords []string
	Offset   int64
	// Length is how many bytes a fetch wants, or zero for the file's description,
	// in which it is the most that the holder sends at once.
	Length int
	Data   []byte
}

// check refuses values that no node sends.
func (m *Message) check() error {
	switch {
	case m.Kind < KindJoin || m.Kind > KindFetchRefused:
		return fmt.Errorf("unknown kind %d", m.Kind)
	case min(m.Ring, m.Hops, m.Length) < 0 || min(m.Size, m.Offset) < 0 || max(m.Ring, m.Hops) > maxHops:
		return errors.New("a number is out of range")
	case max(len(m.Name), len(m.Query)) > MaxNameBytes || len(m.Holder) > maxAddrBytes || len(m.Contacts) > maxCircle:
		return transport.ErrTooLarge
	}
	for _, c := range m.Contacts {
		if err := checkAddr(c.Addr); err != nil {
			return err
		}
	}
	size := 0
	for _, h := range m.Hits {
		// Within this, a relay's own links can carry the message too.
		if size += len(h.Name) + hitOverhead; size > 2*resultBytes {
			return transport.ErrTooLarge
		}
		if err := checkFile(h.Name, h.Size); err != nil {
			return err
		}
	}
	return checkKeywords(m.Keywords)
}

// String describes the message on one line.
func (m Message) String() string {
	var b strings.Builder
	b.WriteString(m.Kind.String())
	add := func(on bool, format string, args ...any) {
		if on {
			fmt.Fprintf(&b, " "+format, args...)
		}
	}
	add(m.ID != 0, "id=%d", m.ID)
	add(m.Reason != 0, "reason=%v", m.Reason)
	add(m.Kind == KindCanILeave, "priority=%d", m.Priority)
	add(m.Search != uuid.Nil, "search=%x", m.Search[:2])
	add(m.Kind == KindSearch, "query=%q ring=%d", m.Query, m.Ring)
	add(m.Hops != 0, "hops=%d", m.Hops)
	add(m.Holder != "", "holder=%q", m.Holder)
	add(m.Kind == KindSearchResult, "hits=%d", len(m.Hits))
	add(m.More, "more=true")
	add(m.Name != "", "name=%q", m.Name)
	add(m.Kind == KindFileInfo, "size=%d hash=%x", m.Size, m.Hash[:2])
	add(m.Kind == KindFetch && m.Length > 0, "offset=%d length=%d", m.Offset, m.Length)
	add(m.Kind == KindChunk, "offset=%d bytes=%d", m.Offset, len(m.Data))
	addrs := make([]transport.Addr, min(len(m.Contacts), 4))
	for i := range addrs {
		addrs[i] = m.Contacts[i].Addr
	}
	add(len(addrs) > 0, "nodes=%q", addrs)
	add(len(addrs) < len(m.Contacts), "of=%d", len(m.Contacts))
	return b.String()
}
