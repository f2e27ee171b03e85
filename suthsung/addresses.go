package suthsung

import (
	"slices"
	"time"

	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/suthsung/internal/authority"
	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/logfile"
	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/transport"
)

const (
	// maxHints bounds the addresses of one device that are known only by hearsay.
	maxHints = 3
	// maxDevices bounds the devices of one user that are called.
	maxDevices = 16
)

// addressBook holds where a room's other devices are, and keeps that in a file.
type addressBook struct {
	*roomEnv
	replica *replica

	// contacts are in the order in which they became known.
	contacts []*contact
	byDevice map[entry.Device]*contact
	file     mirror
	// formerAddrs are those that the file had for this device's own session.
	formerAddrs []transport.Addr
	// redialAt is no later than the time at which the next contact is due for a call.
	// It saves the dialer from visiting them all in each Tick.
	redialAt transport.Time
}

// contact is what is known of one device. Hearsay never replaces the address at
// which it proved its key, so a dishonest member cannot part two others.
type contact struct {
	entry.Device
	// met means that a channel or an invitation vouched for the device, at addr.
	met   bool
	addr  transport.Addr
	hints []hint
	// untried are the further addresses in its invitation, until it answers at one.
	untried []transport.Addr

	// channels counts those to the device that are open.
	channels int
	// refused means that it has sent REFUSE since a channel to it last opened.
	refused bool
	// refusedAt is where it last did so, until a channel opens there. refusalCalls counts the
	// calls to that address that were made while it was connected at another.
	refusedAt    transport.Addr
	refusalCalls int
	// noticeCalls counts those made to tell it of its user's removal, since then too.
	noticeCalls int
	// failures counts the steps of the back-off, which sets retryAt.
	failures int
	retryAt  transport.Time

	// The rest is for the operator. Away means that a note has called it unreachable.
	away      bool
	heardAt   transport.Time
	roundTrip time.Duration
	// refusalNoted names the last note on refusing it, since a channel to it last opened.
	refusalNoted string
	// entries is how many its log is known to have.
	entries int
}

// hint is an address that another member reported.
type hint struct {
	addr transport.Addr
	from entry.UserID
}

// addrs lists where the device may be, the most likely address first.
func (c *contact) addrs() (addrs []transport.Addr) {
	if c.addr != "" {
		addrs = append(addrs, c.addr)
	}
	addrs = append(addrs, c.untried...)
	for _, h := range slices.Backward(c.hints) {
		addrs = append(addrs, h.addr)
	}
	return addrs
}

// trusts reports whether a device may be called and shown credentials: it is a
// member's, or it was when last met and this log, perhaps damaged, has no word of it.
func (b *addressBook) trusts(device entry.Device) bool {
	role := b.replica.history.Role(device.User)
	c := b.byDevice[device]
	return role.IsMember() || (role == authority.Stranger && c != nil && c.met)
}

// findOrAdd returns a device's contact. At a limit it forgets an older one, but
// hearsay displaces no device that was met, and then the result is nil.
func (b *addressBook) findOrAdd(device entry.Device, hearsay bool) *contact {
	if c := b.byDevice[device]; c != nil {
		return c
	}
	if rivals := b.rivalsOf(device.User); len(rivals) > 0 {
		old := leastUseful(rivals)
		if old.met && hearsay {
			return nil
		}
		delete(b.byDevice, old.Device)
		b.contacts = slices.DeleteFunc(b.contacts, func(c *contact) bool { return c == old })
	}
	c := &contact{Device: device}
	b.contacts = append(b.contacts, c)
	b.byDevice[device] = c
	b.redialAt = transport.Due
	return c
}

// rivalsOf returns the contacts of which one must make way for a new device of a
// user, or nil if there is room.
func (b *addressBook) rivalsOf(user entry.UserID) []*contact {
	own := slices.DeleteFunc(slices.Clone(b.contacts), func(c *contact) bool { return c.User != user })
	switch {
	case len(own) >= maxDevices:
		return own
	case len(b.contacts) >= message.MaxContacts:
		return b.contacts
	}
	return nil
}

// leastUseful picks the oldest contact that was never met, or else the oldest that
// is not connected, or else the oldest.
func leastUseful(contacts []*contact) *contact {
	if i := slices.IndexFunc(contacts, func(c *contact) bool { return !c.met }); i >= 0 {
		return contacts[i]
	}
	if i := slices.IndexFunc(contacts, func(c *contact) bool { return c.channels == 0 }); i >= 0 {
		return contacts[i]
	}
	return contacts[0]
}

// met notes that a channel or an invitation has vouched for a device. On PeerJS,
// addr is empty.
func (b *addressBook) met(device entry.Device, addr transport.Addr) *contact {
	c := b.findOrAdd(device, false)
	c.met = true
	if addr != "" && addr != c.addr {
		c.addr = addr
		c.hints = nil
	}
	b.file.stale = true
	return c
}

// metOn notes a device that has proved its key on a channel.
func (b *addressBook) metOn(p *peer) *contact {
	if b.cfg.PeerJS {
		return b.met(p.device, "") // the log says where everyone is
	}
	c := b.met(p.device, p.addr)
	c.untried = nil
	return c
}

// heard notes an address that a member reported, and has it tried at once. The
// informant is zero for a hint from the file, which does not record it.
func (b *addressBook) heard(of message.Contact, informant entry.UserID) {
	c := b.findOrAdd(of.Device, true)
	if c == nil || of.Addr == "" || slices.Contains(c.addrs(), of.Addr) {
		return
	}
	// Each informant has one place, so that one cannot crowd out the others.
	if informant != (entry.UserID{}) {
		c.hints = slices.DeleteFunc(c.hints, func(h hint) bool { return h.from == informant })
	}
	if len(c.hints) == maxHints {
		c.hints = c.hints[1:]
	}
	c.hints = append(c.hints, hint{of.Addr, informant})
	c.retryAt = transport.Due
	b.redialAt = transport.Due
	b.file.stale = true
}

// invitedBy notes the device that made an invitation, with all its addresses. If that
// has this device's own session, the contact is not kept.
func (b *addressBook) invitedBy(device entry.Device, addr transport.Addr, others []transport.Addr) *contact {
	c := &contact{Device: device, addr: addr}
	if device != b.self {
		c = b.met(device, addr)
	}
	c.untried = others
	return c
}

// vouchedFor notes another member that an invitation names.
func (b *addressBook) vouchedFor(member message.Contact, inviter entry.UserID) {
	if b.cfg.PeerJS {
		member.Addr = ""
	}
	switch c := b.byDevice[member.Device]; {
	case member.Device == b.self:
	case c != nil && c.met:
		b.heard(member, inviter)
	default:
		b.met(member.Device, member.Addr)
	}
}

// onMembersChanged has the contacts looked at again, since some may be trusted now.
func (b *addressBook) onMembersChanged() {
	b.redialAt = transport.Due
	if !b.cfg.PeerJS {
		return
	}
	// On PeerJS every session in the log is a contact, since its main id is all the
	// address that it needs.
	history := &b.replica.history
	for _, id := range slices.Concat(history.Admins(), history.Guests()) {
		for _, session := range history.Sessions(id) {
			if device := (entry.Device{User: id, Session: session}); device != b.self {
				b.findOrAdd(device, true)
			}
		}
	}
}

// memberAddresses lists the best address of each member's device but one, which is to
// be told of them at the address to.
func (b *addressBook) memberAddresses(except *contact, to transport.Addr) (known []message.Contact) {
	for _, c := range b.contacts {
		if addrs := c.addrs(); c != except && len(addrs) > 0 && b.replica.isMember(c.User) {
			known = append(known, b.handOn(c.Device, addrs[0], to))
		}
	}
	return known
}

// render returns the contents of the file of peers.
func (b *addressBook) render() []byte {
	data := logfile.AppendHeader(nil, b.id)
	add := func(tag byte, device entry.Device, addr transport.Addr) {
		data = logfile.Append(data, tag, (&message.Contact{Device: device, Addr: addr}).Append(nil, 1))
	}
	// A copy of the folder finds its original by these.
	for i, addr := range b.addrs[:min(len(b.addrs), 1+maxHints)] {
		if i == 0 {
			add(logfile.TagContact, b.self, addr)
		} else {
			add(logfile.TagHint, b.self, addr)
		}
	}
	for _, c := range b.contacts {
		if c.met {
			add(logfile.TagContact, c.Device, c.addr)
		}
		for _, h := range c.hints {
			add(logfile.TagHint, c.Device, h.addr)
		}
	}
	return data
}

// restore takes in one record of that file, and reports whether it could be read.
func (b *addressBook) restore(record logfile.Record) (intact bool) {
	if record.Damaged {
		return false
	}
	var c message.Contact
	fields := wire.NewReader(record.Data)
	if fields.Next() {
		c = message.ReadContact(&fields)
	}
	switch {
	case fields.Err() != nil:
		return false
	case c.Device == b.self:
		b.formerAddrs = append(b.formerAddrs[:min(len(b.formerAddrs), maxHints)], c.Addr)
	case record.Tag == logfile.TagContact:
		b.met(c.Device, c.Addr)
	case record.Tag == logfile.TagHint:
		b.heard(c, entry.UserID{})
	}
	return true
}
