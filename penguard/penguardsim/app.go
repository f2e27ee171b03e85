package penguardsim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/transport"
)

const (
	appInterval    = 5 * time.Second
	appVoteTimeout = 5 * time.Second
	appGoneAfter   = 30 * time.Second
	appBuffer      = 1024
)

type outbound = transport.Outbound[penguard.Message]

// appCodec reads no more than the published app does.
type appCodec struct{ penguard.Codec }

func (c appCodec) Decode(data []byte) (penguard.Message, error) {
	return c.Codec.Decode(data[:min(len(data), appBuffer)])
}

// app is a model of the published app, with its faults: it trusts every name,
// repeats nothing, votes against a repeated proposal, waits for ever for a
// decision, and forgets its group when it stops. It cannot touch our added fields.
type app struct {
	name, uuid string
	liaison    transport.Addr
	registered bool
	self       penguard.WireGuardian

	seq       int32
	guardians []penguard.WireGuardian
	penguins  []penguard.WirePenguin
	sees      map[string]bool
	heard     map[string]transport.Time

	// proposal is the committing flag. Its Name is the initiator.
	proposal *penguard.Message
	yes, no  bool

	roundAt, decideAt, doubtAt transport.Time
	invitedAt                  int // the size of the group at the last accept
	requests                   map[string]penguard.Message
	unanswered                 []string
	out                        []outbound
}

func newApp(name, uuid string, liaison transport.Addr) *app {
	self := penguard.WireGuardian{Name: name, BadNAT: penguard.FlagNo}
	return &app{
		name: name, uuid: uuid, liaison: liaison, self: self, guardians: []penguard.WireGuardian{self},
		sees: make(map[string]bool), heard: make(map[string]transport.Time), requests: make(map[string]penguard.Message),
		decideAt: transport.Never, doubtAt: transport.Never,
	}
}

func addrOf(ip string, port int32) transport.Addr {
	parsed, _ := netip.ParseAddr(ip) // a bad one leads nowhere
	return transport.Addr(netip.AddrPortFrom(parsed, uint16(port)).String())
}

func find(guardians []penguard.WireGuardian, name string) *penguard.WireGuardian {
	if i := slices.IndexFunc(guardians, func(g penguard.WireGuardian) bool { return g.Name == name }); i >= 0 {
		return &guardians[i]
	}
	return nil
}

func holds(penguins []penguard.WirePenguin, mac string) bool {
	return slices.ContainsFunc(penguins, func(p penguard.WirePenguin) bool { return p.MAC == mac })
}

// group returns a copy of the app's group, as it would send it.
func (a *app) group(t penguard.Type, seq int32) penguard.Message {
	m := penguard.Message{Type: t, Name: a.name, Seq: seq, Guardians: slices.Clone(a.guardians), Penguins: slices.Clone(a.penguins)}
	if self := find(m.Guardians, a.name); self != nil {
		*self = a.self
	}
	for i, p := range m.Penguins {
		if m.Penguins[i].Seen = penguard.FlagNo; a.sees[p.MAC] {
			m.Penguins[i].Seen = penguard.FlagYes
		}
	}
	return m
}

func (a *app) snapshot() snapshot {
	s := snapshot{seq: int(a.seq)}
	for _, g := range a.guardians {
		s.guardians = append(s.guardians, g.Name)
	}
	for _, p := range a.penguins {
		s.penguins = append(s.penguins, p.MAC+"="+p.Name)
	}
	slices.Sort(s.guardians)
	slices.Sort(s.penguins)
	return s
}

func (a *app) send(to penguard.WireGuardian, m penguard.Message) {
	addr := addrOf(to.IP, to.Port)
	if a.self.BadNAT == penguard.FlagYes || to.BadNAT == penguard.FlagYes {
		m.RecipientIP, m.RecipientPort, addr = to.IP, to.Port, a.liaison
	}
	a.out = append(a.out, outbound{To: addr, Msg: m})
}

func (a *app) sendAll(to []penguard.WireGuardian, m penguard.Message) {
	for _, g := range to {
		if g.Name != a.name {
			a.send(g, m)
		}
	}
}

func (a *app) toLiaison(m penguard.Message) {
	m.Name = a.name
	a.out = append(a.out, outbound{To: a.liaison, Msg: m})
}

func (a *app) flush() []outbound {
	out := a.out
	a.out = nil
	return out
}

func (a *app) Deadline() transport.Time {
	if len(a.out) > 0 {
		return transport.Due
	}
	return min(a.roundAt, a.decideAt, a.doubtAt)
}

func (a *app) Tick(now transport.Now) []outbound {
	if now.Mono >= a.decideAt {
		a.decide()
	}
	if now.Mono >= a.doubtAt {
		if a.doubtAt = transport.Never; len(a.guardians) == a.invitedAt {
			a.self.BadNAT = penguard.FlagYes
		}
	}
	if now.Mono >= a.roundAt {
		a.round(now.Mono)
	}
	return a.flush()
}

func (a *app) round(now transport.Time) {
	if a.roundAt = now.Add(appInterval); a.uuid == "" {
		a.toLiaison(penguard.Message{Type: penguard.GSRegister}) // its user tries again
		return
	}
	a.toLiaison(penguard.Message{Type: penguard.GSPing, UUID: a.uuid})
	a.sendAll(a.guardians, a.group(penguard.GGStatus, a.seq))
	connected := slices.ContainsFunc(a.guardians, func(g penguard.WireGuardian) bool {
		return a.heard[g.Name] != 0 && now.Sub(a.heard[g.Name]) < appGoneAfter
	})
	if len(a.guardians) > 1 && !connected {
		a.self.BadNAT = penguard.FlagYes
	}
}

func (a *app) Step(in transport.Inbound[penguard.Message]) []outbound {
	m, now := in.Msg, in.Now.Mono
	sender := find(a.guardians, m.Name)
	if sender != nil {
		a.heard[m.Name] = now
	}
	switch m.Type {
	case penguard.SGAck:
		if !a.registered && m.UUID != "" {
			a.registered, a.uuid = true, m.UUID
		}
		a.self.IP, a.self.Port = m.IP, m.Port
	case penguard.SGMergeReq:
		if _, waiting := a.requests[m.User]; !waiting {
			a.unanswered = append(a.unanswered, m.User)
		}
		a.requests[m.User] = m
	case penguard.GGStatus:
		if sender != nil {
			a.onStatus(sender, m)
		}
	case penguard.GGGroupInfo:
		a.onGroupInfo(now, m)
	case penguard.GGKick:
		a.guardians, a.penguins = []penguard.WireGuardian{a.self}, nil
		a.propose(now, a.group(penguard.GGGroupChange, a.seq+1))
	default:
		a.onCommitment(m)
	}
	return a.flush()
}

func (a *app) onStatus(sender *penguard.WireGuardian, m penguard.Message) {
	a.send(*sender, penguard.Message{Type: penguard.GGAck, Name: a.name})
	if claimed := find(m.Guardians, m.Name); claimed != nil {
		*sender = *claimed
	}
	if m.Seq > a.seq {
		a.adopt(m)
	}
}

func (a *app) adopt(m penguard.Message) {
	a.seq, a.guardians, a.penguins = m.Seq, slices.Clone(m.Guardians), slices.Clone(m.Penguins)
}

func (a *app) onGroupInfo(now transport.Time, info penguard.Message) {
	m := a.group(penguard.GGGroupChange, max(a.seq, info.Seq)+1)
	for _, g := range info.Guardians {
		if find(m.Guardians, g.Name) == nil {
			m.Guardians = append(m.Guardians, g)
		}
	}
	for _, p := range info.Penguins {
		if !holds(m.Penguins, p.MAC) {
			m.Penguins = append(m.Penguins, p)
		}
	}
	a.propose(now, m)
}

func (a *app) onCommitment(m penguard.Message) {
	about := a.proposal != nil && a.proposal.Seq == m.Seq
	switch initiator := find(m.Guardians, m.Name); {
	case m.Type == penguard.GGGroupChange && initiator != nil:
		vote := penguard.Message{Type: penguard.GGVoteNo, Name: a.name, Seq: m.Seq}
		if a.proposal == nil && m.Seq > a.seq {
			a.proposal, vote.Type = &m, penguard.GGVoteYes
		}
		a.send(*initiator, vote)
	case !about:
	case a.proposal.Name == a.name:
		a.yes, a.no = a.yes || m.Type == penguard.GGVoteYes, a.no || m.Type == penguard.GGVoteNo
	case a.proposal.Name != m.Name:
	case m.Type == penguard.GGCommit:
		a.adopt(*a.proposal)
		a.proposal = nil
	case m.Type == penguard.GGAbort:
		a.proposal = nil
	}
}

func (a *app) propose(now transport.Time, m penguard.Message) {
	switch {
	case a.proposal != nil:
	case len(m.Guardians) == 1:
		a.adopt(m)
	default:
		a.proposal, a.yes, a.no, a.decideAt = &m, false, false, now.Add(appVoteTimeout)
		a.sendAll(m.Guardians, m)
	}
}

func (a *app) decide() {
	m := *a.proposal
	a.proposal, a.decideAt = nil, transport.Never
	if a.yes && !a.no {
		a.sendAll(m.Guardians, penguard.Message{Type: penguard.GGCommit, Name: a.name, Seq: m.Seq})
		a.adopt(m)
		return
	}
	if a.sendAll(m.Guardians, penguard.Message{Type: penguard.GGAbort, Name: a.name, Seq: m.Seq}); len(a.guardians) == 1 {
		a.self.BadNAT = penguard.FlagYes
	}
}

func (a *app) command(now transport.Time, c *command) {
	m := a.group(penguard.GGGroupChange, a.seq+1)
	switch victim := find(a.guardians, c.name); {
	case c.verb == "join" && a.registered && victim == nil:
		a.toLiaison(penguard.Message{Type: penguard.GSGroupReq, User: c.name})
		return
	case c.verb == "add" && !holds(a.penguins, c.mac):
		m.Penguins = append(m.Penguins, penguard.WirePenguin{Name: c.name, MAC: c.mac, Seen: penguard.FlagNo})
	case c.verb == "remove" && holds(a.penguins, c.mac):
		m.Penguins = slices.DeleteFunc(m.Penguins, func(p penguard.WirePenguin) bool { return p.MAC == c.mac })
	case c.verb == "kick" && victim != nil && c.name != a.name:
		// It drops the victim and tells it before anyone has voted.
		a.send(*victim, penguard.Message{Type: penguard.GGKick})
		a.guardians = slices.DeleteFunc(a.guardians, func(g penguard.WireGuardian) bool { return g.Name == c.name })
		a.propose(now, a.group(penguard.GGGroupChange, a.seq+1))
		return
	default:
		return
	}
	if len(a.guardians) == 1 {
		a.penguins = m.Penguins // alone, it does not even count the change
	} else {
		a.propose(now, m)
	}
}

func (a *app) takeRequests() []string {
	names := a.unanswered
	a.unanswered = nil
	return names
}

func (a *app) accept(now transport.Time, joiner string) {
	request := a.requests[joiner]
	delete(a.requests, joiner)
	m := a.group(penguard.GGGroupInfo, a.seq)
	m.RecipientIP, m.RecipientPort = request.IP, request.Port
	a.send(penguard.WireGuardian{IP: request.IP, Port: request.Port}, m)
	a.toLiaison(m)
	a.invitedAt, a.doubtAt = len(a.guardians), now.Add(2*appVoteTimeout)
}
