package gossipnet

import (
	"context"
	"errors"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/internal/handle"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/host"
)

// Client is one session with a cluster. Its methods may be called from many
// goroutines; each call comes after all that had returned when it began.
type Client[U, Q, A any] struct {
	node    *handle.Node
	machine *gossip.Client[U, Q, A]
	events  *host.Mailbox[gossip.Event]
}

// OpenClient starts a session. It contacts no replica until the first request.
// The context bounds only the opening.
func OpenClient[V, U, Q, A any](ctx context.Context, typ gossip.Type[V, U, Q, A], cfg Config) (*Client[U, Q, A], error) {
	switch {
	case len(cfg.Replicas) == 0:
		return nil, cfg.abandon(errNoReplicas)
	case cfg.Store != nil:
		return nil, cfg.abandon(errors.New("gossip: a client has no Store: keep its session with Token and Import"))
	}
	if err := cfg.listenAsClient(ctx); err != nil {
		return nil, err
	}
	machine, err := gossip.NewClient(typ, cfg.Protocol)
	if err != nil {
		return nil, cfg.abandon(err)
	}
	node, err := cfg.start(ctx, machine)
	if err != nil {
		return nil, err
	}
	return &Client[U, Q, A]{node: node, machine: machine, events: newMailbox[A](node, machine)}, nil
}

// Update returns once a replica has stored the update. After [gossip.ErrTimeout],
// [gossip.ErrTooOld] or the end of ctx, it may still take effect, once.
func (c *Client[U, Q, A]) Update(ctx context.Context, u U) error {
	return c.node.Explain(update(ctx, c.events, func(now transport.Now) (transport.ID, error) { return c.machine.Update(now, u) }))
}

// Query returns an answer that reflects all that the session has seen, unless it
// is stale, which takes Protocol.StaleCacheBytes.
func (c *Client[U, Q, A]) Query(ctx context.Context, q Q) (answer A, stale bool, err error) {
	e, err := c.events.Call(ctx, func(now transport.Now) (transport.ID, error) { return c.machine.Query(now, q) }, nil)
	if a, ok := e.(gossip.Answered[A]); ok {
		return a.Answer, a.Stale, c.node.Explain(a.Err)
	}
	return answer, false, err
}

// Token returns what the session has seen, for another client to import. It also
// works after Close. Importers trust it, so sign it before it passes through
// hands that you do not trust.
func (c *Client[U, Q, A]) Token() (token string) {
	c.node.Inspect(func() { token = c.machine.Token() })
	return token
}

// Import makes all later calls come after what a token's session had seen. A
// token from another cluster gives [gossip.ErrOtherCluster]: here if the client
// has been in touch with a replica, and otherwise from each request.
func (c *Client[U, Q, A]) Import(ctx context.Context, token string) error {
	return c.node.Do(ctx, func(transport.Now) error { return c.machine.Import(token) })
}

// Addr returns the local address.
func (c *Client[U, Q, A]) Addr() transport.Addr { return c.node.Addr() }

// Stats returns the counters of packets.
func (c *Client[U, Q, A]) Stats() host.Stats { return c.node.Stats() }

// Done is closed once the client has stopped.
func (c *Client[U, Q, A]) Done() <-chan struct{} { return c.node.Done() }

// Close stops the client. Calls that are waiting end with transport.ErrClosed.
func (c *Client[U, Q, A]) Close() error { return c.node.Close() }
