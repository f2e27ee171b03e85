package chat

import (
	"errors"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// maxOffers is how many states from before merges a member keeps. Each waits only until
// the leader has put it in the log, so more than one is rare.
const maxOffers = 8

// sharing is a member's side of state transfer. It also decides when the application is
// told of a view, since that may have to wait for the state.
//
// A member that enters a group, alone or by a merge, awaits the group's state. A view names
// a source, whose application takes a snapshot right after that view. The member fetches it,
// and holds back the view and all that follows until it has. If the source or the leader
// goes first, the member is an orphan until a later view names another source. What it held
// back is then part of the state, so its application sees it enter at that later view.
//
// Before a merge replaces a member's state, its application takes a snapshot. The member
// offers that to the leader, which puts it in the log for all: see [reconciler].
type sharing struct {
	*env
	members *membership
	log     *log
	inbox   *inbox
	reading *reading

	wait    *wait // nil while the member has the group's state
	failure error // why the member must stop

	snapshots   []*upload      // for members that enter
	offers      []*upload      // from before merges, oldest first
	requestedAt transport.Time // since when a StateRequest has been unread
	servedAt    transport.Time // when a snapshot or an offer was last requested, given or fetched

	merging snapshot // the pieces so far of a state in the log
}

// wait is the time in which a member awaits the state.
type wait struct {
	seen      *roster   // the application's last view, or nil for a newcomer
	view      delivery  // the view in which the member will enter
	download  *download // nil for an orphan
	hadSource bool
}

// stateUnsupported is the error of a member that needs the state from a leader of the first release.
func stateUnsupported(leader string) error {
	return fmt.Errorf("%w: the leader %q runs a release without state transfer", errors.ErrUnsupported, leader)
}

// onView tells the application of the view that has just been installed, or holds it back.
func (s *sharing) onView(previous *roster, entering bool) {
	view := s.members.view
	sameLeader := previous != nil && previous.leader == view.leader && !entering
	if !sameLeader || s.members.alone() {
		s.snapshots = nil
		s.merging = snapshot{}
	}
	if entering && s.cfg.ShareState && s.wait == nil {
		s.beginWait(previous)
	}
	if s.wait == nil || (sameLeader && s.stillFetching()) {
		s.inbox.push(s.describe(previous))
	} else {
		s.restartWait(previous)
	}
	anyFetches := s.members.anyPeer(func(p *peer) bool { return p.traits.has(traitFetches) })
	if view.source == s.id && anyFetches && s.cfg.ShareState && s.wait == nil {
		s.snapshots = append(s.snapshots, s.request(view.id))
	}
	for _, u := range slices.Concat(s.snapshots, s.offers) {
		u.readers = slices.DeleteFunc(u.readers, func(r reader) bool { return s.members.byID[r.id] == nil })
	}
}

func (s *sharing) describe(previous *roster) delivery {
	return delivery{event: s.members.describe(previous), cost: (&entry{roster: s.members.view}).cost()}
}

func (s *sharing) beginWait(seen *roster) {
	if seen != nil && s.members.view.extended() {
		if len(s.offers) == maxOffers {
			s.offers = slices.Delete(s.offers, 0, 1)
			s.note(noteStateLost, nil, 0, errTooManyOffers)
		}
		// The complement cannot be mistaken for the id of the group's snapshot as of this view.
		s.offers = append(s.offers, s.request(^s.members.view.id))
	}
	s.wait = &wait{seen: seen}
}

// stillFetching reports whether a download outlasts the new view.
func (s *sharing) stillFetching() bool {
	d := s.wait.download
	return d != nil && s.members.byID[d.source.id] == d.source && !s.members.self.traits.has(traitFetches)
}

// restartWait makes the present view the one in which the member enters, and goes by what
// that says of the state.
func (s *sharing) restartWait(previous *roster) {
	w, view := s.wait, s.members.view
	if w.download != nil && s.cfg.StateOptional {
		s.goOnWithout(w.download.source, errSourceGone)
		s.inbox.push(s.describe(previous))
		return
	}
	s.inbox.hold()
	for _, u := range s.offers {
		u.logged = false // All who have combined it with their state may be gone.
	}
	w.download = nil
	w.view = s.describe(w.seen)
	leader := s.members.byID[view.leader]
	source := s.members.byID[view.source]
	switch {
	case source == s.members.self:
		s.becomeFirstHolder()
	case source != nil && s.members.self.traits.has(traitFetches):
		w.download = newDownload(s.env, source, view.id)
		w.hadSource = true
		s.note(noteStateFetching, source, 0, nil)
	case s.cfg.StateOptional && view.extended():
		s.endWait(nil) // No member has a state to give.
	case s.cfg.StateOptional:
		s.note(noteStateUnsupported, leader, 0, nil)
		s.endWait(nil)
	case !view.extended():
		s.failure = stateUnsupported(leader.nickname)
	}
}

// becomeFirstHolder makes this member's state the group's, since no member has that. A
// newcomer that was promised a state through its contact must not pass off an empty one for it.
func (s *sharing) becomeFirstHolder() {
	w := s.wait
	switch {
	case !w.hadSource:
		s.endWait(nil)
	case w.seen == nil && s.cfg.Contact != "":
		s.failure = fmt.Errorf("%w: %w", ErrJoinFailed, errHoldersGone)
	default:
		s.goOnWithout(nil, errHoldersGone)
	}
}

func (s *sharing) goOnWithout(source *peer, cause error) {
	s.note(noteStateLost, source, 0, cause)
	s.endWait(nil)
}

// endWait gives the application its view, the state if there is one, and what was held back.
func (s *sharing) endWait(state *State) {
	w := s.wait
	s.wait = nil
	view, _ := w.view.event.(View)
	view.Missed = view.Missed || w.seen != nil
	view.StateFollows = state != nil
	first := []delivery{{event: view, cost: w.view.cost}}
	if state != nil {
		first = append(first, delivery{event: *state, cost: entryBytes})
	}
	s.inbox.release(first...)
	s.forgetLoggedOffers()
	s.wakeBy(transport.Due)
}

// silences reports whether the member must send none of its messages yet. They could end up
// inside the state, and would then never come back to it.
func (s *sharing) silences() bool { return s.wait != nil && !s.cfg.StateOptional }

// flags returns what an ACK says of the transfer.
func (s *sharing) flags() flags {
	if s.wait == nil {
		return 0
	}
	return flagAwaiting | flagOrphan.when(s.wait.download == nil)
}

// onPiece takes a STATE, and reports whether this member is fetching it.
func (s *sharing) onPiece(m *Message) bool {
	if s.wait == nil || s.wait.download == nil {
		return false
	}
	d := s.wait.download
	inPlace := d.onPiece(m)
	if inPlace {
		s.inbox.read++ // Should its backlog fill even so, the leader sees that it is not stuck.
	}
	if d.complete() {
		state := d.event(false)
		s.note(noteStateReceived, d.source, uint64(state.Size), nil)
		s.endWait(&state)
	}
	return inPlace
}

// onLoggedPiece collects the state of a group that merged. The leader starts it over
// whenever a member enters, so all who get the last piece have had the others.
func (s *sharing) onLoggedPiece(p *piece) {
	if p.index == 0 {
		s.merging = snapshot{id: p.state}
	}
	if !s.cfg.ShareState || !s.merging.lacks(p) {
		return
	}
	s.merging.pieces = append(s.merging.pieces, p)
	if p.last() {
		state := s.merging.event(true)
		s.merging = snapshot{}
		if own := s.find(p.state); own != nil {
			own.logged = true
		}
		s.forgetLoggedOffers()
		s.inbox.push(delivery{event: state, cost: entryBytes})
		s.note(noteStateMerged, nil, uint64(state.Size), nil)
	}
}

// forgetLoggedOffers waits until the application is sure to get them back.
func (s *sharing) forgetLoggedOffers() {
	if s.wait == nil {
		s.offers = slices.DeleteFunc(s.offers, func(u *upload) bool { return u.logged })
	}
}

// tick does the work of both ends of a transfer, and returns when it is next due.
func (s *sharing) tick() transport.Time {
	for _, u := range s.snapshots {
		u.flush(s.env)
	}
	for _, u := range s.offers {
		u.flush(s.env)
	}
	if s.wait == nil || s.wait.download == nil {
		return transport.Never
	}
	d := s.wait.download
	if s.cfg.StateOptional && s.now.Sub(d.advancedAt) >= s.cfg.Patience {
		s.goOnWithout(d.source, errSourceSilent)
		return transport.Never
	}
	if d.failures == stalledAfter && s.now >= d.retryAt {
		s.note(noteStateStalled, d.source, 0, nil)
	}
	return d.tick()
}

// stalledAfter is how many requests in vain are worth a note. They take about four Timeouts.
const stalledAfter = 5

// stop frees what is kept. Events that still wait for the state are of no use without it.
func (s *sharing) stop() {
	switch {
	case s.wait == nil:
	case s.cfg.StateOptional:
		s.endWait(nil)
	default:
		s.inbox.hold()
		s.inbox.release()
	}
	*s = sharing{env: s.env, members: s.members, log: s.log, inbox: s.inbox, reading: s.reading}
}
