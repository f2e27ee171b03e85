package penguardnet

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/stepnet/stepnet/internal/handle"
	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/host"
	"github.com/stepnet/stepnet/transport/secure"
)

// LiaisonConfig sets up a Liaison. The zero value listens on a free port of
// loopback, and keeps its registry in memory.
type LiaisonConfig struct {
	// Listen is the UDP address. The published app expects port 6789.
	Listen string
	// Transport replaces UDP. The Liaison closes it.
	Transport transport.Transport
	// Key encrypts all traffic, and shuts out guardians that do not have it.
	Key *secure.Key
	// Store keeps the registry across restarts. Close it after the Liaison.
	Store  transport.Store
	Logger *slog.Logger
	// Protocol sets the limits. Its Rand may be left out.
	Protocol penguard.LiaisonConfig
}

// Liaison is the server at which guardians register and meet.
type Liaison struct {
	host    *handle.Node
	machine *penguard.Liaison
	events  *host.Mailbox[penguard.Event]
}

// OpenLiaison starts serving. The context bounds only the opening.
func OpenLiaison(ctx context.Context, cfg LiaisonConfig) (*Liaison, error) {
	machine, err := newLiaison(cfg)
	if err != nil {
		return nil, handle.Abandon(cfg.Transport, err)
	}
	h, err := handle.StartUDP(ctx, transport.Encode(machine, penguard.Codec{}),
		handle.Config{Name: "penguard", Listen: cfg.Listen, Transport: cfg.Transport, Key: cfg.Key, Logger: cfg.Logger, Store: cfg.Store})
	if err != nil {
		return nil, err
	}
	events := host.NewMailbox(h.Host, machine, host.MailboxConfig[penguard.Event]{DropOldest: true})
	return &Liaison{host: h, machine: machine, events: events}, nil
}

func newLiaison(cfg LiaisonConfig) (*penguard.Liaison, error) {
	cfg.Protocol.Rand = handle.Rand(cfg.Protocol.Rand)
	stored, err := handle.Load(cfg.Store)
	if err != nil {
		return nil, fmt.Errorf("penguard: %w", err)
	}
	return penguard.NewLiaison(cfg.Protocol, stored)
}

// Next waits until a user registers or deregisters. Nobody has to call it: if
// 1,024 events are left unread, the oldest are discarded and Next reports
// host.ErrEventsLost once.
func (l *Liaison) Next(ctx context.Context) (penguard.Event, error) { return l.events.Next(ctx) }

// Users returns the number of registered users.
func (l *Liaison) Users(ctx context.Context) (users int, err error) {
	err = l.host.Wait(ctx, func() bool { users = l.machine.Users(); return true })
	return users, err
}

// Addr returns the local address.
func (l *Liaison) Addr() transport.Addr { return l.host.Addr() }

// Stats returns the counters of datagrams.
func (l *Liaison) Stats() host.Stats { return l.host.Stats() }

// Done is closed once the liaison has stopped.
func (l *Liaison) Done() <-chan struct{} { return l.host.Done() }

// Close stops the liaison. It returns the failure that stopped it, if one did.
func (l *Liaison) Close() error { return l.host.Close() }
