package suthsung

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/transport"
)

// inviterPatience is how long a Join waits for the inviter to answer, although another
// member has supplied the log. The inviter's may be more recent.
const inviterPatience = time.Second

// Join enters a room that this user has been added to, keeping it in folder. It calls
// all the addresses in the invitation together, and ends with [Opened] once the device
// has the log and has added its session. On a device that has the room already, Join
// also tells it those addresses, and calls the inviter even if the log has it as
// removed: it may be back.
//
// If Join fails, the room stays open only if the device has some of its log.
func (n *Node) Join(now transport.Now, folder string, invitation Invitation) (transport.ID, error) {
	extra, err := message.DecodeExtra([]byte(invitation.Extra))
	// This device's session at another address may be a copy of its folder.
	isElsewhere := func(addr transport.Addr) bool { return len(n.addrs) > 0 && !slices.Contains(n.addrs, addr) }
	mayBeCopy := isElsewhere(invitation.Addr) || slices.ContainsFunc(extra.Addrs, isElsewhere)
	switch {
	case err != nil:
		return 0, fmt.Errorf("suthsung: bad invitation: %w", err)
	case invitation.device() == n.self && !mayBeCopy:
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
		if err != nil {
			return 0, err
		}
		r.beginJoin(invitation, extra, func(err error) { r.finishOpening(id, err) })
		return id, nil
	}
	return n.load(now, folder, func(r *room, opened func(error)) {
		if r.hasID() && RoomID(r.id) != invitation.Room {
			opened(fmt.Errorf("suthsung: %s holds another room: %w", folder, fs.ErrExist))
			return
		}
		r.setID(entry.Hash(invitation.Room))
		if err := n.start(r); err != nil {
			opened(err)
			return
		}
		r.beginJoin(invitation, extra, opened)
	})
}

// joining is a Join in progress.
type joining struct {
	state   joinState
	inviter *contact
	// fromEmpty means that the device had none of the log.
	fromEmpty bool
	// call is the sync in progress, which began at since.
	call  *syncCall
	since transport.Time
	// retryUntil bounds the attempts that a closing link cuts short.
	retryUntil transport.Time
	opened     func(error)
}

func (r *room) isJoinSyncing() bool { return r.joining != nil && r.joining.state == joinSyncing }

// awaitsFirstLog reports whether the devices in the invitation are still supplying the
// log. The room takes no callers until then, and calls nobody else while one of them is
// connected, or each member would send all of it too.
func (r *room) awaitsFirstLog() bool { return r.isJoinSyncing() && r.joining.fromEmpty }

func (r *room) beginJoin(invitation Invitation, extra message.Extra, opened func(error)) {
	r.joining = &joining{
		inviter:    r.book.invitedBy(invitation.device(), invitation.Addr, extra.Addrs),
		fromEmpty:  r.replica.size() == 0,
		retryUntil: r.after(r.cfg.Timeout),
		opened:     opened,
	}
	for _, member := range extra.Members {
		r.book.vouchedFor(member, invitation.device().User)
	}
	r.gate.proof = nil
	for _, raw := range extra.Acts {
		// Whoever is shown these checks their signatures.
		if e, err := r.parser.Parse(raw); err == nil && e.Kind.IsAct() {
			r.gate.proof = append(r.gate.proof, e)
		}
	}
	r.syncForJoin(r.joining)
}

func (r *room) syncForJoin(j *joining) {
	// A sync calls only trusted contacts. But this log may have the inviter as removed
	// only because it is behind, and a copy of this device is no contact yet.
	if j.inviter.channels == 0 && (!r.book.trusts(j.inviter.Device) || j.inviter.Device == r.self) {
		r.dialer.call(j.inviter)
	}
	j.since = r.now.Mono
	call := &syncCall{done: func(devices int, err error) { r.onJoinSynced(j, devices, err) }}
	if j.call != nil && len(j.call.refusedAt) > 0 {
		// A refusal closes its link too, which must neither cause more attempts nor hide it.
		call.refusedAt = j.call.refusedAt
		call.err = j.call.err
	}
	j.call = call
	r.syncer.syncAll(j.call)
}

// tickJoin keeps the addresses at which nobody answers from holding up a Join that has
// its log.
func (r *room) tickJoin() transport.Time {
	j := r.joining
	if !r.isJoinSyncing() || len(j.call.synced) == 0 {
		return transport.Never
	}
	if !slices.Contains(j.call.synced, j.inviter.Device) {
		hasAnswered := slices.ContainsFunc(r.peers.list, func(p *peer) bool { return p.device == j.inviter.Device })
		if hasAnswered {
			return transport.Never
		}
		if waitUntil := j.since.Add(inviterPatience); r.now.Mono < waitUntil {
			return waitUntil
		}
	}
	j.becomeSaving()
	return transport.Due
}

func (r *room) onJoinSynced(j *joining, devices int, err error) {
	switch {
	case r.joining != j || j.state != joinSyncing:
		// That Join has gone on without this sync, or ended.
	case devices > 0:
		j.becomeSaving()
		r.wakeBy(transport.Due)
	case j.call.wasCutShort() && r.now.Mono < j.retryUntil:
		// The link was on its way down, for another reason.
		r.syncForJoin(j)
	default:
		r.endJoin(wrap("join", err))
	}
}

// advanceJoin ends a Join once the device could restart and still be in the room:
// its log, its session and the members' addresses are all on disk.
func (r *room) advanceJoin() {
	if r.joining == nil || r.joining.state != joinSaving {
		return
	}
	switch {
	case r.journal.err != nil:
		r.endJoin(wrap("join", r.journal.err))
	case !r.replica.isMember(r.self.User):
		r.endJoin(wrap("join", ErrNotMember))
	case r.author.sessionListed && r.journal.idle() && r.book.file.idle():
		r.endJoin(wrap("join", r.book.file.err))
	}
}

func (r *room) endJoin(err error) {
	j := r.joining
	if j == nil {
		return
	}
	r.joining = nil
	r.gate.proof = nil
	r.wakeBy(transport.Due)
	j.opened(err)
}
