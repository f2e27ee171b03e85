package penguardnet

import (
	"net"
	"net/netip"

	"github.com/stepnet/stepnet/transport"
)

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
	route, err := netip.ParseAddrPort(conn.LocalAddr().String())
	if err != nil {
		return ""
	}
	return transport.Addr(netip.AddrPortFrom(route.Addr(), own.Port()).String())
}
