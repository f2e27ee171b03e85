package host

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/transport"
)

var errNoFiles = errors.New("host: Config.Files is nil")

const (
	// maxSpareBuffers bounds the memory kept for copies of data to be written.
	maxSpareBuffers = 32
	// smallResult is the most data that is copied rather than lent.
	smallResult = 4 << 10
)

// fileQueue lies between the machine and the file goroutine. It has its own lock,
// taken inside the host's, so that the disk keeps working while the machine does.
type fileQueue struct {
	mu       sync.Mutex
	requests fifo.Queue[transport.FileRequest]
	results  fifo.Queue[transport.FileResult]
	spare    [][]byte
	// finished says, without the lock, that results wait.
	finished atomic.Bool
}

func (h *Host) queueFileRequests() {
	q := &h.files
	for _, request := range h.hooks.FileRequests() {
		if len(request.Data) == 0 {
			request.Data = nil
		} else if !request.Kept {
			request.Data = append(q.buffer(), request.Data...)
		}
		q.mu.Lock()
		q.requests.Push(request)
		q.mu.Unlock()
		signal(h.fileWork)
	}
}

func (q *fileQueue) buffer() (buf []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if n := len(q.spare); n > 0 {
		buf, q.spare = q.spare[n-1], q.spare[:n-1]
	}
	return buf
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
	q.mu.Lock()
	request, ok := q.requests.Pop()
	q.mu.Unlock()
	if !ok {
		return false
	}
	result := transport.FileResult{Err: errNoFiles}
	if h.cfg.Files != nil {
		result = h.cfg.Files.Do(request)
	}
	lent := len(result.Data) > smallResult
	result.ID = request.ID
	if !lent {
		result.Data = bytes.Clone(result.Data)
	}
	q.finish(request, result)
	if lent { // the machine must have it before the next request
		if h.lock(context.Background()) != nil {
			return false
		}
		h.flush()
		h.mu.Unlock()
	} else {
		signal(h.kick)
	}
	select {
	case <-h.done:
		return false
	default:
		return true
	}
}

func (q *fileQueue) finish(request transport.FileRequest, result transport.FileResult) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.results.Push(result)
	q.finished.Store(true)
	if request.Data != nil && !request.Kept && len(q.spare) < maxSpareBuffers {
		q.spare = append(q.spare, request.Data[:0])
	}
}

// reportFiles gives the machine the results that have come.
func (h *Host) reportFiles() {
	for q := &h.files; q.finished.Load(); {
		q.mu.Lock()
		result, _ := q.results.Pop()
		q.finished.Store(q.results.Len() > 0)
		q.mu.Unlock()
		h.hooks.FileDone(h.now(), result)
	}
}
