package chat

import (
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// The methods here are the half of [sharing] that gives this member's state to others.

// request asks the application for a snapshot, at the present end of its events.
func (s *sharing) request(id uint64) *upload {
	if s.inbox.requests == 0 {
		s.requestedAt = s.now
	}
	s.inbox.push(delivery{event: StateRequest{id: id}, cost: entryBytes})
	s.servedAt = s.now
	return &upload{snapshot: snapshot{id: id}, index: s.log.last()}
}

// overdue reports whether the application has left a request unread for long, or has taken
// too long to answer one. The member then counts as busy, so that it is evicted if it reads
// nothing at all, and another becomes the source.
func (s *sharing) overdue() bool {
	unread := s.inbox.requests > 0 && s.now.Sub(s.requestedAt) >= s.cfg.Timeout
	return (unread || s.snapshotOverdue()) && !s.cfg.StateOptional
}

// snapshotOverdue reports whether the application has been taking a snapshot for too long. It
// began with its last read, which the node may have yet to date.
func (s *sharing) snapshotOverdue() bool {
	dated := s.reading.read == s.inbox.read
	return s.inbox.taking != 0 && dated && s.now.Sub(s.reading.readAt) >= s.cfg.SnapshotTimeout
}

// find returns the snapshot or the offer with an id, or nil.
func (s *sharing) find(id uint64) *upload {
	for _, uploads := range [][]*upload{s.snapshots, s.offers} {
		if i := slices.IndexFunc(uploads, func(u *upload) bool { return u.id == id }); i >= 0 {
			return uploads[i]
		}
	}
	return nil
}

// give takes the application's answer to a request, unless nobody needs it any more.
func (s *sharing) give(id uint64, data []byte) {
	if s.inbox.taking == id {
		s.inbox.taking = 0
	}
	if u := s.find(id); u != nil && !u.complete() {
		u.fill(data)
		s.servedAt = s.now
	}
}

// offer returns the id of the oldest state from before a merge that is ready, or zero.
func (s *sharing) offer() uint64 {
	for _, u := range s.offers {
		if u.complete() && !u.logged {
			return u.id
		}
	}
	return 0
}

// onFetch handles a member's request for pieces, which may come before the snapshot is ready.
func (s *sharing) onFetch(from transport.Addr, m *Message) bool {
	u := s.find(m.detail().state)
	if u == nil || s.members.byID[m.from] == nil {
		return false
	}
	u.onFetch(from, m)
	if u.complete() {
		s.servedAt = s.now
	}
	s.wakeBy(transport.Due)
	return true
}

// serving reports whether a transfer from this member is making progress. A snapshot that the
// application is taking counts as progress until it is overdue.
func (s *sharing) serving() bool {
	if u := s.find(s.inbox.taking); u != nil && !u.complete() && !s.snapshotOverdue() {
		return true
	}
	return len(s.snapshots)+len(s.offers) > 0 && s.now.Sub(s.servedAt) < s.cfg.Timeout
}

// forgetSnapshots drops what nobody is fetching. The leader has said so of the views up to
// the index known: the oldest that is still needed is at keepFrom, or none is if that is zero.
func (s *sharing) forgetSnapshots(keepFrom, known uint64) {
	s.snapshots = slices.DeleteFunc(s.snapshots, func(u *upload) bool {
		return u.index <= known && (keepFrom == 0 || u.index < keepFrom)
	})
}
