package suthsung

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/stepnet/stepnet/internal/pure/timer"
	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/transport"
)

const (
	firstRedial = 250 * time.Millisecond
	// maxFailures is enough doublings of firstRedial to reach any MaxRedialPause.
	maxFailures = 64
)

var errAnsweredElsewhere = errors.New("the device has answered at another address")

// dialer keeps calling the trusted devices to which no channel is open, and spreads
// the addresses of those that answer.
type dialer struct {
	*roomEnv
	book   *addressBook
	peers  *peerTable
	search copySearch
}

func (d *dialer) needsCall(c *contact) bool { return c.channels == 0 && d.book.trusts(c.Device) }

// tick calls the devices whose pause has ended.
func (d *dialer) tick() transport.Time {
	if d.now.Mono < d.book.redialAt {
		return d.book.redialAt
	}
	next := transport.Never
	for _, c := range d.book.contacts {
		isDue := c.retryAt <= d.now.Mono
		switch {
		case d.needsCall(c):
			if isDue {
				d.call(c)
			}
		case d.owesCallToRefuser(c):
			if isDue {
				d.callRefuser(c)
			}
		case d.owesNotice(c):
			if isDue {
				d.callWithNotice(c)
			}
		default:
			continue
		}
		next = min(next, c.retryAt)
	}
	d.book.redialAt = next
	return next
}

// callAll calls every absent device without waiting for its pause to end.
func (d *dialer) callAll() {
	for _, c := range d.book.contacts {
		if d.needsCall(c) {
			d.call(c)
		}
	}
}

// call dials all of a device's addresses. It sets the time of the next call in
// advance, so a call that fails needs no handling.
func (d *dialer) call(c *contact) {
	d.backOff(c)
	for _, addr := range d.addrsOf(c) {
		if p := d.peers.dial(addr); p != nil {
			p.purpose = forMember
			p.contact = cmp.Or(p.contact, c)
		}
	}
}

func (d *dialer) addrsOf(c *contact) []transport.Addr {
	if d.cfg.PeerJS {
		return []transport.Addr{d.meetingAddr(c.Device)}
	}
	return c.addrs()
}

// backOff sets the time of the next call. The pause has jitter, so that two devices
// do not keep calling each other at the same moment.
func (d *dialer) backOff(c *contact) {
	limit := d.cfg.MaxRedialPause
	half := timer.Backoff(min(firstRedial, limit), limit, c.failures) / 2
	jitter := time.Duration(d.cfg.Rand.Uint64() % uint64(half+1))
	c.retryAt = d.after(half + jitter)
	c.failures = min(c.failures+1, maxFailures)
}

// noteRefusal slows the calls to a device down at once, as far as they go.
func (c *contact) noteRefusal(at transport.Addr) {
	c.refused = true
	c.failures = maxFailures
	if at != c.refusedAt {
		c.refusedAt = at
		c.refusalCalls = 0
	}
}

// owesCallToRefuser reports whether a device is connected at one address, and has refused at
// another. That one may be a copy, which leaves the calling to this device until it is convinced.
func (d *dialer) owesCallToRefuser(c *contact) bool {
	return c.refusedAt != "" && c.refusalCalls < maxCopyCalls && d.book.trusts(c.Device)
}

func (d *dialer) callRefuser(c *contact) {
	c.refusalCalls++
	d.backOff(c)
	d.peers.dialFor(inBackground, c.refusedAt)
}

// onOpen tells a device that has just connected of the others, and them of it.
func (d *dialer) onOpen(p *peer) {
	c := d.book.metOn(p)
	d.keepOtherAddrs(p)
	p.contact = c
	c.channels++
	c.heardAt = d.now.Mono
	if c.away {
		d.note(notePeerBack, p.view(), 0, nil)
	} else if c.channels == 1 {
		d.note(notePeerConnected, p.view(), 0, nil)
	}
	c.away = false
	c.refusalNoted = ""
	c.refused = false
	if p.addr == c.refusedAt || d.cfg.PeerJS {
		c.refusedAt = ""
	}
	c.noticeCalls = 0
	if d.cfg.PeerJS || len(p.addr) > message.MaxAddrBytes {
		return
	}
	if known := d.book.memberAddresses(c, p.addr); len(known) > 0 {
		p.send(message.Message{Kind: message.Addresses, Contacts: known})
	}
	for _, other := range d.peers.list {
		if other.isOpen() && other != p {
			told := d.book.handOn(p.device, p.addr, other.addr)
			other.send(message.Message{Kind: message.Addresses, Contacts: []message.Contact{told}})
		}
	}
}

// keepOtherAddrs notes where else a device that has just connected is still connected. One of
// the two may be a copy, and after a restart only the other may be there.
func (d *dialer) keepOtherAddrs(opened *peer) {
	for _, p := range d.peers.list {
		if p.isOpen() && p.device == opened.device && !d.cfg.PeerJS {
			d.book.heard(message.Contact{Device: p.device, Addr: p.addr}, entry.UserID{})
		}
	}
}

// onAddresses keeps hints about strangers too, whose admission may be on its way.
// A stranger is not called.
func (d *dialer) onAddresses(teller *peer, contacts []message.Contact) {
	for _, c := range contacts {
		c.Addr = d.asHeardFrom(c, teller.addr)
		if c.Device == d.self {
			d.lookForCopy(c.Addr)
		} else {
			d.book.heard(c, teller.device.User)
		}
	}
}

// endOtherCalls gives up the addresses at which a device that is connected has not
// answered, so that no Sync waits for them. It spares one at which another device may be.
func (d *dialer) endOtherCalls(open *peer) {
	for _, p := range d.peers.list {
		if p.contact != open.contact || p.state != channelHandshaking {
			continue
		}
		isWanted := slices.ContainsFunc(d.book.contacts, func(c *contact) bool {
			return d.needsCall(c) && slices.Contains(c.addrs(), p.addr)
		})
		if !isWanted {
			p.drop(errAnsweredElsewhere)
		}
	}
}

// noteIfAway notes, once, that the last channel to a member's device has ended or failed.
func (d *dialer) noteIfAway(ended *peer, cause error) {
	c := ended.contact
	if c == nil || c.away || d.state != roomOpen || !d.needsCall(c) {
		return
	}
	if slices.ContainsFunc(d.peers.list, func(p *peer) bool { return p.contact == c }) {
		return
	}
	c.away = true
	peer := d.book.replica.user(c.User)
	peer.Addr = ended.addr
	d.note(notePeerUnreachable, peer, 0, cause)
}

// onEnd plans the next call to a device whose open channel has ended.
func (d *dialer) onEnd(p *peer) {
	c := d.book.byDevice[p.device]
	if c == nil {
		return
	}
	// The contact may have been forgotten and added again while the channel was open.
	c.channels = max(c.channels-1, 0)
	if c.channels == 0 && c.addr != p.addr {
		// A later channel, perhaps from a copy of the device, has not lasted as long.
		d.book.metOn(p)
	}
	// Only a channel that lasted resets the back-off. One that keeps breaking at once is
	// tried ever more slowly.
	lasted := d.now.Mono.Sub(p.since) > d.cfg.MaxRedialPause
	if lasted && !c.refused {
		c.failures = 0
	}
	d.backOff(c)
	d.book.redialAt = transport.Due
}
