package suthsung

import (
	"bytes"
	"errors"
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/transport"
)

// A probe finds out what the disk holds of a file. It is the one way in which a
// download resumes, damage is mended and a download is declared whole, so
// nothing needs to be remembered across a crash. Pieces are still served
// meanwhile, since each is checked as it is read.

const maxProbes = 4

var errDamagedFile = errors.New("the file was damaged or deleted; it will be fetched again")

func (f *file) probeSoon() {
	if !f.probing {
		f.probing = true
		f.room.media.toProbe.Push(f)
		f.room.node.wakeBy(transport.Due)
	}
}

func (f *file) recheck() {
	f.suspect = true
	f.probeSoon()
}

func (f *file) probe() {
	d, thorough, justSent := &f.room.node.disk, f.suspect, f.justSent
	f.suspect, f.justSent = false, false
	f.room.media.probes++
	f.room.working++
	d.read(f.hashesPath(), 0, f.Pieces()*hashBytes, func(list transport.FileResult) {
		listed := list.Err == nil && f.Matches(list.Data)
		if listed || (f.wanted && f.Size == 0) {
			f.learn(list.Data)
		}
		d.stat(f.finalPath(), func(final transport.FileResult) {
			switch trusted := final.Err == nil && final.Size == f.Size && !thorough; {
			case trusted && listed:
				f.held, f.whole = f.allPieces(), true
				f.probed(nil)
			case trusted && justSent:
				f.scanned(&scan{path: f.finalPath(), size: final.Size, good: f.allPieces()})
			case final.Err == nil:
				f.scan(&scan{path: f.finalPath(), size: final.Size, listed: listed})
			default:
				f.scanPart(listed)
			}
		})
	})
}

func (f *file) allPieces() (all pieceSet) {
	for i := range f.Pieces() {
		all.add(i)
	}
	return all
}

// scan is a reading of every piece of one file on disk.
type scan struct {
	path   string
	size   int64
	listed bool // the hashes are on disk
	next   int
	good   pieceSet
	found  []byte
}

func (f *file) scanPart(listed bool) {
	if f.whole {
		f.whole = false
		f.room.node.notify(Damaged{RoomID(f.room.id), f.finalPath(), errDamagedFile})
	}
	f.room.node.disk.stat(f.partPath(), func(part transport.FileResult) {
		f.scan(&scan{path: f.partPath(), size: part.Size, listed: listed})
	})
}

func (f *file) scan(s *scan) {
	offset, length := f.Piece(s.next)
	if f.room.state != roomOpen {
		f.probed(nil)
		return
	}
	if s.next == f.Pieces() || offset >= s.size {
		f.scanned(s)
		return
	}
	f.room.node.disk.read(s.path, offset, length, func(piece transport.FileResult) {
		if !f.known {
			hash := entry.HashOf(piece.Data)
			s.found = append(s.found, hash[:]...)
		} else if f.isIntact(s.next, piece.Data) {
			s.good.add(s.next)
		}
		s.next++
		f.scan(s)
	})
}

func (f *file) scanned(s *scan) {
	// A file that is intact yields its own list of hashes.
	if f.held = s.good; len(s.found) > 0 && f.learn(s.found) {
		for i := range len(s.found) / hashBytes {
			if bytes.Equal(s.found[i*hashBytes:][:hashBytes], f.pieceHash(i)) {
				f.held.add(i)
			}
		}
	}
	f.wanted = f.wanted || s.size > 0
	if !f.known || s.listed {
		f.place(s)
		return
	}
	f.room.node.disk.put(f.hashesPath(), f.hashes, func(err error) {
		if err != nil {
			f.probed(err)
		} else {
			f.place(s)
		}
	})
}

// place gives a scanned file the name that it deserves.
func (f *file) place(s *scan) {
	d := &f.room.node.disk
	complete, final := f.known && f.held.count == f.Pieces(), s.path == f.finalPath()
	switch {
	case final && complete && s.size == f.Size:
		f.whole = true
		d.do(transport.FileRequest{Op: transport.FileRemove, Name: f.partPath()}, nil)
		f.probed(nil)
	case final:
		f.whole, f.suspect = false, f.suspect || complete
		f.room.node.notify(Damaged{RoomID(f.room.id), s.path, errDamagedFile})
		d.all(f.probed, transport.FileRequest{Op: transport.FileReplace, Name: s.path, NewName: f.partPath()})
	case complete:
		d.move(s.path, f.finalPath(), f.Size, func(err error) {
			f.whole = err == nil
			f.probed(err)
		})
	default:
		f.probed(nil)
	}
}

func (f *file) probed(err error) {
	r := f.room
	r.media.probes--
	r.working--
	if f.probing = false; r.state != roomOpen {
		return
	}
	if err != nil {
		f.writeFailed(err)
	}
	if err != nil || f.suspect {
		f.recheck()
		return
	}
	if f.busyAt, f.progressAt = r.node.now.Mono, r.node.now.Mono; f.whole {
		f.endFetches(nil)
	}
	f.listMissing()
	for _, p := range r.peers {
		f.announce(p)
		f.ask(p, 0)
	}
}

// listMissing puts the pieces that are still to be asked for in random order, so
// that downloaders soon have different ones to give each other.
func (f *file) listMissing() {
	r := f.room
	var coming pieceSet
	for _, p := range r.peers {
		for _, request := range p.swarm.requests {
			if request.file == f {
				coming.add(request.index)
			}
		}
	}
	f.missing = nil
	for i := 0; f.known && i < f.Pieces(); i++ {
		if !f.held.has(i) && !coming.has(i) {
			f.missing = append(f.missing, i)
			last, other := len(f.missing)-1, r.node.random(len(f.missing))
			f.missing[last], f.missing[other] = f.missing[other], f.missing[last]
		}
	}
	if f.known && !f.whole && !slices.Contains(r.media.downloading, f) {
		r.media.downloading = append(r.media.downloading, f)
	}
}
