package suthsung

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/transport"
)

// On PeerJS a link joins one of our ids to one of theirs, and its address is
// "THEIRS@OURS". Two devices meet on their main ids and admit each other there.
// The one that was called then registers the pair's id, the caller dials that,
// and the meeting link is closed. So no stranger makes a device register an id.

// mainIDLength is that of three hashes in hex.
const mainIDLength = 3 * 2 * len(entry.Hash{})

func hexHash(data []byte) string { return entry.HashOf(data).String() }

func sessionHash(d entry.Device) string {
	return hexHash(binary.BigEndian.AppendUint32(nil, d.Session))
}

func mainID(room entry.Hash, d entry.Device) string {
	return hexHash(room[:]) + hexHash(d.User[:]) + sessionHash(d)
}

// MainID returns the PeerJS id at which this device is called for a room. It must
// be registered before the room is opened or joined, since calls are made from it.
func (n *Node) MainID(room RoomID) string { return mainID(entry.Hash(room), n.self) }

func (r *room) pairID(called, caller entry.Device) string {
	return hexHash(r.id[:]) + hexHash(called.User[:]) + hexHash(caller.User[:]) + sessionHash(called) + sessionHash(caller)
}

func (r *room) addrFor(theirs string) transport.Addr {
	return transport.Addr(theirs + "@" + mainID(r.id, r.node.self))
}

func (r *room) meetingAddr(d entry.Device) transport.Addr { return r.addrFor(mainID(r.id, d)) }

func (p *peer) isMeeting() bool {
	theirs, ours, _ := strings.Cut(string(p.addr), "@")
	return len(theirs) == mainIDLength && len(ours) == mainIDLength
}

// moveToPair is called when both ends have admitted each other, and reports
// whether that was only the meeting.
func (p *peer) moveToPair() bool {
	r := p.room
	if !p.node.cfg.PeerJS {
		return false
	}
	if !p.isMeeting() {
		if meeting := r.byAddr[r.meetingAddr(p.device)]; meeting != nil && !p.channel.Initiator() {
			p.sync.waiting = append(p.sync.waiting, meeting.sync.takeWaiting()...)
			meeting.drop(transport.ErrLinkClosed)
		}
		return false
	}
	p.since = p.node.now.Mono
	if !p.channel.Initiator() {
		return true
	}
	// The server holds an offer for a few seconds, so it may precede the id.
	if pair := r.dial(r.addrFor(r.pairID(p.device, p.node.self))); pair != nil {
		pair.sync.waiting = append(pair.sync.waiting, p.sync.takeWaiting()...)
	}
	return true
}

// PairIDs lists the PeerJS ids that the device should hold now besides its main
// ones: one for each caller that is moving to it. A link outlasts its id.
func (n *Node) PairIDs() (ids []string) {
	for _, r := range n.rooms {
		for _, p := range r.peers {
			if p.admitted && p.admits && !p.open && !p.channel.Initiator() {
				ids = append(ids, r.pairID(n.self, p.device))
			}
		}
	}
	return ids
}

// findChannelIDs makes every session in the log a contact, since its main id is
// all the address that it needs.
func (r *room) findChannelIDs() {
	if !r.node.cfg.PeerJS {
		return
	}
	for _, id := range slices.Concat(r.history.Admins(), r.history.Guests()) {
		for _, session := range r.history.Sessions(id) {
			if device := (entry.Device{User: id, Session: session}); device != r.node.self {
				r.book.contact(device, true)
			}
		}
	}
}
