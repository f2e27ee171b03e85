package chat

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/stepnet/stepnet/internal/pure/limits"
	"github.com/stepnet/stepnet/transport"
)

// Config describes one member. Nickname and Rand are required. Give all the
// members of a group the same times and limits.
type Config struct {
	// Nickname is unique in a group and, compared byte by byte, ranks the member
	// in elections. It is 1 to 64 bytes of printable text.
	Nickname string
	// Contact is any member of the group to join. If it is empty, the node
	// starts a new group.
	Contact transport.Addr
	Rand    transport.Rand
	// Advertise is the address that views list for this member, such as a forwarded
	// port. By default they list the one from which the leader hears it.
	Advertise transport.Addr

	// ShareState turns on state transfer. The application must then answer each
	// [StateRequest], and take in each [State].
	ShareState bool
	// StateOptional lets a member go on with the state that it has if a transfer fails,
	// so that members may differ. Otherwise it waits for another source, and stops if
	// the group cannot provide one.
	StateOptional bool

	// Timeout is the silence after which a member is taken for dead. The times
	// of joins and elections are fractions of it. The default is 1.5 s.
	Timeout time.Duration
	// Heartbeat is how often the leader polls the members. It is at most a third
	// of Timeout, and by default a sixth.
	Heartbeat time.Duration
	// Patience is how long the group waits for a member whose backlog is full
	// and that reads nothing, before going on without it. The default is 5 s.
	Patience time.Duration
	// SnapshotTimeout is how long the application may take from reading a [StateRequest] to
	// answering it. After that its backlog counts as full, so the group goes on without it after
	// Patience, and another member gives the state. The default is one minute.
	SnapshotTimeout time.Duration
	// DropSlowAfter, if set, stops this member with [ErrTooSlow] once its backlog has
	// been full for so long. By default the group goes at its pace instead.
	DropSlowAfter time.Duration
	// RedialFor is how long the group looks for members that it lost, so as to merge
	// with them. The default is 24 hours.
	RedialFor time.Duration
	// JoinAttempts is how often a join is tried. The default is 10.
	JoinAttempts int

	// MaxMembers limits the group. The default is 256, and the most 16,384.
	MaxMembers int
	// MaxMessageBytes limits one message. The default, 60,000, fits every link.
	MaxMessageBytes int
	// QueueBytes limits what was said here and is not yet delivered here. The
	// default is 1 MiB.
	QueueBytes int
	// BacklogBytes is how far a member may fall behind, in receiving and again in
	// reading, before the group waits for it. The default is 1 MiB.
	BacklogBytes int
	// StateBacklogBytes is added to the backlog while a member fetches, takes or installs
	// a state, so that the group need not wait for that. The default is 256 MiB.
	StateBacklogBytes int
}

var (
	// ErrNicknameTaken means that another member has the nickname. It refuses a
	// join, or ends one of two namesakes whose groups merge.
	ErrNicknameTaken = errors.New("nickname is taken")
	// ErrJoinFailed means that every attempt to join has failed. If nobody ever
	// answered, the error also matches transport.ErrUnreachable.
	ErrJoinFailed = errors.New("could not join")
	// ErrTooSlow means that the member was dropped because of Config.DropSlowAfter.
	ErrTooSlow = errors.New("dropped for reading too slowly")

	errLeft = fmt.Errorf("chat: the member has left: %w", transport.ErrClosed)
)

const (
	maxNicknameBytes = 64
	maxAddrBytes     = 96
	// maxLost is how many lost members a view remembers. One that is still with
	// the other side of a partition is enough to find that side.
	maxLost = 64
	// frameBytes is the size up to which messages share a batch, and batches a
	// frame.
	frameBytes = 32 << 10
	// Upper bounds on the encoding of a message's header and of one member.
	headerBytes = 512
	memberBytes = maxNicknameBytes + maxAddrBytes + 32
	// entryBytes is charged for each batch besides its bytes, so that limits in
	// bytes also bound the number of batches.
	entryBytes = 64
	// maxEntries is the most batches that a frame has room for.
	maxEntries = frameBytes / entryBytes

	// The highest settings, with which no sum or multiple overflows. The decoder
	// also holds a roster to membersCeiling.
	timeoutCeiling = 24 * time.Hour
	membersCeiling = 1 << 14
	messageCeiling = 1 << 30
)

func (c Config) withDefaults() Config {
	c.Timeout = cmp.Or(c.Timeout, 1500*time.Millisecond)
	c.Heartbeat = cmp.Or(c.Heartbeat, c.Timeout/6)
	c.Patience = cmp.Or(c.Patience, 5*time.Second)
	c.SnapshotTimeout = cmp.Or(c.SnapshotTimeout, time.Minute)
	c.RedialFor = cmp.Or(c.RedialFor, 24*time.Hour)
	c.JoinAttempts = cmp.Or(c.JoinAttempts, 10)
	c.MaxMembers = cmp.Or(c.MaxMembers, 256)
	c.MaxMessageBytes = cmp.Or(c.MaxMessageBytes, 60_000)
	c.QueueBytes = cmp.Or(c.QueueBytes, 1<<20)
	c.BacklogBytes = cmp.Or(c.BacklogBytes, 1<<20)
	c.StateBacklogBytes = cmp.Or(c.StateBacklogBytes, 256<<20)
	return c
}

func (c Config) check() error {
	switch {
	case c.Rand == nil:
		return transport.ErrNoRand
	case c.Timeout < time.Millisecond || c.Timeout > timeoutCeiling:
		return fmt.Errorf("Config.Timeout is %v, not between a millisecond and %v", c.Timeout, timeoutCeiling)
	case c.MaxMembers > membersCeiling:
		return fmt.Errorf("Config.MaxMembers is %d, over %d", c.MaxMembers, membersCeiling)
	case c.MaxMessageBytes > messageCeiling:
		return fmt.Errorf("Config.MaxMessageBytes is %d, over %d", c.MaxMessageBytes, messageCeiling)
	case c.Heartbeat < 0 || c.Heartbeat > c.Timeout/3:
		return fmt.Errorf("Config.Heartbeat is %v, not between zero and a third of the Timeout of %v", c.Heartbeat, c.Timeout)
	case len(c.Contact) > maxAddrBytes:
		return fmt.Errorf("Config.Contact is %w: %d bytes, limit %d", transport.ErrTooLarge, len(c.Contact), maxAddrBytes)
	case len(c.Advertise) > maxAddrBytes:
		return fmt.Errorf("Config.Advertise is %w: %d bytes, limit %d", transport.ErrTooLarge, len(c.Advertise), maxAddrBytes)
	}
	return cmp.Or(limits.CheckSigns(c), checkNickname(c.Nickname))
}

// payloadBytes is the largest message that a member so configured sends.
func (c Config) payloadBytes() int {
	return headerBytes + max(frameBytes, c.MaxMessageBytes, (c.MaxMembers+maxLost)*(memberBytes+4))
}

// batchBytes is the size up to which messages share a batch. Several batches must
// fit in a backlog, or the group would stop after each one.
func (c *Config) batchBytes() int { return min(frameBytes, c.BacklogBytes/4) }

// repeatInterval is how soon a claim in an election, or a resend, is tried again.
func (c *Config) repeatInterval() time.Duration { return c.Heartbeat / 2 }

// needsState reports whether the member must never go on with another state than its group's.
func (c *Config) needsState() bool { return c.ShareState && !c.StateOptional }

// abilities returns the flags by which a member tells a leader what it can do.
func (c *Config) abilities() flags { return flagExtended | flagShares.when(c.ShareState) }

// CheckNickname says why [New] would refuse a nickname, or returns nil.
func CheckNickname(nickname string) error {
	if err := checkNickname(nickname); err != nil {
		return fmt.Errorf("chat: %w", err)
	}
	return nil
}

func checkNickname(nickname string) error {
	switch {
	case nickname == "":
		return errors.New("the nickname is empty")
	case len(nickname) > maxNicknameBytes:
		return fmt.Errorf("the nickname is %w: %d bytes, limit %d", transport.ErrTooLarge, len(nickname), maxNicknameBytes)
	case !utf8.ValidString(nickname) || strings.ContainsFunc(nickname, unprintable):
		return fmt.Errorf("the nickname %q is not printable text", nickname)
	case strings.TrimSpace(nickname) != nickname:
		return fmt.Errorf("the nickname %q begins or ends with a space", nickname)
	case strings.Contains(nickname, ": "):
		return fmt.Errorf(`the nickname %q contains ": ", so its lines could pass for another's`, nickname)
	}
	return nil
}

// unprintable names what is barred rather than what is allowed, so that members
// built with different versions of Unicode agree. Persian, the Indic scripts and
// emoji need the two joiners.
func unprintable(r rune) bool {
	if r <= unicode.MaxASCII {
		return unicode.IsControl(r) // A view has many nicknames, and the tables are slow.
	}
	const nonJoiner, joiner = '\u200c', '\u200d'
	return r != nonJoiner && r != joiner && unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp)
}
