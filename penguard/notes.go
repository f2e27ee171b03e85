package penguard

import (
	"errors"

	"github.com/stepnet/stepnet/internal/pure/notekind"
	"github.com/stepnet/stepnet/transport"
)

// A guardian's notes.
var (
	noteRegistered         = notekind.Info("penguard.registered", "the liaison answers, and knows this guardian", "")
	noteDeregistered       = notekind.Info("penguard.deregistered", "this guardian has given up its name", "")
	noteLiaisonUnreachable = notekind.Warn("penguard.liaison_unreachable", "the liaison does not answer", "")
	noteRefused            = notekind.Warn("penguard.registration_refused", "the liaison refuses this guardian's name", "")

	notePeerUnreachable = notekind.Info("penguard.peer_unreachable", "a member is unreachable", "")
	notePeerBack        = notekind.Info("penguard.peer_back", "a member is back", "")
	notePathDirect      = notekind.Info("penguard.path_direct", "a member is reached directly", "")
	notePathRelayed     = notekind.Info("penguard.path_relayed", "the direct path to a member has failed, so the liaison relays", "")

	noteJoinRequested = notekind.Info("penguard.join_requested", "a user asks to join", "")
	noteRequestsFull  = notekind.Warn("penguard.requests_full", "a request to join was dropped because too many wait", "")
	noteMemberJoined  = notekind.Info("penguard.member_joined", "a guardian is in the group", "seq")
	noteMemberLeft    = notekind.Info("penguard.member_left", "a guardian is out of the group", "seq")
	noteLeft          = notekind.Info("penguard.left", "this guardian has left its group", "")
	noteKicked        = notekind.Warn("penguard.kicked", "a member has kicked this guardian, which guards nothing now", "")

	notePenguinAdded   = notekind.Info("penguard.penguin_added", "a penguin is in the group", "seq")
	notePenguinRemoved = notekind.Info("penguard.penguin_removed", "a penguin is out of the group", "seq")
	notePenguinMissing = notekind.Warn("penguard.penguin_missing", "nobody sees a penguin", "")
	notePenguinFound   = notekind.Info("penguard.penguin_found", "a missing penguin is seen again", "")

	noteCommandFailed = notekind.Info("penguard.command_failed", "a command had no effect", "")
	noteVoterAbsent   = notekind.Info("penguard.member_absent", "a member did not answer, and must catch up", "seq")
	noteCaughtUp      = notekind.Info("penguard.caught_up", "a member's status brought changes that this guardian had missed", "seq")
	noteConflict      = notekind.Warn("penguard.conflict", "two guardians changed one entry, and one change was overruled", "seq")
	noteGroupTooLarge = notekind.Warn("penguard.group_too_large",
		"a peer's changes were refused because no datagram could carry the group", "bytes")
	noteAppCannotRead = notekind.Warn("penguard.app_cannot_read", "the group is too large for a member that runs the published app", "")
)

// A liaison's notes.
var (
	noteUserRegistered   = notekind.Info("penguard.user_registered", "a user has registered", "users")
	noteUserDeregistered = notekind.Info("penguard.user_deregistered", "a user has deregistered", "users")
	noteUserMoved        = notekind.Info("penguard.user_moved", "a user has a new address", "")
	noteNameTaken        = notekind.Info("penguard.name_taken", "a registration was refused because the name is taken", "")
	noteRegistryFull     = notekind.Warn("penguard.registry_full", "a registration was refused because the registry is full", "users")
	noteRateLimited      = notekind.Warn("penguard.rate_limited",
		"a message was dropped because its sender is over the rate limit", "per_second")
	noteRelayFailed = notekind.Info("penguard.relay_failed", "a message could not be relayed", "")
)

// The causes in notes. They are made once, since input can bring a note for each datagram.
var (
	errSilence       = errors.New("it has been silent for GoneAfter")
	errNoSender      = errors.New("no user is registered at the sender's address under its name")
	errNoRecipient   = errors.New("the recipient is not registered, or another user has its address")
	errRelayTooLarge = errors.New("the message is too large for the transport")
)

// noteAbout returns a note about a guardian, with its address if that is known.
func (t *peerTable) noteAbout(kind transport.NoteKind, name string) transport.Note {
	note := transport.Note{Kind: kind, Name: name}
	if kind.Unit == "seq" {
		note.Number = uint64(t.group.set.seq)
	}
	if p := t.byName[name]; p != nil {
		note.Peer = t.addrOf(p)
	}
	return note
}

// note writes a note about a guardian.
func (t *peerTable) note(kind transport.NoteKind, name string) { t.book.Add(t.noteAbout(kind, name)) }

// notePath writes a note if the path to a member has changed since the last round.
func (t *peerTable) notePath(p *peer) {
	direct := p.isDirect(t.now)
	switch {
	case direct == p.wasDirect:
	case direct:
		t.note(notePathDirect, p.name)
	default:
		t.note(notePathRelayed, p.name)
	}
	p.wasDirect = direct
}

// noteChange writes a note for each part of a change of the group.
func (g *Guardian) noteChange(change GroupChanged) {
	for _, name := range change.Left {
		g.peers.note(noteMemberLeft, name)
	}
	for _, name := range change.Joined {
		g.peers.note(noteMemberJoined, name)
	}
	for _, penguin := range change.Removed {
		g.book.Add(transport.Note{Kind: notePenguinRemoved, Name: penguin.Name, Number: uint64(change.Seq)})
	}
	for _, penguin := range change.Added {
		g.book.Add(transport.Note{Kind: notePenguinAdded, Name: penguin.Name, Number: uint64(change.Seq)})
	}
}
