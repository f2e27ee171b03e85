package suthsung

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/authority"
	"github.com/stepnet/stepnet/suthsung/internal/channel"
	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/sumtree"
	"github.com/stepnet/stepnet/transport"
)

// The files of a room's folder.
const (
	metaName  = "META"
	logName   = "log"
	peersName = "peers"
	mediaName = "media"
)

type roomState uint8

const (
	roomLoading roomState = iota
	roomOpen
	roomClosing
	roomClosed
)

type room struct {
	node   *Node
	folder string
	id     entry.Hash // zero until the folder has told it
	tag    channel.Tag
	title  string
	state  roomState
	// closed is told once nothing is left to write.
	closed func(error)
	// working counts the series of file requests that closing must wait for.
	working int

	parser  entry.Parser
	log     sumtree.Tree
	history authority.History
	journal journal
	author  authorState
	todo    todo
	pace    pace
	meta    mirror

	book    addressBook
	peers   []*peer // replaced, never modified, so a loop survives a drop
	byAddr  map[transport.Addr]*peer
	joining *joining
	// feeder is the peer that is supplying page after page.
	feeder      *peer
	feederUntil transport.Time
	media       media
}

func (r *room) path(name string) string { return r.folder + "/" + name }

func (r *room) setID(id entry.Hash) { r.id, r.parser.Room, r.tag = id, id, channel.TagOf(id) }

func (r *room) isMember(id entry.UserID) bool { return r.history.Role(id).IsMember() }

func (n *Node) room(id RoomID) (*room, error) {
	i := slices.IndexFunc(n.rooms, func(r *room) bool { return RoomID(r.id) == id && r.state == roomOpen })
	if i < 0 {
		return nil, errClosed
	}
	return n.rooms[i], nil
}

func (r *room) tick() {
	if r.state == roomOpen {
		r.tickPace()
		r.addOwnSession()
		r.redial()
		for _, p := range r.peers {
			p.tick()
		}
		r.tickMedia()
	}
	if r.state != roomOpen && r.state != roomClosing {
		return
	}
	r.writeLog()
	// A device that was never let in leaves nothing behind.
	saved := r.journal.idle()
	if r.log.Total().Count > 0 {
		r.meta.refresh(r, r.renderMeta)
		r.book.file.refresh(r, r.renderPeers)
		saved = saved && r.meta.idle() && r.book.file.idle()
	}
	r.tickJoin()
	if r.state == roomClosing && saved && r.working == 0 {
		r.state = roomClosed
		r.closed(cmp.Or(r.journal.unsaved(), r.book.file.err, r.meta.err))
	}
}

// CloseRoom ends the room's channels and the commands that depend on them, and
// finishes its writes. It ends with [Closed].
func (n *Node) CloseRoom(now transport.Now, room RoomID) (transport.ID, error) {
	r, err := n.room(room)
	if err != nil {
		return 0, err
	}
	id, err := n.begin(now)
	if err == nil {
		r.close(func(err error) { n.finish(Closed{id, wrap("save the room", err)}) })
	}
	return id, err
}

func (r *room) close(then func(error)) {
	r.state, r.closed = roomClosing, then
	r.endJoin(errClosed)
	for _, p := range r.peers {
		p.drop(transport.ErrLinkClosed)
	}
	r.mergeHeld()
	for _, f := range r.media.fetching {
		f.endFetches(errClosed)
	}
	r.node.wakeBy(transport.Due)
}

func wrap(doing string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("suthsung: %s: %w", doing, err)
}
