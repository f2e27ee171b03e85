package chat

import (
	"errors"
	"slices"

	"github.com/stepnet/stepnet/internal/pure/notekind"
	"github.com/stepnet/stepnet/transport"
)

// The kinds of note. docs/notes-and-metrics.md says what to do about each.
var (
	noteViewChanged     = notekind.Info("chat.view_changed", "entered a view with this leader", "members")
	noteMemberJoined    = notekind.Info("chat.member_joined", "a member joined", "")
	noteMemberLeft      = notekind.Info("chat.member_left", "a member left", "")
	notePeerUnreachable = notekind.Info("chat.peer_unreachable", "the group went on without a member", "")
	notePeerBack        = notekind.Info("chat.peer_back", "a lost member is back", "")
	notePeerMoved       = notekind.Info("chat.peer_moved", "a member speaks from a new address", "")
	noteElectionStarted = notekind.Info("chat.election_started", "started an election to replace this leader", "")
	noteLeaderElected   = notekind.Info("chat.leader_elected", "a new leader took over", "")
	noteGroupsMerged    = notekind.Info("chat.groups_merged", "two groups merged under this leader", "members")
	noteStateFetching   = notekind.Info("chat.state_fetching", "fetching the group's state", "")
	noteStateReceived   = notekind.Info("chat.state_received", "received the group's state", "bytes")
	noteStateMerged     = notekind.Info("chat.state_merged", "received the state of a group that merged", "bytes")

	noteSlowReader       = notekind.Warn("chat.slow_reader", "a member's backlog is full, so the group goes at its pace", "bytes")
	noteMemberStuck      = notekind.Warn("chat.member_stuck", "evicting a member that answers but makes no progress", "")
	noteResigned         = notekind.Warn("chat.resigned", "this leader goes on alone", "")
	notePaused           = notekind.Warn("chat.paused", "this process did not run for a while", "milliseconds")
	noteJoinRefused      = notekind.Warn("chat.join_refused", "refused a member", "")
	noteStateStalled     = notekind.Warn("chat.state_stalled", "the source of the state sends nothing", "")
	noteStateLost        = notekind.Warn("chat.state_lost", "going on without a state", "")
	noteStateUnsupported = notekind.Warn("chat.state_unsupported", "a member runs a release without state transfer", "")
	noteStopped          = notekind.Warn("chat.stopped", "this member has stopped", "")
)

// The causes that notes give.
var (
	errLeaderSilent   = errors.New("it is silent, or does not hear this member")
	errLeaderLeft     = errors.New("it has left")
	errLeaderResigned = errors.New("it has resigned")
	errNoVictor       = errors.New("the last election had no victor")
	errEvicted        = errors.New("it did not answer in time, or did not read")
	errRestarted      = errors.New("another process has its address")
	errNotReading     = errors.New("its application reads nothing")
	errHearsNobody    = errors.New("it hears none of its members")
	errSourceGone     = errors.New("the source or the leader went during the transfer")
	errSourceSilent   = errors.New("the source sent nothing for Config.Patience")
	errHoldersGone    = errors.New("every member that had the group's state is gone")
	errTooManyOffers  = errors.New("too many states from before merges wait to be handed on")
	errMergeRefused   = errors.New("it leads another group, with which this one does not merge")
	errMergeWaits     = errors.New("the state of a group that merged waits until it has left")
)

// UseNotebook implements [transport.Noter].
func (n *Node) UseNotebook(book *transport.Notebook) {
	n.book = book
	if n.replica.view != nil {
		n.note(noteViewChanged, n.replica.self, 1, nil) // A founder has its view from the start.
	}
}

// note adds a note about p, which may be nil.
func (e *env) note(kind transport.NoteKind, p *peer, number uint64, cause error) {
	note := transport.Note{Kind: kind, Number: number, Cause: cause}
	if p != nil {
		note.Peer = p.route
		note.Name = p.nickname
	}
	e.book.Add(note)
}

// noteView counts the view that has just been installed, and says how it came about.
func (r *replica) noteView(previous *roster) {
	view := r.view
	r.counts.views++
	if view.isMerge() {
		r.counts.merges++
	}
	if r.book == nil {
		return
	}
	leader, size := r.byID[view.leader], uint64(len(view.members))
	if previous != nil {
		r.noteChanges(previous)
	}
	switch {
	case view.isMerge():
		r.note(noteGroupsMerged, leader, size, nil)
	case previous != nil && previous.leader != view.leader:
		r.note(noteLeaderElected, leader, 0, nil)
	}
	r.note(noteViewChanged, leader, size, nil)
}

func (r *replica) noteChanges(previous *roster) {
	joined, left := r.changesSince(previous)
	for _, m := range left {
		note := transport.Note{Kind: noteMemberLeft, Peer: m.addr, Name: m.nickname}
		switch {
		case r.peerAt(m.addr) != nil:
			note.Cause = errRestarted
		case slices.ContainsFunc(r.view.lost, func(lost member) bool { return lost.id == m.id }):
			note.Kind = notePeerUnreachable
			note.Cause = errEvicted
		}
		r.book.Add(note)
	}
	for _, m := range joined {
		kind := noteMemberJoined
		if slices.ContainsFunc(previous.lost, func(lost member) bool { return lost.id == m.id || lost.public() == m.public() }) {
			kind = notePeerBack
		}
		r.book.Add(transport.Note{Kind: kind, Peer: m.addr, Name: m.nickname})
	}
}

// noteStuck names the members that are about to be evicted although they answer.
func (d *failureDetector) noteStuck() {
	for _, p := range d.replica.peers {
		if d.stuck(p) && !d.silent(p) {
			var cause error
			if p.progress.busy {
				cause = errNotReading
			}
			d.note(noteMemberStuck, p, 0, cause)
		}
	}
}

func (d *failureDetector) noteResignation() {
	cause := errHearsNobody
	if d.stuck(d.replica.self) {
		cause = errNotReading
	}
	d.note(noteResigned, nil, 0, cause)
}

// noteSlowReaders names, once in a spell, each member that has set the pace for a Timeout.
func (d *failureDetector) noteSlowReaders() {
	for _, p := range d.replica.peers {
		if !p.progress.busy {
			continue
		}
		p.progress.busyBeats++
		if p.progress.busyBeats == int(d.cfg.Timeout/d.cfg.Heartbeat) {
			d.note(noteSlowReader, p, p.progress.backlog, nil)
		}
	}
}
