package suthsung

import (
	"errors"
	"fmt"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/logfile"
	"github.com/stepnet/stepnet/transport"
)

// Send posts a file under a suggested name. The file must lie in the node's
// folder, at path, and is moved into the room's media. It ends with [Confirmed],
// once the file and the post are both durable.
func (n *Node) Send(now transport.Now, room RoomID, path, name string) (transport.ID, error) {
	r, err := n.room(room)
	if err != nil {
		return 0, err
	}
	if err := checkName("file name", name); err != nil {
		return 0, err
	}
	if err := r.mayPost(); err != nil {
		return 0, err
	}
	id, err := n.begin(now)
	if err != nil {
		return 0, err
	}
	u := &upload{room: r, id: id, path: path, name: name, File: entry.File{PieceBytes: n.cfg.PieceBytes}}
	r.working++
	n.disk.stat(path, func(stat transport.FileResult) {
		u.Size, u.version = stat.Size, stat.Version
		if limit := entry.MaxPieces * int64(u.PieceBytes); u.Size > limit {
			stat.Err = fmt.Errorf("%w: %d bytes, and the limit is %d", transport.ErrTooLarge, u.Size, limit)
		}
		u.hashNext(stat.Err)
	})
	return id, nil
}

// upload is a Send in progress.
type upload struct {
	entry.File
	room       *room
	id         transport.ID
	path, name string
	version    int64
	hashes     []byte
	crcs       []uint32
}

// failed ends the command if it cannot go on.
func (u *upload) failed(err error) bool {
	if err = wrap("send "+u.name, err); err == nil {
		err = u.room.mayPost()
	}
	if err != nil {
		u.room.working--
		u.room.confirm(u.id, nil, err)
	}
	return err != nil
}

func (u *upload) hashNext(err error) {
	if u.failed(err) {
		return
	}
	d := &u.room.node.disk
	if len(u.crcs) == u.Pieces() {
		// The file joins the room only once it is in place, or a probe could take
		// it for a download to begin.
		u.Root = entry.HashOf(u.hashes)
		staged := file{File: u.File, room: u.room, hash: u.Hash()}
		d.move(u.path, staged.finalPath(), u.Size, u.post)
		return
	}
	offset, length := u.Piece(len(u.crcs))
	d.read(u.path, offset, length, func(piece transport.FileResult) {
		if piece.Err == nil && (len(piece.Data) != length || piece.Version != u.version) {
			piece.Err = errors.New("the file changed while it was read")
		}
		hash := entry.HashOf(piece.Data)
		u.hashes, u.crcs = append(u.hashes, hash[:]...), append(u.crcs, logfile.Checksum(piece.Data))
		u.hashNext(piece.Err)
	})
}

func (u *upload) post(err error) {
	if u.failed(err) {
		return
	}
	r := u.room
	r.working--
	f, isNew := r.file(u.File)
	f.learn(u.hashes)
	for i, crc := range u.crcs {
		f.hashed.add(i)
		f.crcs[i] = crc
	}
	f.justSent, f.suspect = isNew, !isNew
	f.probeSoon()
	r.write(entry.Body{Kind: entry.PostFile, Text: []byte(u.name), File: u.File}, func(e *entry.Entry, err error) {
		r.confirm(u.id, e, err)
	})
}
