package filesearch

import (
	"crypto/sha256"
	"fmt"
	"hash"
	"slices"
	"time"

	"github.com/stepnet/stepnet/filesearch/internal/layout"
	"github.com/stepnet/stepnet/filesearch/internal/message"
	"github.com/stepnet/stepnet/transport"
)

const (
	maxFetches       = 16
	progressInterval = 100 * time.Millisecond
	// maxStalledBeats ends a fetch whose holder pings, but sends nothing else.
	maxStalledBeats = 60
)

type phase uint8

const (
	describing phase = iota // the holder is to say what the file is
	checking                // what the disk has of it already
	receiving
	storing // too late to cancel
	ended
)

type fetch struct {
	id      transport.ID
	holder  transport.Addr
	file    File
	remote  string // the holder's spelling of the name
	partial string
	phase   phase

	// attempt is the id on the wire. It changes with the link, so that no answer
	// to an earlier request is taken for one to a later.
	attempt transport.ID
	tries   int
	stalled int
	chunk   int

	requested, received, written int64
	resumed                      int64
	reportAt                     transport.Time

	sum       hash.Hash // of the bytes received
	witness   witness   // among those
	before    witness   // among those before unwritten
	unwritten []byte
	writing   bool
}

// Fetch copies a file from its holder into the shared folder, going on from
// where an earlier fetch of that name stopped. It needs the Name and Holder of
// what; if Hash is set too, no other version will do. [Progress] events follow,
// and a [Fetched] ends it.
func (n *Node) Fetch(now transport.Now, what Result) (transport.ID, error) {
	if err := checkFile(what.Name, 0); err != nil {
		return 0, fmt.Errorf("filesearch: fetch %.200q: %w", what.Name, err)
	}
	if err := checkAddr(what.Holder); err != nil && what.Holder != "" {
		return 0, fmt.Errorf("filesearch: fetch %q: %w", what.Name, err)
	}
	if slices.ContainsFunc(n.fetches, func(f *fetch) bool { return f.file.Name == what.Name }) {
		return 0, fmt.Errorf("filesearch: fetch %q: it is being fetched already", what.Name)
	}
	id, err := n.admit(now, len(n.fetches) >= maxFetches)
	if err != nil {
		return 0, err
	}
	f := &fetch{
		id: id, holder: what.Holder, file: File{Name: what.Name, Hash: what.Hash},
		remote: what.Name, partial: layout.Partial(what.Name), sum: sha256.New(),
	}
	n.fetches = append(n.fetches, f)
	if f.holder == "" {
		n.fetchOwn(f)
	} else {
		n.connect(f)
	}
	return id, nil
}

// Cancel stops a fetch and keeps what has arrived. It does nothing to one that
// has ended, or is moving its file into place.
func (n *Node) Cancel(now transport.Now, id transport.ID) {
	n.now = now.Mono
	if i := slices.IndexFunc(n.fetches, func(f *fetch) bool { return f.id == id }); i >= 0 {
		n.abortFetch(n.fetches[i], ErrCanceled)
	}
}

func (n *Node) fetchOwn(f *fetch) {
	switch e := n.index.lookup(f.file.Name); {
	case e == nil:
		n.endFetch(f, ErrNotFound)
	case e.stale || (f.file.Hash != e.Hash && f.file.Hash != Hash{}):
		n.endFetch(f, ErrChanged)
	default:
		f.file, f.resumed = e.File, e.Size
		f.file.Keywords = slices.Clone(e.Keywords)
		n.endFetch(f, nil)
	}
}

// connect asks, afresh, for whatever the fetch needs from the holder.
func (n *Node) connect(f *fetch) {
	f.attempt, f.requested = n.nextID(), f.received
	if f.phase == describing {
		n.send(n.dial(f.holder), message.Body{Kind: message.Fetch, ID: f.attempt, Name: f.remote, Hash: f.file.Hash})
	} else {
		n.fillWindow(f)
	}
}

// fillWindow counts a chunk until it is written, so that a slow disk slows the
// holder instead of filling the memory.
func (n *Node) fillWindow(f *fetch) {
	for f.requested < f.file.Size && f.requested-f.written < int64(n.cfg.WindowChunks)*int64(f.chunk) {
		length := f.lengthAt(f.requested)
		n.send(n.dial(f.holder), message.Body{
			Kind: message.Fetch, ID: f.attempt, Name: f.remote, Hash: f.file.Hash, Offset: f.requested, Length: length,
		})
		f.requested += int64(length)
	}
}

func (f *fetch) lengthAt(offset int64) int { return int(min(int64(f.chunk), f.file.Size-offset)) }

// awaitsHolder reports whether the next move is the holder's.
func (f *fetch) awaitsHolder() bool {
	return f.phase == describing || (f.phase == receiving && f.received < f.requested)
}

func (n *Node) onFetchAnswer(p *peer, m *message.Body) bool {
	i := slices.IndexFunc(n.fetches, func(f *fetch) bool { return f.attempt == m.ID && f.holder == p.addr })
	if i < 0 {
		return m.ID <= n.lastID // the rest of a window whose fetch has ended
	}
	switch f := n.fetches[i]; {
	case !f.awaitsHolder():
		return false
	case m.Kind == message.FetchRefused:
		n.endFetch(f, refusalError(m.Reason))
	case m.Kind == message.FileInfo && f.phase == describing && m.Length > 0:
		n.onFileInfo(f, m)
	case m.Kind == message.Chunk && f.phase == receiving && m.Offset == f.received && len(m.Data) == f.lengthAt(f.received):
		f.tries, f.stalled = 0, 0
		n.receive(f, m.Data)
	default:
		n.endFetch(f, fmt.Errorf("the holder broke the protocol with %v", m))
		return false
	}
	return true
}

func (n *Node) onFileInfo(f *fetch, m *message.Body) {
	if f.file.Hash != m.Hash && f.file.Hash != (Hash{}) {
		n.endFetch(f, ErrChanged)
		return
	}
	// The holder's name goes back to the holder only, never to the disk.
	f.remote, f.chunk = m.Name, min(m.Length, n.cfg.ChunkBytes)
	f.file.Size, f.file.Hash, f.file.Keywords = m.Size, m.Hash, slices.Clone(m.Keywords)
	f.phase, f.tries, f.stalled = checking, 0, 0
	n.checkTarget(f, func() { n.resume(f) })
}

func (n *Node) retryFetches(holder transport.Addr, cause error) {
	for _, f := range slices.Clone(n.fetches) {
		if f.holder != holder || !f.awaitsHolder() {
			continue
		}
		if f.tries++; n.worthRetry(cause, f.tries) {
			n.connect(f)
		} else {
			n.endFetch(f, cause)
		}
	}
}

func (n *Node) endStalledFetches() {
	for _, f := range slices.Clone(n.fetches) {
		if !f.awaitsHolder() {
			continue
		}
		if f.stalled++; f.stalled > maxStalledBeats {
			n.endFetch(f, errSilent)
		}
	}
}

func (n *Node) reportProgress(f *fetch) {
	if n.now >= f.reportAt && !n.Paused() {
		f.reportAt = n.now.Add(progressInterval)
		n.events.Push(Progress{ID: f.id, Bytes: f.written, Size: f.file.Size})
	}
}

func (n *Node) abortFetch(f *fetch, cause error) {
	if f.phase != storing {
		n.endFetch(f, cause)
	}
}

func (n *Node) endFetch(f *fetch, err error) {
	f.phase = ended
	n.fetches = without(n.fetches, f)
	event := Fetched{ID: f.id, File: f.file, Resumed: f.resumed}
	if err != nil && f.holder == "" {
		event.Err = fmt.Errorf("filesearch: fetch %q from this node: %w", f.file.Name, err)
	} else if err != nil {
		event.Err = fmt.Errorf("filesearch: fetch %q from %s: %w", f.file.Name, f.holder, err)
	}
	n.events.Push(event)
}
