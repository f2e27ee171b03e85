// Package scope decides where an address can work. A node that hands on the address
// of a third node uses it, because "127.0.0.1" means another computer to each listener.
package scope

import (
	"net/netip"

	"github.com/stepnet/stepnet/transport"
)

// Local reports whether addr means "this computer": a loopback or wildcard address.
// An address that is not on an IP network is never local.
func Local(addr transport.Addr) bool {
	parsed, err := netip.ParseAddrPort(string(addr))
	return err == nil && localIP(parsed.Addr())
}

func localIP(ip netip.Addr) bool { return ip.IsLoopback() || ip.IsUnspecified() }

// AsHeardFrom returns the address to use for addr, which the peer at teller has handed
// on. A local address means the teller's computer, so it keeps its port and takes the
// teller's IP address. Any other address stays as it is.
func AsHeardFrom(addr, teller transport.Addr) transport.Addr {
	told, err := netip.ParseAddrPort(string(addr))
	if err != nil || !localIP(told.Addr()) {
		return addr
	}
	source, err := netip.ParseAddrPort(string(teller))
	if err != nil || (told.Addr().IsLoopback() && source.Addr().IsLoopback()) {
		return addr
	}
	return transport.Addr(netip.AddrPortFrom(source.Addr(), told.Port()).String())
}
