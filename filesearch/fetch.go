package filesearch

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/filesearch/internal/message"
	"github.com/stepnet/stepnet/transport"
)

const progressInterval = 100 * time.Millisecond

// fetch copies one file from its holder. This file has its states and its dealings
// with the holder, partial.go fills the partial file, and store.go gives that its name.
type fetch struct {
	*env
	peers *peerTable
	index *index
	disk  *disk
	onEnd func(*fetch)

	state fetchState
	// id is that of the Fetch command.
	id     transport.ID
	holder transport.Addr
	// file has the name of the destination, and what the holder has said of the file.
	file      File
	private   bool
	askedName string
	// remoteName is the holder's spelling of the name. It goes back to the holder only,
	// never to the disk.
	remoteName  string
	partialName string
	// stub is set if replacesStub is, and the file that has the name may be one.
	replacesStub bool
	stub         *stub

	// requestID is the id on the wire. It changes with the link, so that no answer to
	// an earlier request is taken for one to a later.
	requestID  transport.ID
	chunkBytes int
	// These two count from the holder's last useful answer.
	brokenLinks   int
	stalledRounds int

	// These are offsets in the file, with resumed <= written <= received <= requested.
	resumed   int64
	written   int64
	received  int64
	requested int64

	// digest covers the bytes up to received.
	digest     digest
	buffer     writeBuffer
	progressAt transport.Time
}

// fetchState is how far a fetch has come. Only the become methods below assign it.
type fetchState uint8

const (
	// fetchDescribing waits for the holder to say what the file is. A fetch begins here.
	fetchDescribing fetchState = iota
	// fetchChecking finds out how much of the file is on disk already.
	fetchChecking
	// fetchReceiving keeps a window of chunks on their way to the partial file.
	fetchReceiving
	// fetchStoring has verified the file, and makes it durable under its name. It is too
	// late to cancel, because the outcome must say whether the file is there.
	fetchStoring
	// fetchEnded has emitted its Fetched. It is final.
	fetchEnded
)

// becomeChecking stops taking chunks, and forgets the bytes hashed so far, until the
// disk has shown where to go on from.
func (f *fetch) becomeChecking() {
	f.state = fetchChecking
	f.digest.reset()
}

// becomeReceiving goes on from an offset, up to which the digest covers the partial file.
func (f *fetch) becomeReceiving(offset int64) {
	f.state = fetchReceiving
	f.resumed = offset
	f.received = offset
	f.written = offset
	f.reportProgress()
	if offset == f.file.Size {
		f.verify()
	} else {
		f.requestAfresh()
	}
}

// becomeStoring saves the keywords of a verified file, and then calls finish. In this
// order, no crash leaves a fetched file without its keywords.
func (f *fetch) becomeStoring(finish func()) {
	f.state = fetchStoring
	f.saveKeywords(finish)
}

// becomeEnded reports the outcome. The results of file requests that are still under
// way are ignored from here on.
func (f *fetch) becomeEnded(err error) {
	f.state = fetchEnded
	f.onEnd(f)
	f.recordOutcome(err)
	if err != nil {
		source := string(f.holder)
		if source == "" {
			source = "this node"
		}
		err = fmt.Errorf("filesearch: fetch %q from %s: %w", f.askedName, source, err)
	}
	f.emit(Fetched{ID: f.id, File: f.file, Resumed: f.resumed, Err: err})
}

func (f *fetch) recordOutcome(err error) {
	switch {
	case err == nil:
		f.counts.fetchesDone++
	case errors.Is(err, ErrCanceled):
	case errors.Is(err, ErrDamaged):
		f.counts.fetchesFailed++
		f.notes.Add(transport.Note{Kind: noteFetchDamaged, Peer: f.holder, Cause: err})
	default:
		f.counts.fetchesFailed++
		f.notes.Add(transport.Note{Kind: noteFetchFailed, Peer: f.holder, Number: uint64(f.written), Cause: err})
	}
}

// abort ends the fetch and keeps its partial file, unless it is too late for that.
func (f *fetch) abort(cause error) {
	if f.state != fetchStoring {
		f.becomeEnded(cause)
	}
}

// endFromOwnIndex answers a fetch whose holder is this node, with nothing to copy.
func (f *fetch) endFromOwnIndex() {
	own := f.index.lookup(f.file.Name)
	switch {
	case own == nil:
		f.becomeEnded(ErrNotFound)
	case !own.unhashed && !own.serves(f.file.Hash):
		f.becomeEnded(ErrChanged)
	default:
		f.file = own.File
		f.file.Keywords = slices.Clone(own.Keywords)
		f.resumed = own.Size
		f.becomeEnded(nil)
	}
}

// requestAfresh asks under a new id for whatever the fetch needs from the holder.
func (f *fetch) requestAfresh() {
	f.requestID = f.nextID()
	f.requested = f.received
	if f.state == fetchDescribing {
		f.request(0, 0)
	} else {
		f.fillWindow()
	}
}

// request asks for a chunk or, with a length of zero, for the file's description.
func (f *fetch) request(offset int64, length int) {
	holder := f.peers.dial(f.holder)
	f.send(holder, message.Body{
		Kind: message.Fetch, ID: f.requestID, Name: f.remoteName, Hash: f.file.Hash, Offset: offset, Length: length,
	})
}

// fillWindow is the fetch's flow control. A chunk counts against the window until it
// is written, so that a slow disk slows the holder instead of filling the memory.
func (f *fetch) fillWindow() {
	window := int64(f.cfg.WindowChunks) * int64(f.chunkBytes)
	for f.requested < f.file.Size && f.requested-f.written < window {
		length := f.chunkLengthAt(f.requested)
		f.request(f.requested, length)
		f.requested += int64(length)
	}
}

func (f *fetch) chunkLengthAt(offset int64) int {
	return int(min(int64(f.chunkBytes), f.file.Size-offset))
}

// awaitsHolder reports whether the next move is the holder's.
func (f *fetch) awaitsHolder() bool {
	return f.state == fetchDescribing || (f.state == fetchReceiving && f.received < f.requested)
}

// isNextChunk reports whether m is the chunk that the fetch waits for. A link keeps
// order and a holder answers in order, so no other chunk can come.
func (f *fetch) isNextChunk(m *message.Body) bool {
	return f.state == fetchReceiving && m.Offset == f.received && len(m.Data) == f.chunkLengthAt(f.received)
}

func (f *fetch) onAnswer(m *message.Body) (accepted bool) {
	switch {
	case !f.awaitsHolder():
		return false
	case m.Kind == message.FetchRefused && m.Reason == message.ReasonHashing:
		f.resetFailures()
		f.requestAfresh()
	case m.Kind == message.FetchRefused:
		f.becomeEnded(refusalError(m.Reason))
	case m.Kind == message.FileInfo && f.state == fetchDescribing && m.Length > 0:
		f.onFileInfo(m)
	case m.Kind == message.Chunk && f.isNextChunk(m):
		f.resetFailures()
		f.counts.bytesFetched += uint64(len(m.Data))
		f.receive(m.Data)
	default:
		f.becomeEnded(fmt.Errorf("the holder broke the protocol with %v", *m))
		return false
	}
	return true
}

// onFileInfo fixes the version that is fetched. Every later request names its hash.
func (f *fetch) onFileInfo(m *message.Body) {
	if !f.file.Hash.allows(m.Hash) {
		f.becomeEnded(ErrChanged)
		return
	}
	f.remoteName = m.Name
	f.chunkBytes = min(m.Length, f.cfg.ChunkBytes)
	f.file.Size = m.Size
	f.file.Hash = m.Hash
	f.file.Keywords = slices.Clone(m.Keywords)
	f.resetFailures()
	f.becomeChecking()
	f.checkTarget(f.resume)
}

func (f *fetch) resetFailures() {
	f.brokenLinks = 0
	f.stalledRounds = 0
}

// reportProgress skips a report rather than add to a full queue of events.
func (f *fetch) reportProgress() {
	if f.now < f.progressAt || f.eventsFull() {
		return
	}
	f.progressAt = f.now.Add(progressInterval)
	f.emit(Progress{ID: f.id, Bytes: f.written, Size: f.file.Size})
}
