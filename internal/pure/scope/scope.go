// Package scope decides where an address can work. A node that hands on the address
// of a third node uses it, because "127.0.0.1" means another computer to each listener.
package scope

import (
	"net/netip"
	"strings"

	"github.com/stepnet/stepnet/transport"
)

// Local reports whether addr means "this computer": a loopback or wildcard address.
// An address that is not on an IP network is never local.
func Local(addr transport.Addr) bool {
	_, local := parseLocal(addr)
	return local
}

func parseLocal(addr transport.Addr) (_ netip.AddrPort, local bool) {
	// Most addresses are on IPv4, where the first number decides.
	text := string(addr)
	if !strings.HasPrefix(text, "127.") && !strings.HasPrefix(text, "0.") && !strings.HasPrefix(text, "[") {
		return netip.AddrPort{}, false
	}
	parsed, err := netip.ParseAddrPort(text)
	return parsed, err == nil && (parsed.Addr().IsLoopback() || parsed.Addr().IsUnspecified())
}

// AsHeardFrom returns the address to use for addr, which the peer at teller has handed
// on. A local address means the teller's computer, so it keeps its port and takes the
// teller's IP address. Any other address stays as it is.
func AsHeardFrom(addr, teller transport.Addr) transport.Addr {
	told, local := parseLocal(addr)
	if !local {
		return addr
	}
	source, err := netip.ParseAddrPort(string(teller))
	if err != nil || (told.Addr().IsLoopback() && source.Addr().IsLoopback()) {
		return addr
	}
	return transport.Addr(netip.AddrPortFrom(source.Addr(), told.Port()).String())
}
