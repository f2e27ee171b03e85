package gossip

import (
	"cmp"
	"fmt"

	"github.com/stepnet/stepnet/internal/pure/scope"
	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/transport"
)

// Member is a replica of the cluster, as one replica sees it.
type Member struct {
	ID MemberID
	// Addr is where it is reached. It is empty while that is not known.
	Addr transport.Addr
	// Name is the host name or address that it advertises, if any.
	Name string
	// Self marks the replica that made the list.
	Self bool
	// Reachable means that it has been in touch with that replica, and is answering.
	Reachable bool
	// Leaving means that it is being retired, and takes no updates.
	Leaving bool
}

// String returns the member's name or, if it has none, its address.
func (m Member) String() string {
	return cmp.Or(m.Name, m.Addr.String(), fmt.Sprintf("member-%x", uint64(m.ID)))
}

// location is a member, with what one replica knows of it besides the roster.
type location struct {
	member
	addr      transport.Addr
	reachable bool
	// features is what the member was last heard to support.
	features features
}

// listing is a replica's account of the cluster, for a client, a joiner or a peer.
type listing struct {
	members []location
	// author is the replica that made it, and digest is that replica's list digest.
	author MemberID
	digest uint64
	// cluster is the cluster's name, and listed the length of its fixed list.
	cluster string
	listed  int
	// fence and remembered are the author's, which a joiner inherits.
	fence      uint64
	remembered []transport.Addr
}

// maxListedMembers leaves room for joins on both sides of a partition.
const maxListedMembers = 4 * MaxReplicas

func (l *listing) export() []Member {
	members := make([]Member, len(l.members))
	for i, m := range l.members {
		members[i] = Member{
			ID: m.id, Addr: m.addr, Name: m.name, Self: m.id == l.author, Reachable: m.reachable, Leaving: m.isLeaving(),
		}
	}
	return members
}

func (l *listing) encode() (dst []byte) {
	for _, m := range l.members {
		dst = appendLocation(dst, 1, m)
	}
	dst = wire.AppendFixed64(dst, 2, uint64(l.author))
	dst = wire.AppendFixed64(dst, 3, l.digest)
	dst = wire.AppendString(dst, 4, l.cluster)
	dst = wire.AppendUint(dst, 5, uint64(l.listed))
	for _, addr := range l.remembered {
		dst = wire.AppendString(dst, 6, addr.String())
	}
	return wire.AppendUint(dst, 7, l.fence)
}

// decodeListing returns a listing whose addresses work from here. The author is where
// the listing came from, and a loopback address means the author's computer.
func decodeListing(data []byte, from transport.Addr) (l listing, _ error) {
	r := wire.NewReader(data)
	for r.Next() {
		switch r.Field() {
		case 1:
			l.members = append(l.members, readLocation(&r))
			if len(l.members) > maxListedMembers {
				r.Fail(fmt.Errorf("%w: over %d members", wire.ErrMalformed, maxListedMembers))
			}
		case 2:
			l.author = MemberID(r.Fixed64())
		case 3:
			l.digest = r.Fixed64()
		case 4:
			l.cluster = r.Text()
		case 5:
			l.listed = int(r.UintMax(MaxReplicas))
		case 6:
			l.remembered = append(l.remembered, scope.AsHeardFrom(transport.Addr(r.Text()), from))
		case 7:
			l.fence = r.UintMax(maxCounter)
		}
	}
	for i := range l.members {
		m := &l.members[i]
		m.addr = scope.AsHeardFrom(m.addr, from)
		if m.id == l.author {
			m.addr = from
		}
	}
	return l, r.Err()
}

func appendLocation(dst []byte, f wire.Field, m location) []byte {
	dst, start := wire.Begin(dst, f)
	dst = appendMember(dst, 1, m.member)
	dst = wire.AppendString(dst, 2, m.addr.String())
	dst = wire.AppendBool(dst, 3, m.reachable)
	dst = wire.AppendUint(dst, 4, uint64(m.features))
	return wire.End(dst, start)
}

func readLocation(outer *wire.Reader) (m location) {
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			m.member = readMember(&r)
		case 2:
			m.addr = transport.Addr(r.Text())
		case 3:
			m.reachable = r.Bool()
		case 4:
			m.features = features(r.Uint())
		}
	}
	if m.id == 0 || len(m.addr) > maxNameBytes {
		r.Fail(fmt.Errorf("%w: a location has no member, or too long an address", wire.ErrMalformed))
	}
	outer.Fail(r.Err())
	return m
}

// command is the content of a MANAGE. With no field set, it only asks for the listing.
type command struct {
	// join is the entry of the sender, which asks to be admitted.
	join member
	// cluster, if set, is the name of the cluster that it means to join.
	cluster string
	retire  MemberID
}

func (c command) encode() (dst []byte) {
	if c.join.id != 0 {
		dst = appendMember(dst, 1, c.join)
	}
	dst = wire.AppendString(dst, 2, c.cluster)
	return wire.AppendFixed64(dst, 3, uint64(c.retire))
}

func decodeCommand(data []byte) (c command, _ error) {
	r := wire.NewReader(data)
	for r.Next() {
		switch r.Field() {
		case 1:
			c.join = readMember(&r)
		case 2:
			c.cluster = r.Text()
		case 3:
			c.retire = MemberID(r.Fixed64())
		}
	}
	return c, r.Err()
}
