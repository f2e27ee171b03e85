package chatnet

import (
	"context"
	"sync"

	"github.com/stepnet/stepnet/chat"
)

// readAhead is how many events one visit to the machine takes. More would spare
// the host's lock, but the group sees a slow reader move only at each visit.
const readAhead = 64

// reader hands out a machine's events. A host.Mailbox would do, but it takes the
// host's lock for each, which costs BenchmarkBus about a tenth more CPU time.
type reader struct {
	member *Member
	turn   chan struct{} // held by the one caller that may refill

	mu    sync.Mutex
	ready []chat.Event // a part of buf
	buf   [readAhead]chat.Event
}

func newReader(m *Member) *reader { return &reader{member: m, turn: make(chan struct{}, 1)} }

func (r *reader) next(ctx context.Context) (chat.Event, error) {
	if event := r.pop(); event != nil {
		return event, nil
	}
	select {
	case r.turn <- struct{}{}:
		defer func() { <-r.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for {
		if event := r.pop(); event != nil {
			return event, nil
		}
		if err := r.await(ctx); err != nil {
			return nil, err
		}
	}
}

func (r *reader) pop() (event chat.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.ready) > 0 {
		event, r.ready[0], r.ready = r.ready[0], nil, r.ready[1:]
	}
	return event
}

func (r *reader) await(ctx context.Context) error {
	stack := r.member.stack
	if stack.Poll(r.refill) {
		return nil
	}
	err := stack.Wait(ctx, r.refill)
	if err == nil || stack.Err() == nil {
		return err
	}
	// The host has let go of the machine.
	if <-r.member.done; r.refill() {
		return nil
	}
	return r.member.cause
}

// refill is called only while ready is empty.
func (r *reader) refill() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.ready = r.buf[:0]; len(r.ready) < readAhead; {
		event, ok := r.member.node.NextEvent()
		if !ok {
			break
		}
		r.ready = append(r.ready, event)
	}
	return len(r.ready) > 0
}
