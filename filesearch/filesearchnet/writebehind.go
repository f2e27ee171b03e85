package filesearchnet

import (
	"errors"
	"io/fs"

	"github.com/stepnet/stepnet/transport"
)

const syncEveryBytes = 16 << 20

// writeBehind syncs a growing file while more of it arrives. Otherwise all of it
// would wait in memory for the one sync at the end, and the fetch with it.
type writeBehind struct {
	transport.Files
	// sync is a second way to the same folder, for the other goroutine.
	sync     transport.Files
	unsynced int
	running  chan syncOutcome // nil unless a sync is under way
	// failed is reported by the file's next real sync. A system may tell of lost
	// data only once, and then it was the early sync that heard.
	failed map[string]error
}

type syncOutcome struct {
	name string
	err  error
}

func (w *writeBehind) Do(request transport.FileRequest) transport.FileResult {
	if request.Op == transport.FileSync || len(w.running) > 0 {
		w.wait()
	}
	if err := w.failed[request.Name]; err != nil && request.Op == transport.FileSync {
		delete(w.failed, request.Name)
		return transport.FileResult{ID: request.ID, Err: err}
	}
	result := w.Files.Do(request)
	if w.unsynced += len(request.Data); request.Op == transport.FileWrite && w.unsynced >= syncEveryBytes && w.running == nil {
		done, name := make(chan syncOutcome, 1), request.Name
		w.unsynced, w.running = 0, done
		go func() {
			done <- syncOutcome{name, w.sync.Do(transport.FileRequest{Op: transport.FileSync, Name: name}).Err}
		}()
	}
	return result
}

func (w *writeBehind) wait() {
	if w.running == nil {
		return
	}
	outcome := <-w.running
	if w.running = nil; outcome.err != nil && !errors.Is(outcome.err, fs.ErrNotExist) {
		if w.failed == nil {
			w.failed = make(map[string]error)
		}
		w.failed[outcome.name] = outcome.err
	}
}
