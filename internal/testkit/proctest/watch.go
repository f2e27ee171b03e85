package proctest

import (
	"regexp"
	"sync"
	"testing"
	"time"
)

// Listening matches the line in which an example gives its address.
var Listening = regexp.MustCompile(`(?m)^listening on (\S+)\n`)

// Watch lets a test wait for a running program. Make one with [NewWatch].
type Watch struct {
	// Exited is closed by the owner, once the program has ended and all its output is in.
	Exited chan struct{}
	t      *testing.T
	fatal  func(problem string)

	mu      sync.Mutex
	changed chan struct{}
}

// NewWatch returns a Watch that calls fatal, which must not return, when a wait fails.
func NewWatch(t *testing.T, fatal func(problem string)) *Watch {
	return &Watch{Exited: make(chan struct{}), t: t, fatal: fatal, changed: make(chan struct{})}
}

// Changed tells those who wait that there is more output.
func (w *Watch) Changed() {
	w.mu.Lock()
	defer w.mu.Unlock()
	close(w.changed)
	w.changed = make(chan struct{})
}

// Await waits until done reports true, asking after each piece of output.
func (w *Watch) Await(what string, patience time.Duration, done func() bool) {
	w.t.Helper()
	timeout := time.After(patience)
	for {
		w.mu.Lock()
		changed := w.changed
		w.mu.Unlock()
		if done() {
			return
		}
		select {
		case <-changed:
		case <-w.Exited:
			if !done() {
				w.fatal("exited before " + what)
			}
		case <-timeout:
			w.fatal("never gave " + what)
		}
	}
}

// AwaitExit waits until the program has ended.
func (w *Watch) AwaitExit(patience time.Duration) {
	w.t.Helper()
	select {
	case <-w.Exited:
	case <-time.After(patience):
		w.fatal("did not exit")
	}
}
