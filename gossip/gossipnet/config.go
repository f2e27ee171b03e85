// Package gossipnet runs package gossip on a network: on rmp over UDP unless it
// is given another Transport.
package gossipnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/internal/handle"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/host"
	"github.com/stepnet/stepnet/transport/secure"
)

// Config sets up a replica or a client. Only Replicas is required.
type Config struct {
	// Replicas lists the cluster, as HOST:PORT. Every replica has all of it, in
	// the same order and spelling, and is entry Protocol.Index. A client has any
	// part of it, in order of preference.
	Replicas []string
	// Listen is the UDP address. A replica's default is its own entry in Replicas.
	// A client's is a free port, on loopback if all its replicas are there.
	Listen string
	// Transport replaces UDP. The replica or client closes it.
	Transport transport.Transport
	// Key encrypts all traffic, and shuts out peers that do not have it.
	Key    *secure.Key
	Logger *slog.Logger
	// Store makes a replica durable; the caller closes it afterwards. Without one,
	// each run of the replica is like a new disk. A client refuses one.
	Store transport.Store
	// Protocol tunes gossip. Its Rand may be left out, and its Replicas is ignored.
	Protocol gossip.Config
}

// notAReplica is a client's place in the list of replicas.
const notAReplica = -1

// listen opens the transport, if none is given, and completes c.Protocol for entry
// self of the list. The transport is closed if that fails.
func (c *Config) listen(ctx context.Context, fallback string, self int) (err error) {
	if c.Transport == nil {
		c.Listen = cmp.Or(c.Listen, fallback)
	}
	if c.Transport, err = handle.ListenUDP(ctx, c.Listen, c.Transport); err != nil {
		return fmt.Errorf("gossip: %w", err)
	}
	c.Protocol.Rand = handle.Rand(c.Protocol.Rand)
	c.Protocol.Replicas = make([]transport.Addr, len(c.Replicas))
	for i, name := range c.Replicas {
		addr := c.Transport.Addr()
		if i != self {
			if addr, err = c.resolve(ctx, name, self); err != nil {
				return c.abandon(fmt.Errorf("gossip: replica %d: %w", i, err))
			}
		}
		c.Protocol.Replicas[i] = addr
	}
	return nil
}

func (c *Config) resolve(ctx context.Context, name string, self int) (transport.Addr, error) {
	addr, err := handle.Resolve(ctx, c.Transport, name)
	if err == nil && self != notAReplica && addr == c.Transport.Addr() {
		return "", fmt.Errorf("%s is this replica's own address, but Protocol.Index is %d", addr, self)
	}
	return addr, err
}

var errNoReplicas = errors.New("gossip: Config.Replicas is empty: list the cluster there, as HOST:PORT")

// listenAsClient stays on loopback unless a replica cannot be reached from there.
func (c *Config) listenAsClient(ctx context.Context) error {
	if c.Transport != nil || c.Listen != "" {
		return c.listen(ctx, "", notAReplica)
	}
	for _, loopback := range []string{handle.DefaultListen, "[::1]:0"} {
		local := *c
		if local.listen(ctx, loopback, notAReplica) != nil {
			continue
		}
		if !slices.ContainsFunc(local.Protocol.Replicas, isRemote) {
			*c = local
			return nil
		}
		if err := local.Transport.Close(); err != nil {
			return fmt.Errorf("gossip: %w", err)
		}
	}
	return c.listen(ctx, ":0", notAReplica)
}

func isRemote(addr transport.Addr) bool {
	ap, err := netip.ParseAddrPort(string(addr))
	return err != nil || !ap.Addr().IsLoopback()
}

func (c *Config) abandon(err error) error { return handle.Abandon(c.Transport, err) }

func (c *Config) start(ctx context.Context, m transport.Machine[gossip.Message]) (*handle.Node, error) {
	return handle.StartReliable(ctx, transport.Encode(m, gossip.Codec{}),
		handle.Config{Name: "gossip", Transport: c.Transport, Key: c.Key, Logger: c.Logger, Store: c.Store})
}

// newMailbox hands each closing event to its call. Other events never hold those
// up.
func newMailbox[A any](node *handle.Node, source transport.EventSource[gossip.Event]) *host.Mailbox[gossip.Event] {
	return host.NewMailbox(node.Host, source, host.MailboxConfig[gossip.Event]{
		Limit: 4096, DropOldest: true,
		Route: func(e gossip.Event) (transport.ID, bool) {
			switch e := e.(type) {
			case gossip.Updated:
				return e.ID, true
			case gossip.Answered[A]:
				return e.ID, true
			}
			return 0, false
		},
	})
}

func update(ctx context.Context, m *host.Mailbox[gossip.Event], command func(transport.Now) (transport.ID, error)) error {
	e, err := m.Call(ctx, command, nil)
	if updated, ok := e.(gossip.Updated); ok {
		return updated.Err
	}
	return err
}
