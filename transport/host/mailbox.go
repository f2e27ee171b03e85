package host

import (
	"context"
	"errors"
	"fmt"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/transport"
)

// ErrEventsLost means that events were discarded because nobody read them. The
// next call goes on with the oldest that was kept.
var ErrEventsLost = errors.New("events were not read in time")

// MailboxConfig says how a Mailbox sorts and limits events.
type MailboxConfig[E any] struct {
	// Route names the command that an event reports on, and says whether the
	// event is its last. An id of zero, or a nil Route, leaves it for Next.
	Route func(event E) (id transport.ID, last bool)
	// Limit is how many events may wait. The default is 1,024.
	Limit int
	// DropOldest chooses what happens at the limit. If false, events stay in the
	// machine, which slows its senders, and calls wait as well. If true, calls go
	// on, the oldest unread event is discarded, and Next reports ErrEventsLost.
	DropOldest bool
	// Lost, if set, is told of each event that DropOldest discards, under the host's lock. It
	// reports false if the reader loses nothing, because the program has another way to deliver
	// the event. That one is then neither counted nor reported.
	Lost func(discarded E) bool
}

// Mailbox hands a machine's events to goroutines, once they are durable. The
// events must not point into the machine's buffers.
type Mailbox[E any] struct {
	host   *Host
	source transport.EventSource[E]
	cfg    MailboxConfig[E]

	// The host's lock guards the rest.
	unread fifo.Queue[E]
	lost   int
	calls  map[transport.ID]*fifo.Queue[E]
	routed int // events in the queues of calls
}

// NewMailbox takes over the draining of source, a machine in h's stack.
func NewMailbox[E any](h *Host, source transport.EventSource[E], cfg MailboxConfig[E]) *Mailbox[E] {
	if cfg.Limit <= 0 {
		cfg.Limit = 1024
	}
	if cfg.Route == nil {
		cfg.Route = func(E) (transport.ID, bool) { return 0, false }
	}
	m := &Mailbox[E]{host: h, source: source, cfg: cfg, calls: make(map[transport.ID]*fifo.Queue[E])}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.drains = append(h.drains, m.drain)
	h.wake()
	return m
}

// Next waits for the next event that belongs to no call. Once the host has
// stopped, it returns those that were left, and then the host's error.
func (m *Mailbox[E]) Next(ctx context.Context) (event E, err error) {
	h := m.host
	h.mu.Lock()
	ok, err := m.pop(&event)
	h.mu.Unlock()
	if ok {
		return event, err
	}
	return m.await(ctx)
}

// await is apart from Next so that only a call that waits allocates.
func (m *Mailbox[E]) await(ctx context.Context) (event E, err error) {
	var ok bool
	if stopped := m.host.Wait(ctx, func() bool { ok, err = m.pop(&event); return ok }); stopped != nil {
		m.host.mu.Lock()
		defer m.host.mu.Unlock()
		m.drainStopped()
		ok, err = m.pop(&event)
		if !ok {
			err = stopped
		}
	}
	return event, err
}

func (m *Mailbox[E]) pop(event *E) (ok bool, err error) {
	if m.lost > 0 {
		err = m.host.named(fmt.Errorf("%w: %d discarded", ErrEventsLost, m.lost))
		m.lost = 0
		return true, err
	}
	*event, ok = m.take(&m.unread)
	return ok, nil
}

// take pops an event, and resumes a drain that the limit may have stopped.
func (m *Mailbox[E]) take(q *fifo.Queue[E]) (E, bool) {
	event, ok := q.Pop()
	if ok && (q.Len() == m.cfg.Limit/2 || (q != &m.unread && m.routed >= m.cfg.Limit)) {
		m.host.wake()
	}
	return event, ok
}

// Call runs a command as [Host.Do] does and returns its last event, which the
// config's Route must name. Earlier ones go to progress, if it is not nil, on the
// caller's goroutine. If ctx ends first, the command goes on and its events are
// discarded.
func (m *Mailbox[E]) Call(
	ctx context.Context, command func(now transport.Now) (transport.ID, error), progress func(E),
) (E, error) {
	var (
		none, event E
		id          transport.ID
		events      fifo.Queue[E]
	)
	err := m.host.Do(ctx, func(now transport.Now) (err error) {
		id, err = command(now)
		if err == nil {
			m.calls[id] = &events
		}
		return err
	})
	if err != nil {
		return none, err
	}
	defer m.endCall(id)
	next := func() (ok bool) {
		event, ok = m.take(&events)
		if ok {
			m.routed--
		}
		return ok
	}
	for {
		if err := m.host.Wait(ctx, next); err != nil {
			var ok bool
			m.host.Inspect(func() { m.drainStopped(); ok = next() })
			if !ok {
				return none, err
			}
		}
		if _, last := m.cfg.Route(event); last {
			return event, nil
		}
		if progress != nil {
			progress(event)
		}
	}
}

func (m *Mailbox[E]) endCall(id transport.ID) {
	m.host.mu.Lock()
	defer m.host.mu.Unlock()
	if left := m.calls[id].Len(); left > 0 {
		m.routed -= left
		m.host.wake()
	}
	delete(m.calls, id)
}

// drainStopped takes the events that the limit kept in a machine whose host has
// stopped, unless they may tell of writes that never reached the store.
func (m *Mailbox[E]) drainStopped() {
	if m.host.err != nil && m.host.durable() {
		m.drain()
	}
}

func (m *Mailbox[E]) drain() {
	for m.routed < m.cfg.Limit && (m.cfg.DropOldest || m.unread.Len() < m.cfg.Limit) {
		event, ok := m.source.NextEvent()
		if !ok {
			return
		}
		id, _ := m.cfg.Route(event)
		if id == 0 {
			if m.unread.Len() == m.cfg.Limit {
				m.discardOldest()
			}
			m.unread.Push(event)
		} else if events := m.calls[id]; events != nil {
			events.Push(event)
			m.routed++
		}
	}
}

func (m *Mailbox[E]) discardOldest() {
	oldest, _ := m.unread.Pop()
	if m.cfg.Lost == nil || m.cfg.Lost(oldest) {
		m.lost++
		m.host.stats.EventsLost++
		m.host.book.Add(transport.Note{Kind: noteEventsLost})
	}
}
