package host_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/host"
	"github.com/stepnet/stepnet/transport/transporttest"
)

// Most of these tests run in a synctest bubble, where time is virtual and a
// goroutine that leaks fails the test.

// clerk is a courier with every optional interface.
type clerk struct {
	courier
	transport.Links
	alarm    transport.Time
	writes   []transport.Write
	requests []transport.FileRequest
	notices  []transport.LinkChange
	onFull   func() // called once
}

func (c *clerk) Deadline() transport.Time {
	if c.alarm != 0 {
		return min(c.alarm, c.courier.Deadline())
	}
	return c.courier.Deadline()
}

func (c *clerk) Tick(now transport.Now) []transport.Outbound[[]byte] {
	if c.alarm != 0 && now.Mono >= c.alarm {
		c.alarm, c.received = 0, append(c.received, "alarm")
	}
	return c.courier.Tick(now)
}

func (c *clerk) Writes() (writes []transport.Write) {
	writes, c.writes = c.writes, nil
	return writes
}

func (c *clerk) FileRequests() (requests []transport.FileRequest) {
	requests, c.requests = c.requests, nil
	return requests
}

func (c *clerk) FileDone(_ transport.Now, r transport.FileResult) {
	c.received = append(c.received, fmt.Sprint(r.ID, " ", string(r.Data), " ", r.Err))
}

func (c *clerk) LinkChanged(_ transport.Now, n transport.LinkNotice) {
	c.Update(n)
	c.notices = append(c.notices, n.Change)
	if n.Change == transport.LinkFull && c.onFull != nil {
		c.onFull()
		c.onFull = nil
	}
}

type running struct {
	*host.Host
	*clerk
	t      *testing.T
	events *host.Mailbox[string]
}

func start(t *testing.T, network *transporttest.Network, addr string, cfg host.Config, mail host.MailboxConfig[string]) running {
	t.Helper()
	cfg.Transport = must.Get(network.Listen(addr))
	r := running{clerk: &clerk{}, t: t}
	r.Host = must.Get(host.Start(r.clerk, cfg))
	t.Cleanup(func() { _ = r.Close() })
	r.events = host.NewMailbox(r.Host, r.clerk, mail)
	return r
}

func plain(t *testing.T, network *transporttest.Network, addr string) running {
	t.Helper()
	return start(t, network, addr, host.Config{}, host.MailboxConfig[string]{})
}

func (r running) do(command func()) {
	r.t.Helper()
	if err := r.Do(r.t.Context(), func(transport.Now) error { command(); return nil }); err != nil {
		r.t.Error(err)
	}
}

func (r running) expect(want ...string) {
	r.t.Helper()
	for _, w := range want {
		if got, err := r.events.Next(r.t.Context()); got != w || err != nil {
			r.t.Fatalf("event %.20q, %v; want %.20q", got, err, w)
		}
	}
}

func (r running) expectNothing() {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), time.Minute)
	defer cancel()
	if got, err := r.events.Next(ctx); !errors.Is(err, context.DeadlineExceeded) {
		r.t.Fatalf("event %q, %v", got, err)
	}
}

func TestDeadlinesAndNoIdleTicks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, began := plain(t, new(transporttest.Network), "a"), time.Now()
		for _, d := range []time.Duration{time.Hour, time.Second} {
			must.Do(t, a.Do(t.Context(), func(now transport.Now) error { a.alarm = now.Mono.Add(d); return nil }))
			synctest.Wait()
		}
		if a.expect("alarm"); time.Since(began) != time.Second {
			t.Errorf("it rang after %v", time.Since(began))
		}
		if a.expectNothing(); a.Stats().Ticks != 1 {
			t.Errorf("%+v", a.Stats())
		}
	})
}

// slowStore holds each commit until it is given the result.
type slowStore struct {
	transport.MemStore
	result chan error
}

func (s *slowStore) Commit(writes []transport.Write) error {
	return errors.Join(<-s.result, s.MemStore.Commit(writes))
}

func TestWrittenBeforeTold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var network transporttest.Network
		var logged strings.Builder
		store := &slowStore{result: make(chan error)}
		cfg := host.Config{Store: store, Logger: slog.New(slog.NewTextHandler(&logged, nil))}
		a, b := start(t, &network, "a", cfg, host.MailboxConfig[string]{}), plain(t, &network, "b")
		write := func(text string) {
			a.do(func() {
				a.writes, a.received = append(a.writes, transport.Write{Key: text}), append(a.received, text)
				a.Send("b", text)
			})
		}
		write("kept")
		a.expectNothing()
		b.expectNothing()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := a.Do(ctx, func(transport.Now) error { return nil }); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a command during a commit: %v", err)
		}
		store.result <- nil
		a.expect("kept")
		b.expect("kept")

		write("lost")
		broken := errors.New("disk on fire")
		store.result <- broken
		if got, err := a.events.Next(t.Context()); !errors.Is(err, broken) || !errors.Is(a.Close(), broken) {
			t.Errorf("after a failed write: %q, %v", got, err)
		}
		if b.expectNothing(); !strings.Contains(logged.String(), "disk on fire") {
			t.Errorf("logged %q", logged.String())
		}
	})
}

func TestCloseUnblocksEveryCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, ctx := plain(t, new(transporttest.Network), "a"), t.Context()
		errs := make(chan error)
		go func() { errs <- a.Do(ctx, func(transport.Now) error { return transport.ErrFull }) }()
		go func() { errs <- a.Wait(ctx, func() bool { return false }) }()
		go func() { _, err := a.events.Next(ctx); errs <- err }()
		go func() {
			_, err := a.events.Call(ctx, func(transport.Now) (transport.ID, error) { return 1, nil }, nil)
			errs <- err
		}()
		synctest.Wait()
		must.Do(t, a.Close())
		for range 4 {
			if err := <-errs; !errors.Is(err, transport.ErrClosed) {
				t.Error(err)
			}
		}
	})
}

func TestASlowReaderPushesBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const count = 2000
		network := &transporttest.Network{Connected: true}
		a, b := plain(t, network, "a"), start(t, network, "b", host.Config{}, host.MailboxConfig[string]{Limit: 3})
		text := func(i int) string { return strconv.Itoa(i) + strings.Repeat(".", 20_000) }
		go func() {
			for i := range count {
				err := a.Do(t.Context(), func(transport.Now) error {
					if a.Full("b") || len(a.queue) > 0 {
						return transport.ErrFull
					}
					a.Send("b", text(i))
					return nil
				})
				if err != nil {
					t.Error(err)
				}
			}
		}()
		if synctest.Wait(); a.Stats().PacketsOut == count || b.Stats().PacketsIn != 3+4 {
			t.Fatalf("nothing waits: %+v, %+v", a.Stats(), b.Stats())
		}
		for i := range count {
			b.expect(text(i))
		}
	})
}

func TestAClosedLinkEndsAndTheNextOpens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := &transporttest.Network{Connected: true}
		a, b := plain(t, network, "a"), plain(t, network, "b")
		for _, text := range []string{"first", "second"} {
			a.do(func() { a.Send("b", text); a.Links.Close("b") })
			b.expect(text)
			synctest.Wait()
		}
		b.Inspect(func() {
			up, down := transport.LinkUp, transport.LinkDown
			if !slices.Equal(b.notices, []transport.LinkChange{up, down, up, down}) {
				t.Errorf("notices %v", b.notices)
			}
		})
	})
}

func TestCallsGoOnWhileEventsAreLostAloud(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		route := func(e string) (transport.ID, bool) {
			id, _ := strconv.Atoi(strings.TrimSuffix(e, "..."))
			return transport.ID(id), !strings.HasSuffix(e, "...")
		}
		a := start(t, new(transporttest.Network), "a", host.Config{}, host.MailboxConfig[string]{Route: route, Limit: 2, DropOldest: true})
		var callers sync.WaitGroup
		for id := 1; id <= 20; id++ {
			callers.Go(func() {
				name, steps := strconv.Itoa(id), 0
				got, err := a.events.Call(t.Context(), func(transport.Now) (transport.ID, error) {
					a.received = append(a.received, name+"...", "news", name+"...", name+"...", name)
					return transport.ID(id), nil
				}, func(string) { steps++ })
				if got != name || steps != 3 || err != nil {
					t.Errorf("call %d ended with %q, %v after %d steps", id, got, err, steps)
				}
			})
		}
		callers.Wait()
		if _, err := a.events.Next(t.Context()); !errors.Is(err, host.ErrEventsLost) || !strings.HasSuffix(err.Error(), ": 18 discarded") {
			t.Errorf("got %v", err)
		}
		a.expect("news", "news")
	})
}

func TestFileRequestsRunInOrder(t *testing.T) {
	root := must.Get(os.OpenRoot(t.TempDir()))
	defer root.Close()
	a := start(t, new(transporttest.Network), "a", host.Config{Files: host.NewDir(root, 0o600)}, host.MailboxConfig[string]{})
	a.do(func() {
		a.requests = []transport.FileRequest{
			{ID: 1, Op: transport.FileWrite, Name: "d/f", Data: []byte("hello")},
			{ID: 2, Op: transport.FileRead, Name: "d/f", Offset: 1, Length: 100},
		}
	})
	a.expect("1  <nil>", "2 ello <nil>")

	// The host must not take kept bytes for a buffer of its own.
	kept := []byte("kept")
	a.do(func() {
		a.requests = []transport.FileRequest{{ID: 3, Op: transport.FileWrite, Name: "g", Data: kept, Kept: true}}
	})
	a.expect("3  <nil>")
	a.do(func() {
		a.requests = []transport.FileRequest{
			{ID: 4, Op: transport.FileWrite, Name: "g", Offset: 4, Data: []byte("lent")},
			{ID: 5, Op: transport.FileRead, Name: "g", Length: 100},
		}
	})
	a.expect("4  <nil>", "5 keptlent <nil>")
	if string(kept) != "kept" {
		t.Errorf("the machine's bytes became %q", kept)
	}
}

type picky struct{ courier }

func (*picky) Attach(info transport.LinkInfo) error {
	if err := info.Require(transport.LinkInfo{Reliable: true}); err != nil {
		return fmt.Errorf("picky: %w", err)
	}
	return nil
}

// unruly fails to resolve and to close.
type unruly struct{ transport.Transport }

func (unruly) Resolve(context.Context, string) (transport.Addr, error) { return "", os.ErrNotExist }
func (u unruly) Close() error                                          { return errors.Join(u.Transport.Close(), os.ErrInvalid) }

func TestErrorsBeginWithTheNameOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := host.Config{Name: "picky", Transport: unruly{must.Get(new(transporttest.Network).Listen("a"))}}
		_, noMachine := host.Start(nil, cfg)
		_, refused := host.Start(&picky{}, cfg)
		machine := &courier{received: []string{"1", "2"}}
		h := must.Get(host.Start(machine, cfg))
		_, lost := host.NewMailbox(h, machine, host.MailboxConfig[string]{Limit: 1, DropOldest: true}).Next(t.Context())
		_, unresolved := h.Resolve(t.Context(), "b")
		for i, err := range []error{noMachine, refused, lost, unresolved, h.Close(), h.Err()} {
			if text := fmt.Sprint(err); strings.LastIndex(text, "picky: ") != 0 {
				t.Errorf("error %d is %q", i, text)
			}
		}
	})
}

func TestAStackThatCannotWorkIsRefused(t *testing.T) {
	datagrams := must.Get(new(transporttest.Network).Listen("a"))
	defer datagrams.Close()
	if _, err := host.Start(&picky{}, host.Config{Transport: datagrams}); err == nil || !strings.Contains(err.Error(), "reliable") {
		t.Errorf("got %v", err)
	}
}
