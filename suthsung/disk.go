package suthsung

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/stepnet/stepnet/internal/pure/filequeue"
	"github.com/stepnet/stepnet/transport"
)

// diskRetry is the pause after a failed write.
const diskRetry = time.Second

// disk makes the node's file requests. Each takes a function, then, which gets the
// outcome. The driver carries requests out in order.
type disk struct {
	queue filequeue.Queue
	// data holds the bytes of the writes that the driver has not yet taken.
	data   []byte
	lastID transport.ID
}

// drain returns the new requests, which are lent until the next is made.
func (d *disk) drain() []transport.FileRequest {
	d.data = d.data[:0]
	return d.queue.Drain()
}

// do queues a request. It copies data that is not Kept, since the driver may overwrite
// that. If the outcome does not matter, then may be nil.
func (d *disk) do(request transport.FileRequest, then func(transport.FileResult)) {
	if !request.Kept {
		start := len(d.data)
		d.data = append(d.data, request.Data...)
		request.Data = slices.Clip(d.data[start:])
	}
	d.lastID++
	request.ID = d.lastID
	d.queue.Add(request, then)
}

func (d *disk) read(name string, offset int64, length int, then func(transport.FileResult)) {
	d.do(transport.FileRequest{Op: transport.FileRead, Name: name, Offset: offset, Length: length}, then)
}

func (d *disk) stat(name string, then func(transport.FileResult)) {
	d.do(transport.FileRequest{Op: transport.FileStat, Name: name}, then)
}

// all carries out every request, even after one has failed, and reports the first error.
func (d *disk) all(then func(error), requests ...transport.FileRequest) {
	var err error
	for i, request := range requests {
		d.do(request, func(result transport.FileResult) {
			err = cmp.Or(err, result.Err)
			if i == len(requests)-1 {
				then(err)
			}
		})
	}
}

// move gives a file its final name, once its contents are durable.
func (d *disk) move(from, to string, size int64, then func(error)) {
	d.all(func(err error) {
		if err != nil {
			then(err)
			return
		}
		d.all(then, transport.FileRequest{Op: transport.FileReplace, Name: from, NewName: to})
	}, truncateTo(from, size), syncOf(from))
}

// put replaces a small file, all at once or not at all.
func (d *disk) put(name string, data []byte, then func(error)) {
	draft := name + ".new"
	d.all(func(err error) {
		if err != nil {
			then(err)
			return
		}
		d.move(draft, name, int64(len(data)), then)
	}, writeAt(draft, 0, data))
}

func writeAt(name string, offset int64, data []byte) transport.FileRequest {
	return transport.FileRequest{Op: transport.FileWrite, Name: name, Offset: offset, Data: data}
}

func truncateTo(name string, size int64) transport.FileRequest {
	return transport.FileRequest{Op: transport.FileTruncate, Name: name, Offset: size}
}

func syncOf(name string) transport.FileRequest {
	return transport.FileRequest{Op: transport.FileSync, Name: name}
}

func isMissing(err error) bool { return errors.Is(err, fs.ErrNotExist) }
