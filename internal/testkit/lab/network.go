package lab

import (
	"fmt"
	"net/netip"
	"testing"
	"time"
)

// Network is a bridge with hosts on it, and a router that joins it to other networks.
// Its hosts reach each other directly, with an MTU of 1,500 bytes.
type Network struct {
	// Router is the hosts' gateway. Its IP and IP6 are on this network.
	Router *Host
	// Uplink joins the router to that of the parent network. The first network has none.
	Uplink *Link

	t       *testing.T
	parent  *Network
	number  int  // unique in the lab, and part of each address
	count   *int // of the lab's networks
	private bool // whether its addresses come from the private ranges
	hidden  bool // whether its router is a NAT
	hosts   int
}

// eth0Index leaves room below it for the interfaces of [Host.AddInterface].
const eth0Index = 100

func newNetwork(t *testing.T, parent *Network, hidden bool) *Network {
	t.Helper()
	n := &Network{t: t, parent: parent, Router: newHost(t), count: new(int), private: hidden, hidden: hidden}
	if parent != nil {
		n.count = parent.count
		n.private = hidden || parent.private
	}
	*n.count++
	n.number = *n.count
	v4, v6 := n.prefixes(1)
	n.Router.IP, n.Router.IP6 = v4.Addr(), v6.Addr()
	n.Router.Sysctl("net.ipv4.ip_forward", "1")
	n.Router.Sysctl("net.ipv6.conf.all.forwarding", "1")
	// A bridge otherwise takes its hardware address from a port, and changes it as hosts are added.
	n.Router.ip("link set dev lo up", "link add name lan address 02:00:00:00:00:01 type bridge mcast_snooping 0")
	n.Router.configure("lan", v4, v6)
	return n
}

// prefixes returns the addresses of the network's host with that number. The public
// ones are from the ranges that are reserved for benchmarks and for documentation.
func (n *Network) prefixes(host int) (v4, v6 netip.Prefix) {
	if n.private {
		return prefix("192.168.%d.%d/24", n.number, host), prefix("fd00:%d::%d/64", n.number, host)
	}
	return prefix("198.18.%d.%d/24", n.number, host), prefix("2001:db8:%d::%d/64", n.number, host)
}

func prefix(format string, network, host int) netip.Prefix {
	return netip.MustParsePrefix(fmt.Sprintf(format, network, host))
}

// Host adds a computer to the network.
func (n *Network) Host() *Host {
	n.t.Helper()
	h := newHost(n.t)
	h.IP, h.IP6 = n.plug(h, "eth0", eth0Index)
	h.ip("link set dev lo up",
		fmt.Sprintf("route add 0.0.0.0/0 via %s congctl cubic", n.Router.IP),
		fmt.Sprintf("route add ::/0 via %s congctl cubic", n.Router.IP6))
	return h
}

// Attach gives a host of another network an interface on this one too, and returns its addresses here.
func (n *Network) Attach(h *Host) (ip, ip6 netip.Addr) {
	n.t.Helper()
	h.interfaces++
	return n.plug(h, fmt.Sprint("eth", h.interfaces), eth0Index+h.interfaces)
}

// UnusedIP returns a new address on the network, for which nobody answers ARP.
func (n *Network) UnusedIP() netip.Addr {
	v4, _ := n.allocate()
	return v4.Addr()
}

func (n *Network) allocate() (v4, v6 netip.Prefix) {
	n.hosts++
	return n.prefixes(1 + n.hosts)
}

func (n *Network) plug(h *Host, device string, index int) (ip, ip6 netip.Addr) {
	n.t.Helper()
	v4, v6 := n.allocate()
	port := fmt.Sprint("port", n.hosts)
	// A veth would pass an offloaded burst on as one huge packet. With one segment at
	// most, the kernel splits it, so queues and MTUs see what a wire would carry.
	h.ip(fmt.Sprintf("link add name %s index %d gso_max_segs 1 type veth peer name %s netns %s", device, index, port, n.Router.ns.Path()))
	n.Router.ip("link set dev " + port + " master lan up")
	h.configure(device, v4, v6)
	return v4.Addr(), v6.Addr()
}

// configure brings an interface up with two addresses.
func (h *Host) configure(device string, v4, v6 netip.Prefix) {
	h.t.Helper()
	h.ip("link set dev "+device+" up",
		fmt.Sprintf("address add %s dev %s", v4, device),
		fmt.Sprintf("address add %s dev %s nodad", v6, device),
		// The kernel adds its own link-local address up to a second later, and cannot
		// look for a neighbour on behalf of a forwarded packet until it has one.
		fmt.Sprintf("address add fe80::%d/64 dev %s nodad", v4.Addr().As4()[3], device))
}

// Subnet adds a network that is routed through this one.
func (n *Network) Subnet() *Network {
	n.t.Helper()
	return n.addChild(false, 0)
}

// DistantSubnet is like Subnet, but its uplink takes half of roundTrip in each direction.
func (n *Network) DistantSubnet(roundTrip time.Duration) *Network {
	n.t.Helper()
	return n.addChild(false, roundTrip/2)
}

func (n *Network) addChild(hidden bool, delay time.Duration) *Network {
	n.t.Helper()
	child := newNetwork(n.t, n, hidden)
	child.Uplink = newLink(child, delay)
	inner, outer := child.Uplink.inner, child.Uplink.outer
	child.Router.ip("route add 0.0.0.0/0 via "+outer.v4.Addr().String(), "route add ::/0 via "+outer.v6.Addr().String())
	n.announce(inner.v4, inner.v6)
	if !hidden {
		child.announce(child.prefixes(0))
	}
	return child
}

// announce gives the networks above n routes to addresses that n's router can reach, up to the first NAT.
func (n *Network) announce(v4, v6 netip.Prefix) {
	n.t.Helper()
	for ; n.parent != nil && !n.hidden; n = n.parent {
		n.parent.Router.ip(route(v4, n.Uplink.inner.v4), route(v6, n.Uplink.inner.v6))
	}
}

func route(to, via netip.Prefix) string {
	return fmt.Sprintf("route add %s via %s", to.Masked(), via.Addr())
}
