package lab

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// NATConfig describes a NAT. The zero value is Linux's plain masquerade, which keeps
// a host's port where it can, and lets in only replies.
type NATConfig struct {
	// RandomPorts gives each flow a random public port, as a symmetric NAT does.
	RandomPorts bool
	// Firewall drops packets for the router itself, as a home router does. Without it,
	// a packet that comes before the host has sent to its source takes that port
	// away from the host, which defeats hole punching.
	Firewall bool
	// UDPTimeout is how long an idle UDP flow is remembered, in whole seconds.
	// Zero keeps the kernel's 30 seconds, or 120 for a flow that has lasted.
	UDPTimeout time.Duration
}

// NAT is a private network whose router translates addresses, in both families.
// It does not hairpin: its hosts cannot reach each other at the public address.
type NAT struct {
	*Network
	// PublicIP and PublicIP6 are where the hosts' packets seem to come from.
	PublicIP, PublicIP6 netip.Addr

	config    NATConfig
	forwarded []string
	rebinds   int
}

// NAT adds a private network behind a NAT.
func (n *Network) NAT(config NATConfig) *NAT {
	n.t.Helper()
	nat := &NAT{Network: n.addChild(true, 0), config: config}
	nat.PublicIP, nat.PublicIP6 = nat.Uplink.inner.v4.Addr(), nat.Uplink.inner.v6.Addr()
	nat.masquerade()
	if config.Firewall {
		nat.Router.FilterInput("iifname " + nat.Uplink.device + " meta l4proto { tcp, udp } ct state new drop")
	}
	if config.UDPTimeout > 0 {
		seconds := strconv.Itoa(max(1, int(config.UDPTimeout/time.Second)))
		nat.Router.Sysctl("net.netfilter.nf_conntrack_udp_timeout", seconds)
		nat.Router.Sysctl("net.netfilter.nf_conntrack_udp_timeout_stream", seconds)
	}
	return nat
}

// PublicAddr returns the NAT's public IPv4 address with a port.
func (n *NAT) PublicAddr(port uint16) string { return netip.AddrPortFrom(n.PublicIP, port).String() }

// Forward sends TCP and UDP for a public port to a port of a host.
func (n *NAT) Forward(publicPort uint16, to *Host, port uint16) {
	n.t.Helper()
	match := fmt.Sprintf("iifname %s meta l4proto { tcp, udp } th dport %d", n.Uplink.device, publicPort)
	n.forwarded = append(n.forwarded, match+" dnat ip to "+to.Addr(port), match+" dnat ip6 to "+to.Addr6(port))
	n.Router.setChain("inet", "forwarded", "nat hook prerouting priority -100", n.forwarded...)
}

// Rebind forgets every UDP flow. A host's next datagram gets a public port that it has not had before.
func (n *NAT) Rebind() {
	n.t.Helper()
	n.rebinds++
	n.masquerade()
	for _, family := range []string{"ipv4", "ipv6"} {
		_, err := n.Router.ns.Command("", "conntrack", "--delete", "--family", family, "--proto", "udp")
		if err != nil && !strings.Contains(err.Error(), " 0 flow entries") {
			n.t.Fatal(err)
		}
	}
}

// After each rebind, public ports come from the next block. The blocks lie below the ports that the kernel hands out.
const firstReboundPort, reboundPorts = 20_000, 100

func (n *NAT) masquerade() {
	n.t.Helper()
	outgoing, flags := "oifname "+n.Uplink.device, ""
	if n.config.RandomPorts {
		flags = " fully-random"
	}
	var rules []string
	if n.rebinds > 0 {
		first := firstReboundPort + n.rebinds*reboundPorts
		rules = append(rules, fmt.Sprintf("%s meta l4proto udp masquerade to :%d-%d%s", outgoing, first, first+reboundPorts-1, flags))
	}
	rules = append(rules, outgoing+" masquerade"+flags)
	n.Router.setChain("inet", "masquerade", "nat hook postrouting priority 100", rules...)
}
