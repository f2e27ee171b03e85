package penguardnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/stepnet/stepnet/internal/handle"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/udp"
)

// listen comes before the machine, which is built with addresses that only the
// transport can tell.
func listen(ctx context.Context, addr string, own transport.Transport) (transport.Transport, error) {
	switch {
	case own != nil && addr != "":
		return nil, errors.Join(errors.New("penguard: set Listen or Transport, not both"), own.Close())
	case own != nil:
		return own, nil
	}
	t, err := udp.Listen(ctx, cmp.Or(addr, handle.DefaultListen), udp.Config{})
	if err != nil {
		return nil, fmt.Errorf("penguard: %w", err)
	}
	return t, nil
}

func load(store transport.Store) ([]transport.Record, error) {
	if store == nil {
		return nil, nil
	}
	stored, err := store.Load()
	if err != nil {
		return nil, fmt.Errorf("penguard: read the store: %w", err)
	}
	return stored, nil
}

func findLiaison(ctx context.Context, t transport.Transport, name string) (transport.Addr, error) {
	resolver, ok := t.(transport.Resolver)
	if !ok || name == "" {
		return transport.Addr(name), nil
	}
	addr, err := resolver.Resolve(ctx, name)
	if err != nil {
		return "", fmt.Errorf("penguard: the liaison's address: %w", err)
	}
	if ipOf(t.Addr()).IsLoopback() && ipOf(addr).IsGlobalUnicast() {
		return "", fmt.Errorf("penguard: the liaison at %s cannot be reached from %s: listen on :0 instead", addr, t.Addr())
	}
	return addr, nil
}

// ipOf returns the invalid address for one that is not on an IP network.
func ipOf(addr transport.Addr) netip.Addr {
	parsed, _ := netip.ParseAddrPort(string(addr))
	return parsed.Addr()
}

// localAddr returns where neighbours on the same network reach a socket, or
// nothing. For one that listens everywhere, that is the interface which leads to
// the liaison: connecting a UDP socket looks up the route and sends nothing.
func localAddr(listening, liaison transport.Addr) transport.Addr {
	own, err := netip.ParseAddrPort(string(listening))
	if err != nil || !own.Addr().IsUnspecified() {
		return listening
	}
	remote, err := netip.ParseAddrPort(string(liaison))
	if err != nil {
		return ""
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(remote))
	if err != nil {
		return ""
	}
	defer conn.Close()
	return transport.Addr(netip.AddrPortFrom(ipOf(transport.Addr(conn.LocalAddr().String())), own.Port()).String())
}
