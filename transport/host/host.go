// Package host runs a machine in real time, on any Transport.
//
// A [Host] owns its machine: reach it only inside [Host.Do], [Host.Wait] and
// their variants, which any number of goroutines may call, and read its events
// with a [Mailbox]. The functions passed to them run under the host's lock, so
// they must be quick and must not call the host.
package host

import (
	"cmp"
	"context"
	crand "crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// Config says what a machine runs on.
type Config struct {
	// Name begins the errors of the host and its mailboxes. The default is "host".
	Name string
	// Transport is required. The host closes it.
	Transport transport.Transport
	// Store receives the machine's writes. If nil, they are discarded: the
	// machine's state lasts as long as the process.
	Store transport.Store
	// Files carries out the machine's file requests. If nil, they fail.
	Files transport.Files
	// Logger gets the machine's notes and the host's own. If nil, nothing is logged.
	Logger *slog.Logger
	// Recorder, if set, keeps the node's last messages and notes.
	Recorder *Recorder
}

// Host drives one machine.
type Host struct {
	cfg     Config
	links   transport.LinkTransport // nil on plain datagrams
	start   time.Time
	journal *journal // nil without a logger or a recorder

	kick     chan struct{} // asks the timer goroutine to flush
	fileWork chan struct{}
	done     chan struct{}
	workers  sync.WaitGroup
	closing  sync.Once
	closeErr error
	spare    sync.Pool // of *waiter

	mu         sync.Mutex
	machine    transport.Machine[[]byte]
	hooks      transport.Hooks
	book       *transport.Notebook // nil like the journal
	err        error               // why the host stopped
	committing bool                // the lock is free, but the machine must not be touched
	kicked     bool
	timer      *time.Timer
	armed      transport.Time
	wallOffset int64
	wallRead   transport.Time
	lastNow    transport.Now
	reuses     int  // of lastNow
	burst      bool // a command has run, and the host is about to flush
	fed        int  // bytes of input since the reader last gave way
	held       held
	files      fileQueue
	jobs       jobPool
	waiters    []*waiter
	sleepers   []*waiter
	drains     []func()
	stats      Stats
	namingPaid transport.Time // when the time spent on naming packets is paid off
}

// Start attaches m to the transport and runs it until Close. If it fails, the
// transport stays open.
func Start(m transport.Machine[[]byte], cfg Config) (*Host, error) {
	cfg.Name = cmp.Or(cfg.Name, "host")
	switch {
	case m == nil:
		return nil, fmt.Errorf("%s: the machine is nil", cfg.Name)
	case cfg.Transport == nil:
		return nil, fmt.Errorf("%s: Config.Transport is nil", cfg.Name)
	}
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	h := &Host{
		cfg:      cfg,
		start:    time.Now(),
		kick:     make(chan struct{}, 1),
		fileWork: make(chan struct{}, 1),
		done:     make(chan struct{}),
		machine:  m,
		hooks:    transport.HooksOf(m),
		armed:    transport.Never,
		wallRead: -transport.Time(time.Hour),
	}
	h.spare.New = func() any { return &waiter{signal: make(chan struct{}, 1)} }
	h.links, _ = cfg.Transport.(transport.LinkTransport)
	h.openJournal()
	h.hooks.UseJobs(&h.jobs.added)
	if err := h.hooks.Attach(cfg.Transport.Info()); err != nil {
		if strings.HasPrefix(err.Error(), cfg.Name+": ") {
			return nil, err
		}
		return nil, fmt.Errorf("%s: the machine cannot run on this transport: %w", cfg.Name, err)
	}
	h.startJournal()
	h.timer = time.NewTimer(0)
	h.workers.Go(h.runTimer)
	h.workers.Go(h.runReader)
	h.workers.Go(h.runFiles)
	return h, nil
}

// NewRand returns a generator fit for a machine on a real network: a stream
// cipher keyed by the operating system.
func NewRand() transport.Rand {
	var seed [32]byte
	_, _ = crand.Read(seed[:]) // documented never to fail
	return rand.NewChaCha8(seed)
}

// Addr returns the transport's local address.
func (h *Host) Addr() transport.Addr { return h.cfg.Transport.Addr() }

// Resolve turns a peer's name, such as "localhost:7000", into its address. A
// transport that is no Resolver takes the name as it is.
func (h *Host) Resolve(ctx context.Context, name string) (transport.Addr, error) {
	if r, ok := h.cfg.Transport.(transport.Resolver); ok {
		addr, err := r.Resolve(ctx, name)
		return addr, h.named(err)
	}
	return transport.Addr(name), nil
}

// Done is closed when the host has stopped.
func (h *Host) Done() <-chan struct{} { return h.done }

// Err returns nil while the host runs. Afterwards its error matches
// transport.ErrClosed, or the failure of the store or transport that stopped it.
func (h *Host) Err() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.err
}

// Close commits and sends what is ready, unblocks every caller, closes the
// transport and waits for the host's goroutines. It returns the failure that
// stopped the host, if one did.
func (h *Host) Close() error {
	h.closing.Do(func() {
		failure := h.lock(context.Background())
		if failure == nil {
			h.flush()
			failure = h.err
			h.stop(transport.ErrClosed)
			h.mu.Unlock()
		}
		h.closeErr = cmp.Or(failure, h.named(h.cfg.Transport.Close()))
		h.workers.Wait()
	})
	return h.closeErr
}

func (h *Host) stop(err error) {
	if h.err != nil {
		return
	}
	if !errors.Is(err, transport.ErrClosed) {
		h.cfg.Logger.Error("node stopped", "err", err)
	}
	h.drainNotes()
	h.err = h.named(err)
	h.timer.Stop()
	close(h.done)
}

func (h *Host) named(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", h.cfg.Name, err)
}

// now reads the clock. The wall clock costs a second system call, so it is read
// at most once a millisecond.
func (h *Host) now() transport.Now {
	mono := transport.Time(time.Since(h.start)) + 1
	if mono.Sub(h.wallRead) > time.Millisecond {
		h.wallRead, h.wallOffset = mono, time.Now().UnixNano()-int64(mono)
	}
	h.lastNow, h.reuses = transport.Now{Mono: mono, UnixNano: h.wallOffset + int64(mono)}, 0
	return h.lastNow
}

// commandTime lets a burst of commands that await one tick share a reading of the
// clock, as a batch of packets does. Reading it is a third of a small command's cost.
func (h *Host) commandTime() transport.Now {
	const maxReuses = 32
	h.reuses++
	if h.burst && h.reuses < maxReuses {
		return h.lastNow
	}
	return h.now()
}
