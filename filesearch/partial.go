package filesearch

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"slices"

	"github.com/stepnet/stepnet/filesearch/internal/layout"
	"github.com/stepnet/stepnet/transport"
)

// This file is the disk's side of a fetch. Chunks are appended to a partial file,
// which is its own record of progress. Nothing in it is trusted: what a crash
// tore, or another version left, fails the hash and is fetched again.

var errDisturbed = errors.New("another program has changed the unfinished file")

// witness is the last byte so far that is not zero, and is read back after each
// write. The hash is of what arrived: if someone deleted the partial file or cut
// it short, the write would fill the gap with zeros and nothing else would show it.
type witness struct {
	offset int64
	value  byte
}

// attempt runs an operation for f, and drops its result if f has ended by then.
func (n *Node) attempt(f *fetch, r transport.FileRequest, then func(transport.FileResult)) {
	n.request(r, func(result transport.FileResult) {
		if f.phase != ended {
			then(result)
		}
	})
}

// perform runs operations one after another, and ends f if one fails.
func (n *Node) perform(f *fetch, steps []transport.FileRequest, then func(last transport.FileResult)) {
	n.attempt(f, steps[0], func(result transport.FileResult) {
		switch {
		case result.Err != nil:
			n.endFetch(f, result.Err)
		case len(steps) > 1:
			n.perform(f, steps[1:], then)
		default:
			then(result)
		}
	})
}

// checkTarget ends the fetch if its name is taken, and well if by the same file.
func (n *Node) checkTarget(f *fetch, ifFree func()) {
	n.attempt(f, transport.FileRequest{Op: transport.FileStat, Name: f.file.Name}, func(stat transport.FileResult) {
		switch {
		case errors.Is(stat.Err, fs.ErrNotExist):
			ifFree()
		case stat.Err != nil:
			n.endFetch(f, stat.Err)
		case stat.Size != f.file.Size:
			n.endFetch(f, ErrExists)
		default:
			f.forgetData()
			n.digest(f, f.file.Name, 0, stat, func(steady bool) {
				if !steady || !f.verified() {
					n.endFetch(f, ErrExists)
					return
				}
				f.phase, f.resumed, f.file.Version = storing, f.file.Size, stat.Version
				n.request(transport.FileRequest{Op: transport.FileRemove, Name: f.partial}, nil)
				n.saveKeywords(f, func() { n.publish(f) })
			})
		}
	})
}

// digest adds a file to f.sum from offset on, and says whether it stayed as stat
// describes it meanwhile.
func (n *Node) digest(f *fetch, name string, offset int64, stat transport.FileResult, then func(steady bool)) {
	if offset >= stat.Size {
		then(true)
		return
	}
	read := transport.FileRequest{Op: transport.FileRead, Name: name, Offset: offset, Length: n.cfg.ChunkBytes}
	n.perform(f, []transport.FileRequest{read}, func(r transport.FileResult) {
		if r.Version != stat.Version || r.Size != stat.Size || len(r.Data) == 0 {
			then(false)
			return
		}
		f.absorb(r.Data, offset)
		n.digest(f, name, offset+int64(len(r.Data)), stat, then)
	})
}

func (f *fetch) verified() bool { return Hash(f.sum.Sum(nil)) == f.file.Hash }

func (n *Node) resume(f *fetch) {
	n.attempt(f, transport.FileRequest{Op: transport.FileStat, Name: f.partial}, func(stat transport.FileResult) {
		if stat.Err != nil || stat.Size > f.file.Size {
			n.startOver(f)
			return
		}
		n.digest(f, f.partial, 0, stat, func(steady bool) {
			if steady {
				n.receiveFrom(f, stat.Size)
			} else {
				n.startOver(f)
			}
		})
	})
}

func (n *Node) startOver(f *fetch) {
	f.phase = checking
	f.forgetData()
	n.perform(f, []transport.FileRequest{{Op: transport.FileTruncate, Name: f.partial}},
		func(transport.FileResult) { n.receiveFrom(f, 0) })
}

func (n *Node) receiveFrom(f *fetch, offset int64) {
	f.phase, f.resumed, f.received, f.written = receiving, offset, offset, offset
	n.reportProgress(f)
	if offset == f.file.Size {
		n.verify(f)
	} else {
		n.connect(f)
	}
}

// absorb takes note of the bytes at offset, which follow all that it has had.
func (f *fetch) absorb(data []byte, offset int64) {
	f.sum.Write(data)
	if data[len(data)-1] == 0 && bytes.Count(data, []byte{0}) == len(data) {
		return
	}
	last := len(bytes.TrimRight(data, "\x00")) - 1
	f.witness = witness{offset + int64(last), data[last]}
}

func (f *fetch) forgetData() {
	f.sum.Reset()
	f.witness = witness{}
}

func (n *Node) receive(f *fetch, data []byte) {
	if f.unwritten == nil {
		f.unwritten, f.before = n.disk.copyOf(data), f.witness
	} else {
		f.unwritten = append(f.unwritten, data...)
	}
	f.absorb(data, f.received)
	f.received += int64(len(data))
	n.write(f)
}

// write keeps one write under way. Chunks gather behind it, so that hashing and
// writing overlap, and a write that fails has none after it to leave a gap.
func (n *Node) write(f *fetch) {
	if f.writing || f.unwritten == nil {
		return
	}
	buf, before, end := f.unwritten, f.before, f.received
	f.unwritten, f.writing = nil, true
	write := transport.FileRequest{Op: transport.FileWrite, Name: f.partial, Offset: end - int64(len(buf)), Data: buf}
	n.perform(f, []transport.FileRequest{write}, func(transport.FileResult) {
		n.disk.recycle(buf)
		f.writing = false
		n.write(f)
	})
	check := transport.FileRequest{Op: transport.FileRead, Name: f.partial, Offset: before.offset, Length: 1}
	n.attempt(f, check, func(result transport.FileResult) {
		if len(result.Data) != 1 || (before.value != 0 && result.Data[0] != before.value) {
			n.discard(f, cmp.Or(result.Err, errDisturbed))
			return
		}
		f.written = end
		n.reportProgress(f)
		if n.fillWindow(f); f.written == f.file.Size {
			n.verify(f)
		}
	})
}

func (n *Node) discard(f *fetch, cause error) {
	n.request(transport.FileRequest{Op: transport.FileRemove, Name: f.partial}, nil)
	n.endFetch(f, cause)
}

func (n *Node) verify(f *fetch) {
	switch {
	case f.verified():
		f.phase = storing
		n.saveKeywords(f, func() { n.moveIntoPlace(f) })
	case f.resumed > 0:
		n.startOver(f)
	default:
		n.discard(f, ErrDamaged)
	}
}

// saveKeywords comes before the move, so that no crash leaves the file without them.
func (n *Node) saveKeywords(f *fetch, then func()) {
	if len(f.file.Keywords) == 0 {
		then()
		return
	}
	name, data := layout.Keywords(f.file.Name, f.file.Hash), layout.EncodeKeywords(f.file.Keywords)
	draft := name + ".new"
	n.attempt(f, transport.FileRequest{Op: transport.FileRead, Name: name, Length: layout.HeadBytes}, func(old transport.FileResult) {
		if _, err := layout.DecodeKeywords(old.Data); errors.Is(err, transport.ErrVersion) {
			then() // a newer program has saved them
			return
		}
		n.perform(f, []transport.FileRequest{
			{Op: transport.FileTruncate, Name: draft},
			{Op: transport.FileWrite, Name: draft, Data: data},
			{Op: transport.FileSync, Name: draft},
			{Op: transport.FileReplace, Name: draft, NewName: name},
		}, func(transport.FileResult) { then() })
	})
}

func (n *Node) moveIntoPlace(f *fetch) {
	n.attempt(f, transport.FileRequest{Op: transport.FileSync, Name: f.partial}, func(result transport.FileResult) {
		if result.Err != nil {
			// It may still read back well, and sync without an error next time.
			n.discard(f, result.Err)
		}
	})
	// The version is read before the move: afterwards anyone may edit the file.
	n.attempt(f, transport.FileRequest{Op: transport.FileStat, Name: f.partial}, func(stat transport.FileResult) {
		if stat.Err != nil || stat.Size != f.file.Size {
			n.discard(f, cmp.Or(stat.Err, errDisturbed))
			return
		}
		f.file.Version = stat.Version
		move := transport.FileRequest{Op: transport.FileRename, Name: f.partial, NewName: f.file.Name}
		n.attempt(f, move, func(result transport.FileResult) {
			switch {
			case errors.Is(result.Err, fs.ErrExist):
				n.checkTarget(f, func() { n.endFetch(f, ErrExists) })
			case result.Err != nil:
				n.endFetch(f, result.Err)
			default:
				n.publish(f)
			}
		})
	})
}

func (n *Node) publish(f *fetch) {
	shared := f.file
	if old := n.index.byName[shared.Name]; old != nil && old.Hash == shared.Hash {
		all := distinct(slices.Concat(old.Keywords, shared.Keywords))
		shared.Keywords = all[:min(len(all), MaxKeywords)]
	}
	n.index.add(shared)
	n.endFetch(f, nil)
}
