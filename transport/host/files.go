package host

import (
	"context"
	"errors"

	"github.com/stepnet/stepnet/internal/fifo"
	"github.com/stepnet/stepnet/transport"
)

var errNoFiles = errors.New("host: Config.Files is nil")

// maxSpareBuffers bounds the memory kept for copies of data to be written.
const maxSpareBuffers = 32

// fileQueue holds the requests that wait for the file goroutine.
type fileQueue struct {
	requests fifo.Queue[transport.FileRequest]
	spare    [][]byte
}

func (h *Host) queueFileRequests() {
	q := &h.files
	for _, request := range h.hooks.FileRequests() {
		var buf []byte
		if n := len(q.spare); n > 0 && len(request.Data) > 0 {
			buf, q.spare = q.spare[n-1], q.spare[:n-1]
		}
		request.Data = append(buf[:0], request.Data...)
		q.requests.Push(request)
		signal(h.fileWork)
	}
}

func (h *Host) runFiles() {
	for {
		select {
		case <-h.fileWork:
			for h.doFileRequest() {
			}
		case <-h.done:
			return
		}
	}
}

func (h *Host) doFileRequest() bool {
	q := &h.files
	h.mu.Lock()
	request, ok := q.requests.Pop()
	h.mu.Unlock()
	if !ok {
		return false
	}
	result := transport.FileResult{Err: errNoFiles}
	if h.cfg.Files != nil {
		result = h.cfg.Files.Do(request)
	}
	result.ID = request.ID

	if h.lock(context.Background()) != nil {
		return false
	}
	defer h.mu.Unlock()
	if request.Data != nil && len(q.spare) < maxSpareBuffers {
		q.spare = append(q.spare, request.Data)
	}
	h.hooks.FileDone(h.now(), result)
	h.settle()
	return true
}
