package chat

import (
	"net/netip"

	"github.com/stepnet/stepnet/internal/pure/scope"
	"github.com/stepnet/stepnet/transport"
)

// A view lists one address for each member, the same for all who get the view. Each node
// works out from that where it sends: its route to the member. The two differ for members
// that share a computer, that advertise an address, or whose NAT has given them a new port.

// teller is a member that hands on addresses, with the route to it.
type teller struct {
	id   memberID
	addr transport.Addr
}

// publish gives the members that a leader knows by a loopback address that of its computer,
// once it has learnt one that others can use. That is the leader's own, host.
func publish(members []member, host transport.Addr) {
	for i := range members {
		members[i] = members[i].heardFrom(host)
	}
}

// heardFrom returns m with an address that works beyond the computer at host, if it has a
// loopback address there.
func (m member) heardFrom(host transport.Addr) member {
	if scope.Local(m.addr) && !scope.Local(host) && !m.traits.has(traitAdvertised) {
		m.standIn(scope.AsHeardFrom(m.addr, host))
	}
	return m
}

// standIn replaces a loopback address. The member may listen on nothing else, so a trait
// lets its neighbours on that computer go on using it.
func (m *member) standIn(addr transport.Addr) {
	if addr == m.addr {
		return
	}
	if ipOf(m.addr).Is4() {
		m.traits |= traitLoopback4
	} else {
		m.traits |= traitLoopback6
	}
	m.addr = addr
}

// learnOwnAddr takes the address at which an applicant reached this node, if that is the
// first that it knows, or the first that works from another computer.
func (m *member) learnOwnAddr(reachedAt transport.Addr) {
	switch {
	case reachedAt == "", m.traits.has(traitAdvertised):
	case m.addr == "":
		m.addr = reachedAt
	case scope.Local(m.addr) && !scope.Local(reachedAt):
		m.standIn(reachedAt)
	}
}

// relist has later views list the address from which the member was heard, unless the one
// that they list serves more peers.
func (m *member) relist(from transport.Addr) {
	servesMore := m.traits.has(traitAdvertised) || (scope.Local(from) && m.addr != "" && !scope.Local(m.addr))
	if !servesMore && from != m.addr {
		m.addr = from
		m.traits &^= loopbackTraits
	}
}

// moveTo records that p was heard from an address.
func (p *peer) moveTo(from transport.Addr) {
	p.route = from
	p.relist(from)
}

// mayMoveTo reports whether to follow a peer to another address. The old one must have
// missed a heartbeat, so that a stray copy of a message does not divert a working stream.
func (e *env) mayMoveTo(addr transport.Addr, oldHeardAt transport.Time) bool {
	return e.now.Sub(oldHeardAt) > e.cfg.Heartbeat*5/4 && len(addr) <= maxAddrBytes
}

// routeTo returns where this node reaches a member that its view lists.
func (ms *membership) routeTo(m member) transport.Addr {
	var listed netip.AddrPort
	if ms.self.traits.has(loopbackTraits) {
		listed, _ = netip.ParseAddrPort(string(m.addr))
	}
	neighbour := listed.IsValid() && ipOf(ms.self.addr) == listed.Addr()
	switch {
	case m.id == ms.teller.id:
		return ms.teller.addr
	case neighbour && m.traits.has(traitLoopback4):
		return transport.Addr(netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), listed.Port()).String())
	case neighbour && m.traits.has(traitLoopback6):
		return transport.Addr(netip.AddrPortFrom(netip.IPv6Loopback(), listed.Port()).String())
	default:
		return scope.AsHeardFrom(m.addr, ms.teller.addr) // A leader of the first release lists loopback addresses.
	}
}

// ipOf returns the zero address for one that is not on an IP network.
func ipOf(addr transport.Addr) netip.Addr {
	parsed, _ := netip.ParseAddrPort(string(addr))
	return parsed.Addr()
}
