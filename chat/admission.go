package chat

import (
	"cmp"
	"slices"

	"github.com/stepnet/stepnet/internal/pure/scope"
	"github.com/stepnet/stepnet/transport"
)

// admission is the part of a leader that decides who may come in. A single node and
// the leader of a whole group apply in the same way: they send ADD_ME, get a ticket
// in JOIN_CHALLENGE, and send ADD_ME again with that ticket. A group is then let in at
// once. Nodes wait for the next view, which takes them all.
type admission struct {
	*env
	members *membership

	// applicants are oldest first. There is one for each address, and at most MaxMembers.
	applicants []*applicant
	// anyProven is set while one of them may be waiting for a view.
	anyProven bool
}

// applicant is a node or a group that has been challenged. By echoing the ticket
// it shows that it can hear, that the address is its own, and that the request is
// no stale copy.
type applicant struct {
	id     memberID
	addr   transport.Addr
	ticket uint64
	since  transport.Time

	// proof is the latest ADD_ME in which a node has echoed the ticket, and provedAt its time.
	proof    *Message
	provedAt transport.Time
}

// consider answers an ADD_ME, or returns the view change that grants a group's.
func (a *admission) consider(from transport.Addr, request *Message) (change *viewChange, inPlace bool) {
	if !a.hasRoom(from, request, 0) {
		a.refuseAsFull(from, request)
		return nil, true
	}
	who := a.register(from, request.from)
	switch {
	case request.ticket != who.ticket:
		a.challenge(from, request)
	case !request.fromGroup():
		proof := request.Clone()
		who.proof = &proof
		who.provedAt = a.now
		a.anyProven = true
		a.wakeBy(transport.Due)
	case carriesOwnView(request):
		return a.admitGroup(who, request), true
	default:
		return nil, false
	}
	return nil, true
}

func (a *admission) challenge(addr transport.Addr, request *Message) {
	ticket := a.register(addr, request.from).ticket
	a.answer(addr, request, Message{kind: MessageJoinChallenge, nickname: a.cfg.Nickname, ticket: ticket, flags: flagExtended})
}

func (a *admission) refuseAsFull(addr transport.Addr, request *Message) {
	a.answer(addr, request, Message{kind: MessageJoinFailure, flags: flagFull})
	a.book.Add(transport.Note{Kind: noteJoinRefused, Peer: addr, Name: request.nickname, Cause: errGroupFull})
}

// carriesOwnView reports whether a group's request has a roster that agrees with the
// rest of it.
func carriesOwnView(request *Message) bool {
	r := request.roster
	return r != nil && r.leader == request.from && r.id == request.at.view && uint64(len(r.members)) == request.size
}

// hasRoom reports whether the applicants fit within MaxMembers, beside so many that
// enter with them.
func (a *admission) hasRoom(from transport.Addr, request *Message, entering int) bool {
	room := a.cfg.MaxMembers - len(a.members.view.members) - entering
	if !request.fromGroup() && a.predecessor(from, request) != nil {
		room++ // It replaces its earlier incarnation.
	}
	return room > 0 && request.size <= uint64(room)
}

// register returns the record of the process at addr, with a new ticket if it has
// none that is recent. A ticket outlasts several timeouts, so that an applicant can
// wait with it for a dead holder of its nickname to be evicted.
func (a *admission) register(addr transport.Addr, id memberID) *applicant {
	for _, known := range a.applicants {
		if known.addr == addr && known.id == id && a.now.Sub(known.since) < 4*a.cfg.Timeout {
			return known
		}
	}
	a.forget(addr)
	if len(a.applicants) >= a.cfg.MaxMembers {
		a.forget(a.applicants[0].addr)
	}
	who := &applicant{id: id, addr: addr, ticket: a.randomID(), since: a.now}
	a.applicants = append(a.applicants, who)
	return who
}

func (a *admission) forget(addr transport.Addr) {
	a.applicants = slices.DeleteFunc(a.applicants, func(known *applicant) bool { return known.addr == addr })
}

// provedAlive reports whether the holder of a nickname has been heard since the
// applicant asked for it. Until then the applicant may be the same person, restarted
// at another address, and must not be refused for good.
func (a *admission) provedAlive(holder *peer, who *applicant) bool {
	return holder == a.members.self || (holder.progress.inView() && holder.progress.heardAt > who.since)
}

// replaces reports whether a node waits to be let in at a member's address. An address has
// one process, so that member is dead.
func (a *admission) replaces(p *peer) bool {
	return slices.ContainsFunc(a.applicants, func(who *applicant) bool {
		return who.proof != nil && (who.addr == p.route || a.backOnLoopback(p, who.addr, who.proof))
	})
}

// predecessor returns the member that had the address from which a node applies, or nil.
func (a *admission) predecessor(addr transport.Addr, request *Message) *peer {
	if p := a.members.peerAt(addr); p != nil {
		return p
	}
	if i := slices.IndexFunc(a.members.peers, func(p *peer) bool { return a.backOnLoopback(p, addr, request) }); i >= 0 {
		return a.members.peers[i]
	}
	return nil
}

// backOnLoopback reports whether p has restarted on this computer, and now reaches the leader
// through loopback. The nickname must match too, because the leader's own address may be
// that of a NAT, which other computers share.
func (a *admission) backOnLoopback(p *peer, addr transport.Addr, request *Message) bool {
	return p.nickname == request.nickname && p.addr == scope.AsHeardFrom(addr, a.members.self.addr)
}

// admitProven returns the change that adds the nodes that have echoed their tickets. Each
// takes the place of the member that had its address, if one did.
func (a *admission) admitProven() viewChange {
	replaced := make(map[*peer]bool)
	nicknames := make(map[string]bool)
	change := viewChange{evicts: func(p *peer) bool { return replaced[p] }, routes: make(map[memberID]transport.Addr)}
	a.anyProven = false
	for _, who := range slices.Clone(a.applicants) {
		request := who.proof
		if request == nil {
			continue
		}
		firstRelease := !request.flags.has(flagExtended)
		if nicknames[request.nickname] || change.routes[who.id] != "" || (firstRelease && change.newcomer != 0) {
			a.anyProven = true // It waits for the next view.
			continue
		}
		who.proof = nil
		admissible := a.vet(who, request, len(change.admitted)-len(replaced))
		if !admissible {
			continue
		}
		a.forget(who.addr) // A copy of its request must not admit it again.
		if p := a.predecessor(who.addr, request); p != nil {
			replaced[p] = true
		}
		if firstRelease {
			change.newcomer = who.id
		}
		if change.ownAddr == "" || scope.Local(change.ownAddr) {
			change.ownAddr = request.addr
		}
		nicknames[request.nickname] = true
		change.routes[who.id] = who.addr
		change.admitted = append(change.admitted, newcomer(who, request))
	}
	return change
}

// vet reports whether a node may enter beside so many others, and refuses it if not.
func (a *admission) vet(who *applicant, request *Message, entering int) bool {
	holder := a.members.holderOf(request.nickname)
	switch {
	case a.members.byID[who.id] != nil, a.now.Sub(who.provedAt) >= a.cfg.Timeout:
		// It is in already, or has stopped asking and may have given up.
	case !a.hasRoom(who.addr, request, entering):
		a.refuseAsFull(who.addr, request)
	case holder == nil || holder == a.predecessor(who.addr, request):
		return true
	case a.provedAlive(holder, who):
		a.answer(who.addr, request, Message{kind: MessageJoinNicknameFailure})
		a.book.Add(transport.Note{Kind: noteJoinRefused, Peer: who.addr, Name: request.nickname, Cause: ErrNicknameTaken})
	default:
		a.answer(who.addr, request, Message{kind: MessageJoinFailure})
	}
	return false
}

// newcomer returns an applicant as its first view lists it.
func newcomer(who *applicant, request *Message) member {
	advertised := request.detail().advertise
	m := member{id: who.id, nickname: request.nickname, addr: cmp.Or(advertised, who.addr), traits: traitNewcomer}
	if advertised != "" {
		m.traits |= traitAdvertised
	}
	if request.flags.has(flagShares) {
		m.traits |= traitFetches
	}
	return m
}

// admitGroup returns the change that merges another group into this one, or nil.
// Its members whose nicknames are in use here are stopped. They count as lost, like
// anyone else who is left out without having said LEAVE.
func (a *admission) admitGroup(who *applicant, request *Message) *viewChange {
	var admitted, namesakes []member
	for _, other := range request.roster.members {
		other = other.carriedOver().heardFrom(who.addr)
		if other.id == who.id {
			other.relist(who.addr) // The ticket has proved this address.
		}
		holder := a.members.holderOf(other.nickname)
		holderMayBeDead := holder != nil && !a.provedAlive(holder, who)
		switch {
		case holderMayBeDead, a.overlaps(other, request.addr):
			// One of the two views may be out of date, which a timeout will mend.
			a.answer(who.addr, request, Message{kind: MessageJoinFailure})
			return nil
		case holder != nil:
			namesakes = append(namesakes, other)
		default:
			other.traits |= traitFetches
			admitted = append(admitted, other)
		}
	}
	for _, other := range namesakes {
		a.send(other.addr, other.id, Message{kind: MessageJoinNicknameFailure, at: request.at})
		a.book.Add(transport.Note{Kind: noteJoinRefused, Peer: other.addr, Name: other.nickname, Cause: ErrNicknameTaken})
	}
	if len(admitted) == 0 {
		return nil
	}
	a.forget(who.addr)
	var lost []member
	for _, m := range request.roster.lost {
		lost = append(lost, m.heardFrom(who.addr))
	}
	return &viewChange{
		admitted: admitted,
		routes:   map[memberID]transport.Addr{who.id: who.addr},
		clock:    request.roster.clock,
		merged:   request.at,
		alsoLost: append(lost, namesakes...),
		ownAddr:  reachedAt(request),
	}
}

// reachedAt returns where the members of a group that applies can reach this node. Its leader
// may have come through loopback, while others of them are on another computer. Its view then
// lists that leader with the address of this one.
func reachedAt(request *Message) transport.Addr {
	for _, m := range request.roster.members {
		if m.id == request.from && !scope.Local(m.addr) {
			return scope.AsHeardFrom(request.addr, m.addr)
		}
	}
	return request.addr
}

// overlaps reports whether a member of another group has the id or the address of a
// member here. The other group reached this node at ownAddr.
func (a *admission) overlaps(other member, ownAddr transport.Addr) bool {
	hasOwnAddr := other.addr == a.members.self.addr || other.addr == ownAddr
	return hasOwnAddr || a.members.byID[other.id] != nil || a.members.peerAt(other.addr) != nil
}
