package suthsung

import (
	"bytes"
	"fmt"
	"iter"
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/message"
)

// todo lists what new entries call for. It is worked off once a whole batch is
// in the log, so the membership is settled once for all of them.
type todo struct {
	// meta means that some user has a new session, or has given its name.
	meta bool
	// files are posts whose files have yet to be looked for, and undecided those
	// that are not in effect, as far as the log tells so far.
	files, undecided []*entry.Entry
	// sessions counts the entries that META lists them from.
	sessions int
}

// insert adds an entry whose signature is good, and reports whether it is new.
// It may still be void: that can change with every later entry, so the log keeps
// it, and logs converge whatever their members think of an entry.
func (r *room) insert(e *entry.Entry) bool {
	if !r.log.Insert(e) {
		return false
	}
	r.todo.meta = r.todo.meta || e.Kind == entry.AddSession || r.history.Name(e.Author.ID) == ""
	r.history.Add(e)
	switch e.Kind {
	case entry.PostFile:
		r.todo.files = append(r.todo.files, e)
	case entry.AddSession:
		r.todo.sessions++
	default:
	}
	if e.Author.ID == r.node.self.User && e.Session == r.node.self.Session && len(r.journal.drafts) == 0 {
		r.author.follow(e)
	}
	return true
}

// check returns those of a peer's entries that are new and properly signed. A bad
// one is counted and skipped, and does not keep the others out.
func (r *room) check(raws [][]byte) (good []*entry.Entry) {
	for _, raw := range raws {
		e, err := r.parser.Parse(raw)
		switch {
		case err == nil && r.log.Has(e.Key):
		case err != nil || r.isFull(e.Kind) || !e.Verify():
			r.node.dropped++
		default:
			e.Raw = bytes.Clone(raw)
			good = append(good, e)
		}
	}
	return good
}

// isFull leaves room for acts, so that whoever filled the log can be removed.
func (r *room) isFull(kind entry.Kind) bool {
	if kind.IsAct() {
		return r.history.Acts() >= r.node.cfg.MaxEntries
	}
	return r.log.Total().Count >= r.node.cfg.MaxEntries
}

// merge adds checked entries from a peer.
func (r *room) merge(entries []*entry.Entry, from *peer) {
	entries = slices.DeleteFunc(entries, func(e *entry.Entry) bool { return !r.insert(e) })
	if len(entries) == 0 {
		return
	}
	r.journal.received = append(r.journal.received, entries...)
	r.workOff()
	for _, e := range entries {
		if view := r.view(e); !view.Void {
			r.node.notify(Received{RoomID(r.id), view})
		}
	}
	// The author has most likely pushed these to everyone. A short wait and one
	// round trip make sure, and carry them to members it cannot reach.
	for _, p := range r.peers {
		if p != from {
			p.syncSoon()
		}
	}
}

// publish adds this device's own entries, which are now durable.
func (r *room) publish(drafts []draft) {
	for _, d := range drafts {
		r.insert(d.Entry)
	}
	r.workOff() // first, so that a member does not get its own removal or what follows
	for page := range r.pages(len(drafts), func(i int) []byte { return drafts[i].Raw }) {
		for _, p := range r.peers {
			if p.open && r.node.links.Full(p.addr) {
				p.syncSoon()
			} else if p.open {
				p.send(message.Message{Kind: message.Push, Entries: page})
			}
		}
	}
	for _, d := range drafts {
		d.done(nil)
	}
}

// pages groups n entries into messages.
func (r *room) pages(n int, raw func(i int) []byte) iter.Seq[[][]byte] {
	return func(yield func([][]byte) bool) {
		for i := 0; i < n; {
			var page [][]byte
			for size := 0; i < n && size < r.node.cfg.PageBytes && len(page) < message.MaxEntries; i++ {
				page, size = append(page, raw(i)), size+len(raw(i))
			}
			if !yield(page) {
				return
			}
		}
	}
}

// workOff does what the todo list says.
func (r *room) workOff() {
	work := r.history.Work()
	changes, settled := r.history.Settle()
	for _, e := range changes.Voided {
		r.node.notify(Voided{RoomID(r.id), r.view(e)})
	}
	for _, id := range changes.Restored {
		r.node.notify(Restored{RoomID(r.id), UserID(id)})
	}
	if settled {
		for _, p := range r.peers {
			if p.admitted && !r.isMember(p.device.User) {
				p.refuse(fmt.Errorf("%q is %w", p.name, ErrNotMember))
			}
		}
	}
	t := &r.todo
	if settled || t.meta {
		r.owe(r.history.Work() - work + int64(r.history.Acts()+t.sessions+len(t.undecided)))
		r.membersChanged()
		t.files, t.undecided, t.meta = append(t.files, t.undecided...), nil, false
	}
	for _, e := range t.files {
		if r.history.InEffect(e) {
			r.posted(e.Body().File)
		} else {
			t.undecided = append(t.undecided, e)
		}
	}
	t.files = nil
}

func (r *room) membersChanged() {
	self := r.node.self
	r.meta.stale = true
	r.author.listed = slices.Contains(r.history.Sessions(self.User), self.Session)
	r.findChannelIDs()
	r.book.redialAt = 0
}
