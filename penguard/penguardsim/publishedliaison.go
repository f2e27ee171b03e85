package penguardsim

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/transport"
)

type publishedUser struct {
	name, uuid string
	addr       netip.AddrPort
}

// publishedLiaison is a model of the published liaison. It knows no retry of a
// registration, passes on no token, and relays by address alone.
type publishedLiaison struct{ users *[]*publishedUser }

func (l *publishedLiaison) find(match func(*publishedUser) bool) *publishedUser {
	if i := slices.IndexFunc(*l.users, match); i >= 0 {
		return (*l.users)[i]
	}
	return nil
}

func (l *publishedLiaison) Step(in transport.Inbound[penguard.Message]) []outbound {
	m, from := in.Msg, netip.MustParseAddrPort(string(in.From))
	aboutSender := func(t penguard.Type, uuid string) penguard.Message {
		return penguard.Message{Type: t, UUID: uuid, User: m.Name, IP: from.Addr().String(), Port: int32(from.Port())}
	}
	refuse := func(text string) []outbound {
		return []outbound{{To: in.From, Msg: penguard.Message{Type: penguard.SGErr, Error: text}}}
	}
	switch m.Type {
	case penguard.GSRegister:
		if l.find(func(u *publishedUser) bool { return u.name == m.Name }) != nil {
			return refuse("Name is not available.")
		}
		uuid := fmt.Sprintf("00000000-0000-4000-8000-%012d", len(*l.users))
		*l.users = append(*l.users, &publishedUser{m.Name, uuid, from})
		return []outbound{{To: in.From, Msg: aboutSender(penguard.SGAck, uuid)}}
	case penguard.GSPing:
		u := l.find(func(u *publishedUser) bool { return u.uuid == m.UUID })
		if u == nil {
			return refuse("User with this uuid has not been found")
		}
		u.name, u.addr = m.Name, from
		return []outbound{{To: in.From, Msg: aboutSender(penguard.SGAck, u.uuid)}}
	case penguard.GSGroupReq:
		host := l.find(func(u *publishedUser) bool { return u.name == m.User })
		if host == nil {
			return refuse("User with this name has not been found.")
		}
		return []outbound{
			{To: transport.Addr(host.addr.String()), Msg: aboutSender(penguard.SGMergeReq, "")},
			{To: in.From, Msg: aboutSender(penguard.SGAck, "")},
		}
	default:
		return []outbound{{To: addrOf(m.RecipientIP, m.RecipientPort), Msg: m}}
	}
}

func (*publishedLiaison) Tick(transport.Now) []outbound { return nil }

func (*publishedLiaison) Deadline() transport.Time { return transport.Never }
