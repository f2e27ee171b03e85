package filesearch

import (
	"bytes"
	"cmp"
	"errors"
	"hash"

	"github.com/stepnet/stepnet/transport"
)

// A fetch appends its chunks to a partial file, whose length is its only record of
// progress. Nothing in that file is trusted: what a crash tore, or another version
// left, fails the hash and is fetched again.

var errDisturbed = errors.New("another program has changed the unfinished file")

// digest sums up the first bytes of a file.
type digest struct {
	sum      hash.Hash
	sentinel sentinel
	// head is the hash of the first headSize bytes, once the digest has had them.
	headSize int64
	head     Hash
}

// sentinel is the last byte so far that is not zero, and is read back after each
// write. The hash is of what arrived: if someone deleted the partial file or cut
// it short, the write would fill the gap with zeros and nothing else would show it.
type sentinel struct {
	offset int64
	// value is zero while there has been no other byte.
	value byte
}

// add takes in the bytes at offset, which follow all that the digest has had.
func (d *digest) add(data []byte, offset int64) {
	rest := data
	if toHead := d.headSize - offset; toHead > 0 && toHead <= int64(len(data)) {
		d.sum.Write(data[:toHead])
		d.head = d.hash()
		rest = data[toHead:]
	}
	d.sum.Write(rest)
	// Counting is much faster than trimming a chunk that holds nothing but zeros.
	allZero := data[len(data)-1] == 0 && bytes.Count(data, []byte{0}) == len(data)
	if allZero {
		return
	}
	last := len(bytes.TrimRight(data, "\x00")) - 1
	d.sentinel = sentinel{offset: offset + int64(last), value: data[last]}
}

func (d *digest) reset() {
	d.sum.Reset()
	d.sentinel = sentinel{}
}

func (d *digest) hash() Hash { return Hash(d.sum.Sum(nil)) }

func (d *digest) matches(want Hash) bool { return d.hash() == want }

// foundIn reports whether a read of one byte at the sentinel's offset shows it intact.
func (s sentinel) foundIn(read []byte) bool {
	return len(read) == 1 && (s.value == 0 || read[0] == s.value)
}

// writeBuffer gathers chunks behind the one write that is under way. So hashing and
// writing overlap, and a write that fails has none after it to leave a gap.
type writeBuffer struct {
	// data has been received and not yet given to the disk. It is nil if there is none.
	data []byte
	// sentinel is that of the bytes before data.
	sentinel sentinel
	writing  bool
}

// onDisk runs a file operation, and drops its result if the fetch has ended by then.
func (f *fetch) onDisk(r transport.FileRequest, then func(transport.FileResult)) {
	f.disk.request(r, func(result transport.FileResult) {
		if f.state != fetchEnded {
			then(result)
		}
	})
}

// onDiskOrFail runs file operations one after another, and ends the fetch if one fails.
func (f *fetch) onDiskOrFail(steps []transport.FileRequest, then func(last transport.FileResult)) {
	f.onDisk(steps[0], func(result transport.FileResult) {
		switch {
		case result.Err != nil:
			f.becomeEnded(result.Err)
		case len(steps) > 1:
			f.onDiskOrFail(steps[1:], then)
		default:
			then(result)
		}
	})
}

// hashFile adds a file to the digest from offset on, and says whether the file stayed
// as stat describes it meanwhile.
func (f *fetch) hashFile(name string, offset int64, stat transport.FileResult, then func(unchanged bool)) {
	if offset >= stat.Size {
		then(true)
		return
	}
	read := transport.FileRequest{Op: transport.FileRead, Name: name, Offset: offset, Length: f.cfg.ChunkBytes}
	f.onDiskOrFail([]transport.FileRequest{read}, func(result transport.FileResult) {
		if result.Version != stat.Version || result.Size != stat.Size || len(result.Data) == 0 {
			then(false)
			return
		}
		f.digest.add(result.Data, offset)
		f.hashFile(name, offset+int64(len(result.Data)), stat, then)
	})
}

// resume hashes what an earlier fetch has left in the partial file, and goes on from its end.
func (f *fetch) resume() {
	f.onDisk(transport.FileRequest{Op: transport.FileStat, Name: f.partialName}, func(stat transport.FileResult) {
		if stat.Err != nil || stat.Size > f.file.Size {
			f.startOver()
			return
		}
		f.hashFile(f.partialName, 0, stat, func(unchanged bool) {
			if unchanged {
				f.becomeReceiving(stat.Size)
			} else {
				f.startOver()
			}
		})
	})
}

// startOver empties the partial file, or creates it, and fetches from the first byte.
func (f *fetch) startOver() {
	f.becomeChecking()
	truncate := transport.FileRequest{Op: transport.FileTruncate, Name: f.partialName}
	f.onDiskOrFail([]transport.FileRequest{truncate}, func(transport.FileResult) { f.becomeReceiving(0) })
}

// receive takes the next chunk, whose bytes are lent.
func (f *fetch) receive(chunk []byte) {
	if f.buffer.data == nil {
		f.buffer.data = f.disk.copyOf(chunk)
		f.buffer.sentinel = f.digest.sentinel
	} else {
		f.buffer.data = append(f.buffer.data, chunk...)
	}
	f.digest.add(chunk, f.received)
	f.received += int64(len(chunk))
	// Resumed bytes may be damaged, so then only the whole file's hash can show that the stub differs.
	if f.resumed == 0 && f.differsFromStub() {
		f.discard(ErrExists)
		return
	}
	f.writeBuffered()
}

// writeBuffered starts a write unless one is under way. The bytes count as written only
// when the read that follows has shown that the bytes before them are still there.
func (f *fetch) writeBuffered() {
	if f.buffer.writing || f.buffer.data == nil {
		return
	}
	data := f.buffer.data
	before := f.buffer.sentinel
	end := f.received
	f.buffer = writeBuffer{writing: true}

	write := transport.FileRequest{Op: transport.FileWrite, Name: f.partialName, Offset: end - int64(len(data)), Data: data, Kept: true}
	f.onDiskOrFail([]transport.FileRequest{write}, func(transport.FileResult) {
		f.disk.recycle(data)
		f.buffer.writing = false
		f.writeBuffered()
	})
	readBack := transport.FileRequest{Op: transport.FileRead, Name: f.partialName, Offset: before.offset, Length: 1}
	f.onDisk(readBack, func(result transport.FileResult) {
		if !before.foundIn(result.Data) {
			f.discard(cmp.Or(result.Err, errDisturbed))
			return
		}
		f.written = end
		f.reportProgress()
		f.fillWindow()
		if f.written == f.file.Size {
			f.verify()
		}
	})
}

// verify judges a partial file that is complete.
func (f *fetch) verify() {
	switch intact := f.digest.matches(f.file.Hash); {
	case intact && f.differsFromStub():
		f.discard(ErrExists)
	case intact:
		f.becomeStoring(f.moveIntoPlace)
	case f.resumed > 0:
		// The fault may lie in the bytes that an earlier fetch left. The second attempt
		// resumes nothing, so there is no third.
		f.startOver()
	default:
		f.discard(ErrDamaged)
	}
}

// discard ends a fetch whose partial file is of no use to a later one.
func (f *fetch) discard(cause error) {
	f.removePartial()
	f.becomeEnded(cause)
}

func (f *fetch) removePartial() {
	f.disk.request(transport.FileRequest{Op: transport.FileRemove, Name: f.partialName}, nil)
}
