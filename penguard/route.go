package penguard

import (
	"slices"

	"github.com/stepnet/stepnet/internal/pure/scope"
	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// route is how a peer can be reached.
type route struct {
	// These are the candidates for hole punching.
	public transport.Addr // where the liaison sees the peer, which env.locate makes an address to send to
	local  transport.Addr // where it says it is on its own network
	source transport.Addr // where its last direct status came from

	// direct has carried a status there and an acknowledgement back. We trust it until
	// directUntil, which each acknowledgement moves on.
	direct      transport.Addr
	directUntil transport.Time
	// badNAT means that the peer asks to be reached through the liaison.
	badNAT bool
	pieces pieceSupport
}

func (r *route) isDirect(now transport.Time) bool { return now < r.directUntil }

// confirmDirect records that an acknowledgement came directly from an address. While
// one path works we stay on it, even if another works too.
func (r *route) confirmDirect(from transport.Addr, now, until transport.Time) {
	if !r.isDirect(now) || r.direct == from {
		r.direct = from
		r.directUntil = until
	}
}

// router addresses the messages for peers, and chooses between a direct path and the
// liaison's relay.
type router struct {
	*env
	registration *registration
	peers        *peerTable
	splitter     *splitter
}

// canRelay reports whether the liaison is known to pass our messages on.
func (r *router) canRelay() bool { return r.registration.state == registered }

// address says who a message is from and for. A message that speaks for a former
// incarnation of ours brings its own incarnations.
func (r *router) address(m *datagram, name string, incarnation uint64) {
	m.Name = r.cfg.Name
	m.added.to = name
	if m.added.incarnation == 0 {
		m.added.incarnation = r.group.incarnation
		m.added.toIncarnation = incarnation
	}
	m.added.takesPieces = m.added.toIncarnation != 0
}

// formsFor addresses a message, and returns the datagrams in which it travels.
func (r *router) formsFor(p *peer, m datagram) []datagram {
	r.address(&m, p.name, p.incarnation)
	if m.added.toIncarnation == 0 {
		return []datagram{m} // It is for the published app.
	}
	return r.splitter.forms(m, p.pieces)
}

// isOnlyLocal reports whether an address of ours means this computer, and p is on another.
func (r *router) isOnlyLocal(own transport.Addr, p *peer) bool {
	return scope.Local(own) && !scope.Local(p.public)
}

// relay gives the liaison both name and address. Ours goes by the name, which follows
// a peer that moves, and the published one by the address.
func (r *router) relay(public transport.Addr, m datagram) {
	m.RecipientIP, m.RecipientPort = splitAddr(public)
	r.emit(r.cfg.Liaison, m)
}

// askToJoin has the liaison pass our request to a user whose address we do not know.
func (r *router) askToJoin(host string, token uint64) {
	r.toLiaison(datagram{pgp.Message{Type: pgp.GSGroupReq, User: host}, addedFields{token: token, uuid: r.registration.uuid}})
}

// send takes the one best path.
func (r *router) send(p *peer, m datagram) {
	for _, form := range r.formsFor(p, m) {
		switch {
		case p.isDirect(r.now):
			r.emit(p.direct, form)
		case !r.canRelay() && p.public != "":
			r.emit(r.locate(p.public), form)
		default:
			r.relay(p.public, form)
		}
	}
}

// sendOnAllPaths does the hole punching. The relayed copy arrives whatever the NATs
// are. The others open our NAT to the peer, which is doing the same from its side.
func (r *router) sendOnAllPaths(p *peer, m datagram) {
	candidates := [...]transport.Addr{r.locate(p.public), p.local, p.source}
	for _, form := range r.formsFor(p, m) {
		r.relay(p.public, form)
		for i, addr := range candidates {
			if addr != "" && addr != r.cfg.Liaison && !slices.Contains(candidates[:i], addr) {
				r.emit(addr, form)
			}
		}
	}
}

// reply goes back the way that a came.
func (r *router) reply(a *arrival, m datagram) {
	r.address(&m, a.Name, a.added.incarnation)
	public := listedAddr(&a.datagram, a.Name)
	if p := r.peers.byName[a.Name]; p != nil && public == "" {
		public = p.public
	}
	for _, form := range r.splitter.forms(m, a.pieceSupport()) {
		if a.relayed {
			r.relay(public, form)
		} else {
			r.emit(a.from, form)
		}
	}
}

// invite sends an invitation to a joiner. The relayed copy is the one that counts, and
// the direct one opens our NAT for the joiner's proposal.
//
// A joiner without a token may run the published app, which cannot read a long invitation.
// It gets the set only in pieces. The short form says so, and our guardians then wait for them.
func (r *router) invite(joiner transport.Addr, m datagram) {
	forms := r.splitter.forms(m, mayTakePieces)
	if m.added.token == 0 && encodedSize(m)+relayBytes > pgp.MaxAppBytes {
		forms = r.splitter.split(m)
		m.added.set = nil
		m.added.takesPieces = true
		forms = append(forms, m)
	}
	for _, form := range forms {
		form.RecipientIP, form.RecipientPort = splitAddr(joiner)
		r.emit(r.cfg.Liaison, form)
		if joiner != "" {
			r.emit(r.locate(joiner), form)
		}
	}
}

// replyToOutsider is reply without our incarnation, which must stay secret: anyone may
// have taken a former member's name.
func (r *router) replyToOutsider(a *arrival, m datagram) {
	if !a.relayed {
		r.emit(a.from, m)
		return
	}
	m.added.to = a.Name
	r.relay(listedAddr(&a.datagram, a.Name), m)
}

// listedAddr returns the address that a message lists for a guardian.
func listedAddr(m *datagram, name string) transport.Addr {
	for _, listed := range m.Guardians {
		if listed.Name == name {
			return joinAddr(listed.IP, listed.Port)
		}
	}
	return ""
}

// learnRoutes takes the sender's word for its own address. What it says of others
// may be older than what we know, so that counts only for peers that are silent.
func (r *router) learnRoutes(a *arrival) {
	for _, listed := range a.Guardians {
		p := r.peers.byName[listed.Name]
		if p == nil {
			continue
		}
		weKnowBetter := listed.Name != a.Name && p.public != "" && r.peers.heardLately(p)
		if weKnowBetter {
			continue
		}
		p.badNAT = listed.BadNAT == pgp.FlagYes
		if addr := joinAddr(listed.IP, listed.Port); addr != "" && addr != p.public {
			p.public = addr
			r.dirty = true
		}
	}
	sender := r.peers.byName[a.Name]
	if sender != nil && a.added.local != "" && a.added.local != string(sender.local) {
		// Splitting and joining it drops anything that is not a unicast address.
		local := joinAddr(splitAddr(transport.Addr(a.added.local)))
		sender.local = scope.AsHeardFrom(local, r.locate(sender.public))
	}
}

// cameFrom reports whether a came directly from the address at which the liaison sees p.
func (r *router) cameFrom(a *arrival, p *peer) bool {
	return a.from == p.public || a.from == r.locate(p.public)
}
