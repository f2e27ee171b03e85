package suthsung

import (
	"errors"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/authority"
	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/transport"
)

// authorState is what this device's next entry follows.
type authorState struct {
	stamp entry.Stamp
	prev  entry.Hash
	// acting means that an act is on its way to the disk. The next act waits, so
	// that it sees this one.
	acting bool
	// listed means that META has this device's session; adding, that it soon will.
	listed, adding bool
}

func (a *authorState) follow(e *entry.Entry) {
	if a.stamp = e.Stamp; !e.Kind.IsAct() {
		a.prev = e.Hash
	}
}

// nextStamp sorts after every entry that is not far in the future. Following
// those too would let one wrong clock drag everybody's stamps along.
func (r *room) nextStamp() entry.Stamp {
	now, tolerance := r.node.now.UnixNano, int64(r.node.cfg.ClockTolerance)
	horizon := entry.StampAt(now+tolerance) + entry.PerSecond - 1
	var floor entry.Stamp
	if latest := r.log.At(r.log.Through(entry.LastKey(horizon)).Count - 1); latest != nil {
		floor = latest.Stamp
	}
	// The device's own last stamp may lie a little beyond, if it followed one at
	// the very edge. Further out, the clock has been put back.
	if r.author.stamp < entry.StampAt(now+2*tolerance)+2*entry.PerSecond {
		floor = max(floor, r.author.stamp)
	}
	return entry.NextStamp(now, floor, r.node.cfg.Rand)
}

// write signs an entry and queues it for the disk.
func (r *room) write(body entry.Body, done func(*entry.Entry, error)) {
	self := r.node.self
	body.Stamp, body.Session = r.nextStamp(), self.Session
	if r.history.Cite(self.User, &body); !body.Kind.IsAct() {
		body.Prev = r.author.prev
	}
	e := r.node.signer.Sign(r.id, body)
	r.author.follow(e)
	r.queue(e, func(err error) { done(e, err) })
}

// confirm ends the command that wrote e.
func (r *room) confirm(id transport.ID, e *entry.Entry, err error) {
	done := Confirmed{ID: id, Err: err}
	if err == nil {
		done.Entry = r.view(e)
	}
	r.node.finish(done)
}

func (r *room) addOwnSession() {
	a := &r.author
	if a.listed || a.adding || r.mayPost() != nil || !r.node.passed(r.journal.retryAt) {
		return
	}
	// The entry may be among those that a first sync is about to bring.
	if r.joining != nil && !r.joining.synced {
		return
	}
	a.adding = true
	r.write(entry.Body{Kind: entry.AddSession}, func(*entry.Entry, error) { a.adding = false })
}

func (r *room) mayPost() error {
	switch {
	case r.state != roomOpen:
		return errClosed
	case !r.isMember(r.node.self.User):
		return fmt.Errorf("suthsung: %q is %w", r.node.signer.Name, ErrNotMember)
	case r.isFull(entry.PostMessage):
		return fmt.Errorf("suthsung: the log is %w: the limit is %d entries", transport.ErrTooLarge, r.node.cfg.MaxEntries)
	}
	return nil
}

// Say posts a message. It ends with [Confirmed].
func (n *Node) Say(now transport.Now, room RoomID, text string) (transport.ID, error) {
	r, err := n.room(room)
	if err != nil {
		return 0, err
	}
	if err := checkText("message", text, MaxTextBytes); err != nil {
		return 0, err
	}
	if err := r.mayPost(); err != nil {
		return 0, err
	}
	id, err := n.begin(now)
	if err == nil {
		r.write(entry.Body{Kind: entry.PostMessage, Text: []byte(text)}, func(e *entry.Entry, err error) { r.confirm(id, e, err) })
	}
	return id, err
}

// AddGuest lets a user in. If it is a member already, nothing changes, and any
// member may ask. Like the other changes of membership, it ends with [Confirmed],
// and returns [transport.ErrFull] while another is on its way to the disk.
func (n *Node) AddGuest(now transport.Now, room RoomID, user UserID) (transport.ID, error) {
	return n.act(now, room, entry.AddGuest, user)
}

// AddAdmin lets a user in as an admin, junior to all the present ones.
func (n *Node) AddAdmin(now transport.Now, room RoomID, user UserID) (transport.ID, error) {
	return n.act(now, room, entry.AddAdmin, user)
}

// Promote makes a guest an admin, junior to all the present ones.
func (n *Node) Promote(now transport.Now, room RoomID, user UserID) (transport.ID, error) {
	return n.act(now, room, entry.PromoteGuest, user)
}

// Demote makes a guest of a more junior admin, or of this user if it is not the
// last admin.
func (n *Node) Demote(now transport.Now, room RoomID, user UserID) (transport.ID, error) {
	return n.act(now, room, entry.DemoteAdmin, user)
}

// Remove shuts out a guest, or an admin whom this user may demote. Its posts that
// this device has stay in effect; any others are void.
func (n *Node) Remove(now transport.Now, room RoomID, user UserID) (transport.ID, error) {
	return n.act(now, room, entry.RemoveMember, user)
}

func (n *Node) act(now transport.Now, room RoomID, kind entry.Kind, user UserID) (transport.ID, error) {
	r, err := n.room(room)
	if err != nil {
		return 0, err
	}
	if r.author.acting || (kind == entry.RemoveMember && len(r.journal.drafts) > 0) {
		return 0, errFull
	}
	// An act voids what it has not seen, and that must not be what merely waits.
	n.now = now
	n.wakeBy(transport.Due)
	r.mergeHeld()
	body := entry.Body{Kind: kind, Target: entry.UserID(user)}
	needed, err := r.mayAct(kind, body.Target)
	if err != nil {
		return 0, fmt.Errorf("suthsung: %w", err)
	}
	id, err := n.begin(now)
	if err != nil {
		return 0, err
	}
	if !needed {
		n.finish(Confirmed{ID: id})
		return id, nil
	}
	r.author.acting = true
	r.write(body, func(e *entry.Entry, err error) {
		r.author.acting = false
		r.confirm(id, e, err)
	})
	return id, nil
}

// mayAct spares the user an act that would be void, or change nothing.
func (r *room) mayAct(kind entry.Kind, target entry.UserID) (needed bool, err error) {
	self, role, admins := r.node.self.User, r.history.Role(target), r.history.Admins()
	switch {
	case target == entry.UserID{}:
		return false, errors.New("the user id is zero")
	case !r.isMember(self):
		return false, fmt.Errorf("%q is %w", r.node.signer.Name, ErrNotMember)
	case kind == entry.AddGuest && role.IsMember():
		return false, nil
	case !slices.Contains(admins, self):
		return false, fmt.Errorf("%w: only an admin can change the membership", ErrNotAllowed)
	case r.isFull(kind):
		return false, fmt.Errorf("the log is %w", transport.ErrTooLarge)
	case kind <= entry.PromoteGuest && role != authority.Admin && !r.history.CanOutlast(target):
		return false, fmt.Errorf("%w: that user has been demoted or removed over %d times", ErrNotAllowed, authority.MaxRevocations)
	case kind == entry.AddGuest || kind == entry.AddAdmin:
		return role != authority.Admin, nil
	case !role.IsMember():
		return false, fmt.Errorf("that user is %w", ErrNotMember)
	case role == authority.Guest:
		return kind != entry.DemoteAdmin, nil
	case kind == entry.PromoteGuest:
		return false, nil
	case !r.history.Outranks(self, target):
		return false, fmt.Errorf("%w: that admin is more senior", ErrNotAllowed)
	case len(admins) == 1:
		return false, fmt.Errorf("%w: a room keeps its last admin; promote someone first", ErrNotAllowed)
	}
	return true, nil
}
