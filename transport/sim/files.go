package sim

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// ErrDiskFull is the result of a file write during a DiskFull fault.
var ErrDiskFull = errors.New("no space left on the simulated disk")

const (
	maxFileLatency = 2 * time.Millisecond
	maxFileSize    = 1 << 30
)

// Files is a node's folder, in memory. It answers the machine's file requests,
// and lets a scenario plant, damage and inspect files.
type Files struct {
	byName    map[string]*file
	version   int64
	full      int
	busyUntil time.Duration
}

type file struct {
	data     []byte
	version  int64
	unsynced []change
	synced   bool // at least once, so that its name survives a crash
}

// change records a write or a truncation, so that a crash can undo it.
type change struct {
	offset, size int // where it began, and the file's size before
	before       []byte
	written      int
}

// Names lists the files, in order.
func (f *Files) Names() []string { return slices.Sorted(maps.Keys(f.byName)) }

// Get returns a file's contents. Do not modify them.
func (f *Files) Get(name string) ([]byte, bool) {
	if entry := f.byName[name]; entry != nil {
		return entry.data, true
	}
	return nil, false
}

// Put durably creates or replaces a file.
func (f *Files) Put(name string, data []byte) {
	entry := f.create(name)
	*entry = file{data: bytes.Clone(data), version: entry.version, synced: true}
}

// Delete removes a file.
func (f *Files) Delete(name string) { delete(f.byName, name) }

// Do implements transport.Files, at once.
func (f *Files) Do(request transport.FileRequest) transport.FileResult {
	result := transport.FileResult{ID: request.ID}
	if err := f.do(request, &result); err != nil {
		result.Err = &fs.PathError{Op: request.Op.String(), Path: request.Name, Err: err}
	}
	return result
}

func (f *Files) do(r transport.FileRequest, result *transport.FileResult) error {
	if !fs.ValidPath(r.Name) || r.Offset < 0 || r.Length < 0 {
		return fs.ErrInvalid
	}
	if r.Op == transport.FileWrite || r.Op == transport.FileTruncate {
		return f.write(r)
	}
	entry := f.byName[r.Name]
	if entry == nil {
		return fs.ErrNotExist
	}
	switch r.Op {
	case transport.FileStat, transport.FileRead:
		result.Size, result.Version = int64(len(entry.data)), entry.version
		if r.Op == transport.FileRead {
			rest := entry.data[min(r.Offset, result.Size):]
			result.Data = bytes.Clone(rest[:min(r.Length, len(rest))])
		}
	case transport.FileSync:
		entry.unsynced, entry.synced = nil, true
	case transport.FileRename, transport.FileReplace:
		if !fs.ValidPath(r.NewName) {
			return fs.ErrInvalid
		}
		if r.Op == transport.FileRename && f.byName[r.NewName] != nil {
			return fs.ErrExist
		}
		f.Delete(r.Name)
		f.byName[r.NewName], entry.synced = entry, true
	case transport.FileRemove:
		f.Delete(r.Name)
	default:
		return fmt.Errorf("%w: unknown operation", fs.ErrInvalid)
	}
	return nil
}

// create returns the named file, new if need be, with a new version.
func (f *Files) create(name string) *file {
	if f.byName == nil {
		f.byName = make(map[string]*file)
	}
	if f.byName[name] == nil {
		f.byName[name] = &file{}
	}
	f.version++
	f.byName[name].version = f.version
	return f.byName[name]
}

func (f *Files) write(r transport.FileRequest) error {
	if r.Offset > maxFileSize {
		return ErrDiskFull
	}
	entry := f.create(r.Name)
	var err error
	if f.full > 0 && r.Op == transport.FileWrite {
		r.Data, err = r.Data[:len(r.Data)/2], ErrDiskFull
	}
	offset, size := int(r.Offset), len(entry.data)
	end, newSize := offset+len(r.Data), max(size, offset+len(r.Data))
	if r.Op == transport.FileTruncate {
		r.Data, end, newSize = nil, max(size, offset), offset
	}
	before := bytes.Clone(entry.data[min(offset, size):min(end, size)])
	entry.unsynced = append(entry.unsynced, change{offset, size, before, len(r.Data)})
	entry.resize(newSize)
	copy(entry.data[offset:], r.Data)
	return err
}

func (e *file) resize(size int) {
	if size <= len(e.data) {
		e.data = e.data[:size]
	} else {
		e.data = append(e.data, make([]byte, size-len(e.data))...)
	}
}

// crash keeps, of each file's unsynced changes, a prefix that ends at any byte.
func (f *Files) crash(l *luck) {
	for _, name := range f.Names() {
		e := f.byName[name]
		kept := l.intN(len(e.unsynced) + 1)
		for i, c := range slices.Backward(e.unsynced[kept:]) {
			torn := 0
			if i == 0 {
				torn = l.intN(c.written)
			}
			if torn > 0 {
				c.size = max(c.size, c.offset+torn)
			}
			if e.resize(c.size); torn < len(c.before) {
				copy(e.data[c.offset+torn:], c.before[torn:])
			}
		}
		if !e.synced && len(e.data) == 0 {
			f.Delete(name)
		}
		e.unsynced, e.synced = nil, true
	}
}

func (n *Node) requestFile(request transport.FileRequest) {
	w, boots := n.world, n.boots
	lent := request.Data
	request.Data = bytes.Clone(lent)
	w.digest(n, lent)
	scribble(lent)
	n.files.busyUntil = max(n.files.busyUntil, w.now) + n.luck.upTo(maxFileLatency)
	e := w.schedule(kindInput, n.files.busyUntil, func() {
		if !n.Up() || n.boots != boots {
			return
		}
		result := n.files.Do(request)
		n.inputFunc(func() {
			n.remember(uint64(result.ID))
			n.hooks.FileDone(n.Now(), result)
			scribble(result.Data)
		})
	})
	e.node = n
}
