package chat

import (
	"fmt"
	"strings"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// Message is what members send each other; chat.proto says which kind uses which
// fields. One that a [Node] returns shares memory with it, so encode it before
// the next call.
type Message struct {
	kind     kind
	from, to memberID
	at       position

	nickname string
	addr     transport.Addr
	seeks    string
	size     uint64
	ticket   uint64

	round   uint64
	number  uint64
	stable  uint64
	read    uint64
	unheard time.Duration
	flags   flags

	batch   []byte
	entries []entry
	roster  *roster
}

type kind uint8

const (
	kindAddMe kind = iota + 1
	kindLeaderID
	kindJoinChallenge
	kindJoinFailure
	kindJoinNicknameFailure
	kindParticipantUpdate
	kindSay
	kindOrder
	kindHeartbeat
	kindAck
	kindResend
	kindStartElection
	kindElectionStop
	kindElectionVictory
	kindElectionReport
	kindLeave
	kindResign
	lastKind = kindResign
)

func (k kind) String() string {
	return [...]string{
		"EMPTY", "ADD_ME", "LEADER_ID", "JOIN_CHALLENGE", "JOIN_FAILURE", "JOIN_NICKNAME_FAILURE",
		"PARTICIPANT_UPDATE", "SAY", "ORDER", "HEARTBEAT", "ACK", "RESEND",
		"START_ELECTION", "ELECTION_STOP", "ELECTION_VICTORY", "ELECTION_REPORT", "LEAVE", "RESIGN",
	}[k]
}

type flags uint64

const (
	flagFull    flags = 1 << iota // JOIN_FAILURE: the group has no room
	flagBusy                      // ACK: the application's backlog is full
	flagUnsure                    // ACK: a batch given to an earlier leader is undelivered
	flagFetch                     // ELECTION_VICTORY: send what follows my position
	flagPledged                   // ELECTION_REPORT: I take entries from you alone
	flagAhead                     // ELECTION_REPORT: I hold what follows your position
)

func (f flags) has(flag flags) bool { return f&flag != 0 }

func (f flags) when(on bool) flags {
	if on {
		return f
	}
	return 0
}

// String describes the message on one line. Random ids are cut to four digits.
func (m Message) String() string {
	var b strings.Builder
	b.WriteString(m.kind.String())
	add := func(on bool, format string, args ...any) {
		if on {
			fmt.Fprintf(&b, " "+format, args...)
		}
	}
	add(m.at != position{}, "at=%04x/%d", m.at.view>>48, m.at.index)
	add(m.nickname != "", "nick=%q", m.nickname)
	add(m.kind == kindLeaderID, "addr=%q", m.addr)
	add(m.seeks != "", "seeks=%q size=%d", m.seeks, m.size)
	add(m.ticket != 0, "ticket=%04x", m.ticket>>48)
	add(m.number != 0, "batch=%d", m.number)
	add(m.unheard != 0, "unheard=%v", m.unheard.Truncate(time.Millisecond))
	add(m.batch != nil, "bytes=%d", len(m.batch))
	add(m.entries != nil, "entries=%d", len(m.entries))
	for i, name := range []string{"full", "busy", "unsure", "fetch", "pledged", "ahead"} {
		add(m.flags.has(1<<i), "%s=true", name)
	}
	if r := m.roster; r != nil {
		nicknames := make([]string, len(r.members))
		for i, member := range r.members {
			nicknames[i] = member.nickname
		}
		add(true, "view=%04x members=%q", r.id>>48, nicknames)
		add(r.merged != position{}, "merges=%04x/%d", r.merged.view>>48, r.merged.index)
	}
	return b.String()
}
