package suthsungsim

import (
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/internal/pure/scope"
	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/suthsung"
	"github.com/stepnet/stepnet/suthsung/internal/logfile"
	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/transport/sim"
)

const (
	// storeTime is enough to replace a small file behind other writes.
	storeTime = time.Second
	// diskPause is how long a device leaves its disk alone after a failed write.
	diskPause = time.Second
	// maxDevices is the manual's limit on the devices of one user that are called.
	maxDevices = 16
)

// storedContacts returns the devices in the file of peers: those that were met, and those
// that were only heard of.
func (d *device) storedContacts() (contacts []message.Contact) {
	data, _ := d.node.Files().Get(peersPath)
	for _, record := range new(logfile.Scanner).Scan(data) {
		if c, ok := contactIn(record); ok {
			contacts = append(contacts, c)
		}
	}
	return contacts
}

func contactIn(record logfile.Record) (c message.Contact, ok bool) {
	fields := wire.NewReader(record.Data)
	if (record.Tag != logfile.TagContact && record.Tag != logfile.TagHint) || !fields.Next() {
		return c, false
	}
	return message.ReadContact(&fields), true
}

func isContactOf(c message.Contact, peer suthsung.Peer) bool {
	return suthsung.UserID(c.User) == peer.User && c.Session == peer.Session
}

// expectStored requires that the address of a peer who has just connected reaches the disk.
// Once its channel has ended, it may make way for later devices of the same user, or for
// another address at which the same device has been met.
func (d *device) expectStored(peer suthsung.Peer, node int) {
	since, channel := d.world.Elapsed(), d.channels[node]
	d.world.After(storeTime, func() (violation error) {
		stored := d.storedContacts()
		// A device can be connected at two addresses, and behind a NAT at none that works.
		listener := d.node.ListenerAt(peer.Addr)
		isThere := func(c message.Contact) bool {
			return isContactOf(c, peer) && (listener == nil || d.node.ListenerAt(c.Addr) == listener)
		}
		if !slices.ContainsFunc(stored, isThere) {
			violation = fmt.Errorf("%v has not stored where %s is", d.node, peer.Name)
		}
		if err := d.checkLoopback(stored); err != nil {
			return err
		}
		displaced := d.channels[node] != channel && countDevices(stored, peer.User) >= maxDevices
		hasEnded := d.channels[node] != channel || d.connected[peer.Addr] == nil
		moved := hasEnded && slices.ContainsFunc(stored, func(c message.Contact) bool { return isContactOf(c, peer) })
		// A copy's last frames under its old session arrive after it has taken a new one.
		other := d.devices[node]
		copied := other.mayBeTakenForCopy(since) || (d.sharedUntil > 0 && other.session() != peer.Session)
		return d.judge(ruleAddresses, displaced || (violation != nil && moved) || copied || d.mayNotHaveStored(since), violation)
	})
}

// checkLoopback requires that each loopback address which the device has leads to the user meant.
func (d *device) checkLoopback(contacts []message.Contact) error {
	for _, c := range contacts {
		if !scope.Local(c.Addr) || d.isCopy {
			continue
		}
		if n := d.node.ListenerAt(c.Addr); n == nil || d.users[n.Index()].signer.ID != c.User {
			return fmt.Errorf("addresses: %v was given %s for a device on another computer", d.node, c.Addr)
		}
	}
	return nil
}

// canCall reports whether no NAT keeps one device from calling another.
func canCall(caller, called *device) bool {
	return caller.node.ListenerAt(called.node.Addr()) == called.node
}

// mayNotHaveStored reports whether a fault has kept the device from its disk since a time.
func (d *device) mayNotHaveStored(since time.Duration) bool {
	return d.touched(stopFaults, since) || d.touched(sim.DiskFull, since-diskPause) || (d.disk.failedAt > 0 && d.disk.failedAt >= since-diskPause)
}

func countDevices(contacts []message.Contact, user suthsung.UserID) int {
	sessions := make(map[uint32]bool)
	for _, c := range contacts {
		if suthsung.UserID(c.User) == user {
			sessions[c.Session] = true
		}
	}
	return len(sessions)
}

// checkRestored requires that a room which has just opened calls the members that its
// file of peers had.
func (d *device) checkRestored(stored []message.Contact) (violation error) {
	peers, _ := d.machine.Peers(d.room) // the room is open
	for _, c := range stored {
		known := slices.ContainsFunc(peers, func(p suthsung.Peer) bool { return isContactOf(c, p) })
		isSelf := isContactOf(c, suthsung.Peer{User: d.user.id(), Session: d.session()})
		if d.view.members[suthsung.UserID(c.User)] && !known && !isSelf {
			violation = fmt.Errorf("%v has forgotten %s, which it had stored", d.node, c.Addr)
		}
	}
	return d.judge(ruleAddresses, false, violation)
}

// callsAsMember reports whether the device keeps calling another, which would answer.
func (d *device) callsAsMember(other *device) bool {
	peers, _ := d.machine.Peers(d.room) // none if the room is closed
	return other.open && slices.ContainsFunc(peers, func(p suthsung.Peer) bool { return d.node.ListenerAt(p.Addr) == other.node })
}

// calls also counts the calls that tell a removed user so. Those end once its device has
// taken the calling over, which a wipe undoes, so they count only for the same session.
func (d *device) calls(other *device) bool {
	isOther := func(c message.Contact) bool {
		return d.node.ListenerAt(c.Addr) == other.node && c.Session == other.session()
	}
	return d.callsAsMember(other) || (other.open && d.view.isRemoved(other.user.id()) && slices.ContainsFunc(d.storedContacts(), isOther))
}
