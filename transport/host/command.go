package host

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/stepnet/stepnet/transport"
)

// Do runs a command on the machine and returns its error. While that is
// transport.ErrFull, it waits for a change and runs the command again.
//
// The command's messages leave shortly afterwards, together with those of other
// commands; [Host.Flush] sends them at once. Its writes are not yet durable when
// Do returns: wait for the event that reports the outcome.
func (h *Host) Do(ctx context.Context, command func(now transport.Now) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := h.lock(ctx); err != nil {
		return err
	}
	defer h.mu.Unlock()
	for {
		err := command(h.now())
		if err == nil || !errors.Is(err, transport.ErrFull) {
			h.wake()
			return err
		}
		if h.machine.Deadline() < h.armed {
			h.wake()
		}
		if err := h.sleep(ctx); err != nil {
			return err
		}
	}
}

// Flush does the machine's due work on the caller's goroutine. It saves a
// hand-over where latency matters more than batching.
func (h *Host) Flush() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.err == nil && !h.committing {
		h.settle()
	}
}

// Wait calls ready, now and after each change, until it reports true. It sees
// only state that is durable. It may read the machine and drain its events, but
// not command it, and it may run on another goroutine.
func (h *Host) Wait(ctx context.Context, ready func() bool) error {
	h.mu.Lock()
	if h.poll(ready) {
		h.mu.Unlock()
		return nil
	}
	w := &waiter{ready: ready, signal: signals.Get().(chan struct{})}
	defer signals.Put(w.signal)
	h.waiters = append(h.waiters, w)
	h.mu.Unlock()

	select {
	case <-w.signal:
		return nil
	case <-ctx.Done():
	case <-h.done:
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if i := slices.Index(h.waiters, w); i >= 0 {
		h.waiters = slices.Delete(h.waiters, i, i+1)
		return h.interruption(ctx)
	}
	// It became ready meanwhile, and what it drained must not be lost.
	<-w.signal
	return nil
}

// Poll is one try of Wait that neither blocks on the machine nor allocates. It
// reports false if ready does, or cannot be called now.
func (h *Host) Poll(ready func() bool) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.poll(ready)
}

// Inspect calls f under the host's lock, whatever the host is doing and also once
// it has stopped. It is for reading what is left of a machine, and for state of
// the caller's own that the same lock guards. What f sees may not be durable.
func (h *Host) Inspect(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
}

func (h *Host) poll(ready func() bool) bool {
	if h.err != nil || h.committing {
		return false
	}
	if h.collectWrites(); len(h.held.writes) > 0 {
		h.wake()
		return false
	}
	ok := ready()
	// Draining events can make the machine due, or end its pause.
	if h.machine.Deadline() < h.armed || (ok && len(h.sleepers) > 0) {
		h.wake()
	}
	return ok
}

type waiter struct {
	ready  func() bool
	signal chan struct{}
}

// signals holds empty channels with room for one signal.
var signals = sync.Pool{New: func() any { return make(chan struct{}, 1) }}

// lock takes the lock at a moment when the machine may be touched. After an
// error the lock is not held.
func (h *Host) lock(ctx context.Context) error {
	h.mu.Lock()
	err := h.err
	if err == nil && h.committing {
		err = h.sleep(ctx)
	}
	if err != nil {
		h.mu.Unlock()
	}
	return err
}

// sleep gives up the lock until the machine has changed and may be touched. It
// always returns with the lock.
func (h *Host) sleep(ctx context.Context) error {
	signal := signals.Get().(chan struct{})
	defer signals.Put(signal)
	for {
		h.sleepers = append(h.sleepers, signal)
		h.mu.Unlock()
		select {
		case <-signal:
			h.mu.Lock()
		case <-ctx.Done():
			h.abandon(signal)
		case <-h.done:
			h.abandon(signal)
		}
		if err := h.interruption(ctx); err != nil || !h.committing {
			return err
		}
	}
}

// abandon takes the lock and leaves signal empty and unlisted.
func (h *Host) abandon(signal chan struct{}) {
	h.mu.Lock()
	if i := slices.Index(h.sleepers, signal); i >= 0 {
		h.sleepers = slices.Delete(h.sleepers, i, i+1)
	} else {
		<-signal
	}
}

func (h *Host) interruption(ctx context.Context) error {
	if h.err != nil {
		return h.err
	}
	return ctx.Err()
}

// wake has the timer goroutine settle soon.
func (h *Host) wake() {
	if !h.kicked {
		h.kicked = true
		signal(h.kick)
	}
}

// tell lets the application see the machine, whose state is now durable.
func (h *Host) tell() {
	for _, drain := range h.drains {
		drain()
	}
	h.waiters = slices.DeleteFunc(h.waiters, func(w *waiter) bool {
		if !w.ready() {
			return false
		}
		w.signal <- struct{}{}
		return true
	})
	for _, sleeper := range h.sleepers {
		sleeper <- struct{}{}
	}
	h.sleepers = h.sleepers[:0]
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
