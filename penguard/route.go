package penguard

import (
	"slices"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// route is how a peer can be reached.
type route struct {
	// The candidates: where the liaison sees the peer, where it says it is on its
	// own network, and where its last direct status came from.
	public, local, source transport.Addr
	// direct has carried a status there and an acknowledgement back.
	direct      transport.Addr
	directUntil transport.Time
	badNAT      bool // as the peer says of itself
}

func (g *Guardian) isDirect(p *peer) bool { return g.now < p.directUntil }

func (g *Guardian) emit(to transport.Addr, m datagram) {
	g.out = append(g.out, transport.Outbound[Message]{To: to, Msg: Message{m}})
}

// address says who a message is from and for. A farewell brings its own lives.
func (g *Guardian) address(m *datagram, name string, life uint64) {
	m.Name, m.added.to = g.cfg.Name, name
	if m.added.life == 0 {
		m.added.life, m.added.toLife = g.life, life
	}
}

// relay gives the liaison both name and address: ours goes by the name, which
// follows a peer that moves, and the published one by the address.
func (g *Guardian) relay(public transport.Addr, m datagram) {
	m.RecipientIP, m.RecipientPort = splitAddr(public)
	g.emit(g.cfg.Liaison, m)
}

// send takes the one best path.
func (g *Guardian) send(p *peer, m datagram) {
	g.address(&m, p.name, p.life)
	switch {
	case g.isDirect(p):
		g.emit(p.direct, m)
	case !g.canRelay() && p.public != "":
		g.emit(p.public, m)
	default:
		g.relay(p.public, m)
	}
}

// punch takes every path. The relayed copy arrives whatever the NATs are. The
// others open our NAT to the peer, which is doing the same from its side.
func (g *Guardian) punch(p *peer, m datagram) {
	g.address(&m, p.name, p.life)
	g.relay(p.public, m)
	candidates := [...]transport.Addr{p.public, p.local, p.source}
	for i, addr := range candidates {
		if addr != "" && addr != g.cfg.Liaison && !slices.Contains(candidates[:i], addr) {
			g.emit(addr, m)
		}
	}
}

// reply goes back the way that a came.
func (g *Guardian) reply(a *arrival, m datagram) {
	if g.address(&m, a.Name, a.added.life); !a.relayed {
		g.emit(a.from, m)
		return
	}
	public := claimedAddr(a.datagram)
	if p := g.peers[a.Name]; p != nil && public == "" {
		public = p.public
	}
	g.relay(public, m)
}

// claimedAddr returns where the sender of a group says that it is.
func claimedAddr(m *datagram) transport.Addr {
	for _, w := range m.Guardians {
		if w.Name == m.Name {
			return joinAddr(w.IP, w.Port)
		}
	}
	return ""
}

// learnRoutes takes the sender's word for its own address. What it says of others
// may be older than what we know, so that counts only for peers that are silent.
func (g *Guardian) learnRoutes(a *arrival) {
	for _, w := range a.Guardians {
		p := g.peers[w.Name]
		if p == nil || (w.Name != a.Name && p.public != "" && g.heardLately(p)) {
			continue
		}
		p.badNAT = w.BadNAT == pgp.FlagYes
		if addr := joinAddr(w.IP, w.Port); addr != "" && addr != p.public {
			p.public, g.dirty = addr, true
		}
	}
	if p := g.peers[a.Name]; p != nil && a.added.local != "" && a.added.local != string(p.local) {
		p.local = joinAddr(splitAddr(transport.Addr(a.added.local)))
	}
}
