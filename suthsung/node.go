package suthsung

import (
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/channel"
	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/transport"
)

// Node is one device of one user, with any number of rooms open. It is a
// [transport.Machine] for connected links, and keeps its rooms in files.
type Node struct {
	env
	// rooms are in the order of their opening. A closed one leaves at the next Tick.
	rooms []*room
}

// New returns a node with no room open.
func New(cfg Config) (*Node, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	signer := cfg.Identity.signer
	n := &Node{env: env{
		cfg:      cfg,
		signer:   signer,
		self:     entry.Device{User: signer.ID, Session: cfg.Session},
		deadline: transport.Never,
		events:   eventQueue{limit: cfg.MaxEvents},
	}}
	n.links.inUse = n.hasChannelTo
	n.onCopyMet = n.renewSession
	return n, nil
}

// Attach refuses links that are not connections.
func (n *Node) Attach(info transport.LinkInfo) error {
	if err := info.Require(transport.LinkInfo{Connected: true, MaxPayload: channel.MaxFrame}); err != nil {
		return fmt.Errorf("suthsung: %w", err)
	}
	return nil
}

// Step handles a peer's frame.
func (n *Node) Step(in transport.Inbound[Message]) []transport.Outbound[Message] {
	n.now = in.Now
	frame := &in.Msg.frame
	i := slices.IndexFunc(n.rooms, func(r *room) bool { return r.tag == frame.Room && r.state == roomOpen })
	switch {
	case i >= 0:
		n.rooms[i].onFrame(in.From, frame)
		// Almost any frame can give some part work to do.
		n.wakeBy(transport.Due)
	case frame.Kind == channel.Hello:
		n.turnAway(in.From, frame.Room, errUnknownRoom)
	default:
		n.drops.Foreign++
	}
	return n.outbox.drain()
}

// Tick does the work that is due.
func (n *Node) Tick(now transport.Now) []transport.Outbound[Message] {
	n.now = now
	// One part's work can make another due again, which it says through wakeBy. So
	// the deadline is reset first, and only brought forward from then on.
	n.deadline = transport.Never
	for _, r := range n.rooms {
		n.wakeBy(r.tick())
	}
	n.rooms = slices.DeleteFunc(n.rooms, func(r *room) bool { return r.state == roomClosed })
	n.wakeBy(n.links.tick(now.Mono))
	return n.outbox.drain()
}

// Deadline reports when Tick is next due.
func (n *Node) Deadline() transport.Time { return n.deadline }

// Dropped reports how many frames, messages and entries were refused.
func (n *Node) Dropped() uint64 { return n.drops.Total() }

// LinkChanged implements [transport.LinkWatcher].
func (n *Node) LinkChanged(now transport.Now, notice transport.LinkNotice) {
	n.now = now
	current := n.links.Update(notice)
	if !current {
		return
	}
	n.wakeBy(transport.Due)
	switch notice.Change {
	case transport.LinkUp:
		n.links.closeIfUnused(notice.Link, n.after(n.cfg.Timeout))
	case transport.LinkDown:
		// What is still queued was meant for the old link, and must not reach a new one. It goes
		// first, because the end of a channel can make a Join call again.
		n.outbox.discard(notice.Peer)
		for _, r := range n.rooms {
			if p := r.peers.byAddr[notice.Peer]; p != nil {
				p.end(notice.Err)
			}
		}
		n.links.cancelClose(notice.Peer)
	case transport.LinkFull, transport.LinkReady:
	}
}

// LinkCloses implements [transport.LinkCloser].
func (n *Node) LinkCloses() []transport.Link {
	// A queued REFUSE or CLOSE must leave before its link is closed.
	if len(n.outbox.frames) > 0 {
		return nil
	}
	return n.links.drainCloses()
}

// FileRequests implements [transport.FileUser].
func (n *Node) FileRequests() []transport.FileRequest { return n.disk.drain() }

// FileDone implements [transport.FileUser].
func (n *Node) FileDone(now transport.Now, result transport.FileResult) {
	n.now = now
	awaited := n.disk.queue.Done(result)
	if awaited {
		n.wakeBy(transport.Due)
	}
}

// NextEvent removes and returns the oldest event, if there is one.
func (n *Node) NextEvent() (Event, bool) { return n.events.next() }

// begin accepts a command, which must then end with exactly one call of
// events.finish.
func (n *Node) begin(now transport.Now) (transport.ID, error) {
	if n.events.commands >= n.cfg.MaxPending {
		return 0, errFull
	}
	n.now = now
	n.wakeBy(transport.Due)
	return n.events.newCommand(), nil
}

// room finds an open room by its id.
func (n *Node) room(id RoomID) (*room, error) {
	i := slices.IndexFunc(n.rooms, func(r *room) bool { return RoomID(r.id) == id && r.state == roomOpen })
	if i < 0 {
		return nil, errClosed
	}
	return n.rooms[i], nil
}

// roomIn finds the room that occupies a folder, even if it is loading or closing.
func (n *Node) roomIn(folder string) *room {
	i := slices.IndexFunc(n.rooms, func(r *room) bool { return r.folder == folder && r.state != roomClosed })
	if i < 0 {
		return nil
	}
	return n.rooms[i]
}

func (n *Node) hasChannelTo(addr transport.Addr) bool {
	return slices.ContainsFunc(n.rooms, func(r *room) bool { return r.peers.byAddr[addr] != nil })
}
