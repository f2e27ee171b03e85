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
	truncation   bool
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
	if !validName(r.Name) || r.Offset < 0 || r.Length < 0 {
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
		if !validName(r.NewName) {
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

func validName(name string) bool { return name != "." && fs.ValidPath(name) }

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
	c := change{offset: int(r.Offset), size: len(entry.data), truncation: r.Op == transport.FileTruncate}
	var err error
	if c.truncation {
		r.Data = nil
	} else if f.full > 0 {
		r.Data, err = r.Data[:len(r.Data)/2], ErrDiskFull
	}
	c.written = len(r.Data)
	c.before = entry.data[min(c.offset, c.size):]
	if !c.truncation {
		c.before = c.before[:min(c.written, len(c.before))]
	}
	c.before = bytes.Clone(c.before)
	entry.unsynced = append(entry.unsynced, c)
	entry.apply(c, r.Data)
	return err
}

func (e *file) apply(c change, data []byte) {
	if c.truncation {
		e.resize(c.offset)
	} else if len(data) > 0 {
		e.resize(max(len(e.data), c.offset+len(data)))
		copy(e.data[c.offset:], data)
	}
}

// undo takes back the latest change, and returns the bytes that it wrote.
func (e *file) undo(c change) (data []byte) {
	if c.written > 0 {
		data = bytes.Clone(e.data[c.offset:][:c.written])
	}
	e.resize(c.size)
	copy(e.data[min(c.offset, c.size):], c.before)
	return data
}

func (e *file) resize(size int) {
	if size <= len(e.data) {
		e.data = e.data[:size]
	} else {
		e.data = append(e.data, make([]byte, size-len(e.data))...)
	}
}

func (f *Files) crash(g *generator) {
	for _, name := range f.Names() {
		e := f.byName[name]
		if len(e.unsynced) == 0 {
			continue
		}
		e.crash(g)
		f.create(name) // for the new version
		if !e.synced && len(e.data) == 0 && g.intN(2) == 0 {
			f.Delete(name)
		}
		e.unsynced, e.synced = nil, true
	}
}

// crash keeps a prefix of the unsynced changes, which ends at any byte. In one
// crash in three the disk wrote out of order, and the prefix has holes too.
func (e *file) crash(g *generator) {
	written := make([][]byte, len(e.unsynced))
	for i, c := range slices.Backward(e.unsynced) {
		written[i] = e.undo(c)
	}
	whole, holes := g.intN(len(e.unsynced)+1), g.intN(3) == 0
	for i, c := range e.unsynced {
		switch data := written[i]; {
		case i > whole || (i == whole && c.truncation):
		case holes && g.intN(2) == 0:
			lost := g.intN(len(data) + 1)
			e.apply(change{offset: c.offset + lost}, data[lost:])
		case i == whole:
			e.apply(c, data[:g.intN(len(data))])
		default:
			e.apply(c, data)
		}
	}
}

// requestFiles reports whether the machine had any requests.
func (n *Node) requestFiles() bool {
	requests := n.hooks.FileRequests()
	for _, request := range requests {
		n.requestFile(request)
	}
	// Only now, because several requests may share their bytes.
	for _, request := range requests {
		if !request.Kept {
			scribble(request.Data)
		}
	}
	return len(requests) > 0
}

func (n *Node) requestFile(request transport.FileRequest) {
	w, boots := n.world, n.boots
	if !request.Kept { // If a machine does not keep its word, the file shows it.
		request.Data = bytes.Clone(request.Data)
	}
	w.digest(n, request.Name, request.Data)
	n.noteMilestone(classWrite, request.Op.String())
	n.files.busyUntil = max(n.files.busyUntil, w.now) + n.random.upTo(maxFileLatency)
	w.schedule(kindFile, n.files.busyUntil, func() {
		if !n.Up() || n.boots != boots {
			return
		}
		result := n.files.Do(request)
		n.traceFile(request, result)
		n.note(func() {
			n.remember(inputFile, hashBytes(uint64(result.ID), result.Data))
			n.hooks.FileDone(n.Now(), result)
			scribble(result.Data)
		})
	}).node = n
}
