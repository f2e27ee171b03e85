// Package chatnet runs a member of a chat on a real network: by default on RMP
// over UDP, and on any other [transport.Transport] if given one.
//
// Every member must keep calling [Member.Next], also one that only has things to
// say. The group goes at the pace of a member that falls behind. It goes on without one
// that reads nothing for [chat.Config].Patience, until that reads again.
package chatnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"time"

	"github.com/stepnet/stepnet/chat"
	"github.com/stepnet/stepnet/internal/pure/limits"
	"github.com/stepnet/stepnet/internal/system/handle"
	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/host"
	"github.com/stepnet/stepnet/transport/secure"
	"github.com/stepnet/stepnet/transport/secure/securenet"
)

// Config sets up a member. Only Protocol.Nickname is required.
type Config struct {
	// Contact is any member of the group to join, as HOST:PORT. If it and Peers are
	// empty, the member starts a new group.
	Contact string
	// Peers, in place of Contact, lists where members run, as in "a:7000,b:7000,c:7000". The
	// member joins whichever group it finds there, and otherwise founds one. Groups among the
	// peers merge. The list may include this member, and names that do not resolve yet.
	Peers string
	// Advertise is the HOST:PORT at which others reach this member, if that is not where
	// its packets come from.
	Advertise string
	// State, if set, is passed on to members that join, and between groups that merge.
	State State
	// Listen is the UDP address. The default is 127.0.0.1:0.
	Listen string
	// Transport replaces UDP, and RMP too if it is reliable. The member closes
	// it, also if Open fails.
	Transport transport.Transport
	// Key encrypts all traffic, and shuts out peers that do not have it. A reliable
	// Transport such as TCP must encrypt by itself, so leave Key out with one.
	Key *secure.Key
	// Keyring, in place of Key, holds several keys and can be changed while the node runs.
	Keyring *securenet.Keyring
	// Secure tunes the encryption that Key turns on. Leave its own Key out.
	Secure secure.Config
	// RMP tunes the reliable links. Members may differ in their dialect.
	RMP rmp.Config
	// Logger hears of views, elections, links and failures. If nil, nothing is logged.
	Logger *slog.Logger
	// Recorder, if set, keeps the member's latest messages and notes.
	Recorder *host.Recorder
	// Protocol has the nickname, times and limits. Its Rand may be left out. Its
	// Contact, Advertise and ShareState must be: they follow from the fields above.
	Protocol chat.Config
	// Linger bounds how long Close waits for the group. The default is 10 s, which
	// with the default times outlasts an election and a member that does not read.
	Linger time.Duration
}

const (
	defaultLinger = 10 * time.Second
	// drainTimeout bounds the wait for the links to acknowledge LEAVE. A member that
	// misses it finds out by its own timeout.
	drainTimeout = 500 * time.Millisecond
	// burstGap is the pause after which a message is sent on the caller's goroutine, which saves
	// a hand-over. Those that follow more closely are left to the host, so that they share packets.
	burstGap = 100 * time.Microsecond
)

// Member is one participant. Its methods may be called concurrently.
type Member struct {
	stack  *handle.Node
	node   *chat.Node // under the stack's lock while that runs
	events *reader
	state  *stateKeeper // nil without Config.State
	linger time.Duration
	saidAt transport.Time // of the last message, under the stack's lock

	// done is closed once the stack is. The two errors may be read from then on.
	done     chan struct{}
	cause    error // why the member stopped
	closeErr error // what closing the stack returned
}

// Open starts or joins a group, and returns once the member is in it. The error
// of a join matches [chat.ErrNicknameTaken] or [chat.ErrJoinFailed]. The context
// bounds only the call.
func Open(ctx context.Context, cfg Config) (*Member, error) {
	m, err := start(ctx, cfg)
	if err != nil {
		return nil, err
	}
	var refusal error
	err = m.stack.Wait(ctx, func() bool {
		refusal = m.node.Err()
		return m.node.Status().Leader != "" || refusal != nil
	})
	err = cmp.Or(err, m.stack.Explain(refusal))
	if err != nil {
		_ = m.stack.Close() // err says more
		return nil, err
	}
	go m.closeWhenStopped()
	return m, nil
}

// start runs a node on its transport, without waiting for it to join.
func start(ctx context.Context, cfg Config) (*Member, error) {
	t, err := handle.ListenUDP(ctx, cfg.Listen, cfg.Transport)
	if err != nil {
		return nil, fmt.Errorf("chat: %w", err)
	}
	cfg.Transport = t
	peers, err := resolvePeers(ctx, t, cfg.Peers)
	if err != nil {
		return nil, handle.Abandon(t, fmt.Errorf("chat: %w", err))
	}
	node, err := newNode(ctx, cfg, peers)
	if err != nil {
		return nil, handle.Abandon(t, err)
	}
	if timeout := cfg.Protocol.Timeout; cfg.RMP.KeepAlive == 0 && timeout > 0 && 4*timeout < rmp.DefaultKeepAlive {
		// RMP must find a NAT's new port well before chat gives up on the member.
		cfg.RMP.KeepAlive = max(4*timeout, time.Second)
	}
	stack, err := handle.StartReliable(ctx, transport.Encode(node, chat.Codec{}), handle.Config{
		Name: "chat", Transport: t, Key: cfg.Key, Keyring: cfg.Keyring, Secure: cfg.Secure, RMP: cfg.RMP,
		Logger: cfg.Logger, Recorder: cfg.Recorder,
	})
	if err != nil {
		return nil, err
	}
	m := &Member{stack: stack, node: node, linger: cmp.Or(cfg.Linger, defaultLinger), done: make(chan struct{})}
	m.events = newReader(m)
	if cfg.State != nil {
		m.state = &stateKeeper{member: m, state: cfg.State}
	}
	if peers != nil {
		go peers.follow(m)
	}
	return m, nil
}

// newNode resolves the contact with cfg.Transport, which knows the form of its addresses.
func newNode(ctx context.Context, cfg Config, peers *peerNames) (*chat.Node, error) {
	switch {
	case cfg.Protocol.Contact != "":
		return nil, errors.New("chat: set Contact in the Config itself, and leave Protocol's out")
	case cfg.Protocol.Advertise != "":
		return nil, errors.New("chat: set Advertise in the Config itself, and leave Protocol's out")
	case cfg.Protocol.ShareState && cfg.State == nil:
		return nil, errors.New("chat: set State in the Config itself, and leave Protocol's ShareState out")
	}
	if err := limits.CheckSigns(cfg); err != nil {
		return nil, fmt.Errorf("chat: %w", err)
	}
	cfg.Protocol.Rand = handle.Rand(cfg.Protocol.Rand)
	if cfg.Contact != "" {
		contact, err := handle.Resolve(ctx, cfg.Transport, cfg.Contact)
		if err != nil {
			return nil, fmt.Errorf("chat: %w", err)
		}
		cfg.Protocol.Contact = contact
	}
	if cfg.Advertise != "" {
		advertised, err := resolveOwn(ctx, cfg.Transport, cfg.Advertise)
		if err != nil {
			return nil, fmt.Errorf("chat: the address to advertise: %w", err)
		}
		cfg.Protocol.Advertise = advertised
	}
	cfg.Protocol.ShareState = cfg.State != nil
	if peers != nil {
		return chat.NewWithPeers(cfg.Protocol, peers.addrs())
	}
	return chat.New(cfg.Protocol)
}

// resolveOwn resolves an address of this member. Unlike a peer's, it may be on another
// computer while the member listens on loopback, since a proxy may forward it.
func resolveOwn(ctx context.Context, t transport.Transport, name string) (transport.Addr, error) {
	resolver, ok := t.(transport.Resolver)
	if !ok {
		return transport.Addr(name), nil
	}
	if host, _, err := net.SplitHostPort(name); err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		return "", fmt.Errorf("%q names no host", name)
	}
	return resolver.Resolve(ctx, name)
}

// closeWhenStopped frees the stack once the machine or the host has stopped.
func (m *Member) closeWhenStopped() {
	defer close(m.done)
	err := m.stack.Wait(context.Background(), func() bool { return m.node.Err() != nil })
	if err == nil {
		// The host still runs, so the node's last messages can go out.
		ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
		defer cancel()
		_ = m.stack.Drain(ctx) // see drainTimeout
	}
	m.closeErr = m.stack.Close()
	m.cause = cmp.Or(m.node.Err(), m.closeErr, m.stack.Err())
}

// Addr returns the local address, through which others can join.
func (m *Member) Addr() transport.Addr { return m.stack.Addr() }

// Say queues a copy of data for the group, and waits only while the queue is
// full. The message comes back from [Member.Next], in the group's order.
func (m *Member) Say(ctx context.Context, data []byte) error {
	err := m.stack.DoFlush(ctx, func(now transport.Now) (flush bool, err error) {
		if err := m.node.Say(now, data); err != nil {
			return false, err
		}
		lone := now.Mono.Sub(m.saidAt) >= burstGap
		m.saidAt = now.Mono
		return lone, nil
	})
	return m.explain(err)
}

// explain replaces the error of a member that has stopped, or is leaving, by the reason.
func (m *Member) explain(err error) error {
	if err != nil && m.state.err() != nil {
		return m.state.err()
	}
	if err != nil && m.stack.Err() != nil {
		<-m.done
		return m.cause
	}
	return err
}

// Next waits for the next event; the first is the [chat.View] that the member
// entered. Once the member has stopped and all its events are read, Next returns
// the cause, which matches transport.ErrClosed after Leave or Close.
//
// Next also makes the calls of Config.State. It returns a [chat.State], whose Data it has
// read, after Restore or Merge.
func (m *Member) Next(ctx context.Context) (chat.Event, error) {
	if m.state != nil {
		return m.state.next(ctx)
	}
	return m.events.next(ctx)
}

// Status returns the present members and leader. It may be ahead of the events
// that have been read.
func (m *Member) Status(ctx context.Context) (status chat.Status, err error) {
	err = m.stack.Wait(ctx, func() bool {
		status = m.node.Status()
		return true
	})
	return status, m.explain(err)
}

// Stats returns the host's counters.
func (m *Member) Stats() host.Stats { return m.stack.Stats() }

// Peers lists the other members, and the peers that the group is looking for.
func (m *Member) Peers() []transport.PeerStatus { return m.stack.Peers() }

// Metrics returns the member's present figures.
func (m *Member) Metrics() []transport.Metric { return m.stack.Metrics() }

// Done is closed when the member has stopped and freed its transport.
func (m *Member) Done() <-chan struct{} { return m.done }

// Leave waits until all that was said here has reached every member that is still
// in its view, tells them that this one is gone, and closes it. If ctx ends
// first, the leave goes on.
func (m *Member) Leave(ctx context.Context) error {
	err := m.stack.Do(ctx, func(now transport.Now) error {
		m.node.Leave(now)
		return nil
	})
	if err != nil && m.stack.Err() == nil {
		return err
	}
	select {
	case <-m.done:
	case <-ctx.Done():
		return ctx.Err()
	}
	if errors.Is(m.node.Err(), transport.ErrClosed) {
		return cmp.Or(m.state.err(), m.closeErr) // The node left as it was told to.
	}
	return m.cause
}

// Close is Leave for at most Config.Linger, after which it closes the member
// anyway and returns an error. It also returns the failure that stopped the
// member, if one did.
func (m *Member) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), m.linger)
	defer cancel()
	err := m.Leave(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("chat: closed before the group had confirmed all that was said: %w", err)
	}
	_ = m.stack.Close() // Leave has reported on it, or err says more
	<-m.done
	return err
}
