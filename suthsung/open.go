package suthsung

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/transport"
)

// Create founds a room in folder, which must not hold one, with this user as its
// admin. It ends with [Opened].
func (n *Node) Create(now transport.Now, folder, name string) (transport.ID, error) {
	if err := checkName("room name", name); err != nil {
		return 0, err
	}
	return n.load(now, folder, func(r *room, opened func(error)) {
		if r.id != (entry.Hash{}) || r.journal.size > 0 {
			opened(fmt.Errorf("suthsung: create a room in %s: %w", folder, fs.ErrExist))
			return
		}
		body := entry.Body{Stamp: r.nextStamp(), Session: n.self.Session, Text: []byte(name)}
		_, _ = n.cfg.Rand.Read(body.Nonce[:]) // never fails
		id, founding := n.signer.Found(body)
		r.setID(id)
		r.state = roomOpen
		r.queue(founding, opened)
	})
}

// OpenRoom opens the room in folder, and calls its members at the addresses stored
// there. It ends with [Opened], without waiting for them. Opening a room that is
// open changes nothing.
func (n *Node) OpenRoom(now transport.Now, folder string) (transport.ID, error) {
	if r := n.roomIn(folder); r != nil && r.state == roomOpen {
		id, err := n.begin(now)
		if err == nil {
			n.finish(Opened{ID: id, Room: RoomID(r.id)})
		}
		return id, err
	}
	return n.load(now, folder, func(r *room, opened func(error)) {
		if r.id == (entry.Hash{}) {
			opened(fmt.Errorf("suthsung: no room can be read in %s (an invitation can restore it): %w", folder, fs.ErrNotExist))
			return
		}
		opened(r.start())
	})
}

// Join enters a room that this user has been added to, keeping it in folder. It
// ends with [Opened], once the device has the log and has added its session. On
// a device that has the room already, Join also tells it the inviter's address,
// and calls the inviter even if the log has it as removed: it may be back.
//
// If Join fails, the room stays open only if the device has some of its log.
func (n *Node) Join(now transport.Now, folder string, invitation Invitation) (transport.ID, error) {
	switch {
	case invitation.device() == n.self:
		return 0, errors.New("suthsung: this device made the invitation")
	case invitation.Addr == "" && !n.cfg.PeerJS:
		return 0, errors.New("suthsung: the invitation has no address: it was made for PeerJS")
	case len(invitation.Addr) > message.MaxAddrBytes || invitation.Room == RoomID{}:
		return 0, errors.New("suthsung: the invitation has a bad address or room id")
	}
	if r := n.roomIn(folder); r != nil && r.state == roomOpen && RoomID(r.id) == invitation.Room {
		if r.joining != nil {
			return 0, errFull
		}
		id, err := n.begin(now)
		if err == nil {
			r.join(invitation, r.opener(id))
		}
		return id, err
	}
	return n.load(now, folder, func(r *room, opened func(error)) {
		if r.id != (entry.Hash{}) && RoomID(r.id) != invitation.Room {
			opened(fmt.Errorf("suthsung: %s holds another room: %w", folder, fs.ErrExist))
			return
		}
		r.setID(entry.Hash(invitation.Room))
		if err := r.start(); err != nil {
			opened(err)
			return
		}
		r.join(invitation, opened)
	})
}

func (n *Node) roomIn(folder string) *room {
	if i := slices.IndexFunc(n.rooms, func(r *room) bool { return r.folder == folder && r.state != roomClosed }); i >= 0 {
		return n.rooms[i]
	}
	return nil
}

// load begins a command that reads a folder first.
func (n *Node) load(now transport.Now, folder string, then func(r *room, opened func(error))) (transport.ID, error) {
	if !fs.ValidPath(folder) || folder == "." {
		return 0, fmt.Errorf("suthsung: %q is not a folder within the home", folder)
	}
	if r := n.roomIn(folder); r != nil && r.state == roomOpen {
		return 0, fmt.Errorf("suthsung: %s holds an open room: %w", folder, fs.ErrExist)
	} else if r != nil {
		return 0, errFull
	}
	id, err := n.begin(now)
	if err != nil {
		return 0, err
	}
	r := &room{node: n, folder: folder, byAddr: make(map[transport.Addr]*peer)}
	r.meta.name, r.book.file.name = metaName, peersName
	n.rooms = append(n.rooms, r)
	opened := r.opener(id)
	r.load(func(err error) {
		if err != nil {
			opened(wrap("read "+folder, err))
		} else {
			then(r, opened)
		}
	})
	return id, nil
}

// opener returns the function that ends a command which opens r.
func (r *room) opener(id transport.ID) func(error) {
	return func(err error) {
		done := Opened{id, RoomID(r.id), err}
		if err != nil && r.state == roomOpen && r.log.Total().Count == 0 {
			r.close(func(error) { r.node.finish(done) })
			return
		}
		if r.state == roomLoading {
			r.state = roomClosed
		}
		r.node.finish(done)
	}
}

// start puts a loaded room to work.
func (r *room) start() error {
	if other, err := r.node.room(RoomID(r.id)); err == nil {
		return fmt.Errorf("suthsung: the room is already open in %s: %w", other.folder, fs.ErrExist)
	}
	r.index()
	r.state, r.meta.stale, r.book.file.stale = roomOpen, true, true
	r.mendLog()
	r.workOff()
	return nil
}

// joining is a Join in progress.
type joining struct {
	opened   func(error)
	deadline transport.Time
	synced   bool
	// first means that the device had none of the log.
	first bool
}

// isNew reports whether the inviter is still supplying the log. Other members
// wait until then, or each would send all of it too.
func (r *room) isNew() bool { return r.joining != nil && r.joining.first && !r.joining.synced }

func (r *room) join(invitation Invitation, opened func(error)) {
	j := &joining{opened: opened, deadline: r.node.now.Mono.Add(r.node.cfg.Timeout)}
	r.joining, j.first = j, r.log.Total().Count == 0
	inviter := r.book.met(invitation.device(), invitation.Addr)
	var attempt func(int, error)
	try := func() {
		// This log may have the inviter as removed only because it is behind.
		if inviter.channels == 0 && !r.trusts(inviter.Device) {
			r.call(inviter)
		}
		r.syncAll(attempt)
	}
	attempt = func(devices int, err error) {
		switch {
		case r.joining != j:
		case devices > 0:
			j.synced = true
			r.node.wakeBy(transport.Due)
		case errors.Is(err, transport.ErrLinkClosed) && !r.node.passed(j.deadline):
			// The link was on its way down, for another reason.
			try()
		default:
			r.endJoin(wrap("join", err))
		}
	}
	try()
}

func (r *room) tickJoin() {
	switch j := r.joining; {
	case j == nil || !j.synced:
	case r.journal.err != nil:
		r.endJoin(wrap("join", r.journal.err))
	case !r.isMember(r.node.self.User):
		r.endJoin(wrap("join", ErrNotMember))
	case r.author.listed && r.journal.idle() && r.book.file.idle():
		r.endJoin(wrap("join", r.book.file.err))
	}
}

func (r *room) endJoin(err error) {
	if j := r.joining; j != nil {
		r.joining = nil
		r.node.wakeBy(transport.Due)
		j.opened(err)
	}
}
