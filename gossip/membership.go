package gossip

import (
	"errors"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// silentRetries is how many retry intervals a leaving member has to show that it is alive.
const silentRetries = 12

// membership changes the roster, by making records about members.
//
// Retirement has two steps. A member that is leaving still counts in every view, but takes
// no updates. A member that stays then retires it: once it holds all that the leaver
// holds, or once the leaver has been silent for long enough.
type membership struct {
	env     *replicaEnv
	state   *replicaState
	tickets *ticketIssuer
	uploads *uploads
	peers   *peerTable
	router  *router

	// renameAt spaces out renames, which a copy of this replica may keep undoing.
	renameAt transport.Time
}

// track makes sure that there is a peer for m, and brings it up to date.
func (s *membership) track(now transport.Time, m member) *peer {
	p := s.peers.find(m.id)
	isNew := p == nil
	if isNew {
		p = s.peers.add(m.id)
	}
	p.name = m.name
	if isNew {
		s.env.notePeer(noteMemberAdded, p, nil)
	}
	switch {
	case !m.isLeaving():
		p.leavingSince = 0
	case p.leavingSince == 0:
		p.leavingSince = max(now, 1)
		s.env.notePeer(noteMemberLeaving, p, nil)
	}
	return p
}

// onManage carries out a command, and answers with the listing. Commands may be repeated.
func (s *membership) onManage(now transport.Time, client transport.Addr, m *Message) {
	if !s.tickets.isValid(now, client, m.ticket) {
		s.tickets.welcome(now, client, m.ticket.cookie)
		return
	}
	cmd, err := decodeCommand(m.data)
	switch {
	case err != nil:
	case cmd.join.id != 0:
		err = s.join(now, client, cmd)
	case cmd.retire != 0:
		err = s.retire(now, cmd.retire)
	}
	switch {
	case errors.Is(err, transport.ErrFull) || errors.Is(err, ErrRetired):
		s.env.refuse(client, m.id, ReasonBusy, nil)
	case err != nil:
		s.env.book.Add(transport.Note{Kind: noteChangeRefused, Peer: client, Cause: err})
		s.env.refuse(client, m.id, ReasonInvalid, err)
	default:
		if s.state.log.reshaped {
			s.router.noteListChange() // The client must learn of the others before this one leaves.
		}
		l := s.peers.listing()
		if cmd.join.id != 0 {
			l.fence = s.state.leastClock()
			l.remembered = s.env.remembered
		}
		s.uploads.begin(now, client, Message{kind: MessageAnswer, id: m.id}, l.encode())
	}
}

// checkAllCanFollow refuses a change while a peer that is not exempt may be of the
// first release. It asks the caller to wait for a peer that has had no time to answer.
func (s *membership) checkAllCanFollow(isExempt func(*peer) bool) error {
	p := s.peers.firstOutdated(isExempt)
	switch {
	case s.state.isLeaving() && !s.isStranded(): // One that is stranded needs a joiner to hand over to.
		return ErrRetired
	case p == nil:
		return nil
	case p.isKnown():
		return fmt.Errorf("%w: upgrade replica %s first", ErrOutdated, s.peers.describe(p))
	case p.silent:
		return fmt.Errorf("%w: replica %s has not answered, so it may be one; if it is dead, retire it", ErrOutdated, s.peers.describe(p))
	}
	return errFull
}

func (s *membership) join(now transport.Time, from transport.Addr, cmd command) error {
	roster := &s.state.log.roster
	_, known := roster.find(cmd.join.id)
	switch {
	case cmd.cluster != "" && cmd.cluster != s.env.cfg.Cluster:
		return fmt.Errorf("this is cluster %q, not %q", s.env.cfg.Cluster, cmd.cluster)
	case s.env.retired:
		return ErrRetired
	case known:
		return nil
	case roster.isRetired(cmd.join.id) || cmd.join.id.isListed():
		return errors.New("that member cannot join again")
	case len(roster.live) >= MaxReplicas:
		return fmt.Errorf("the cluster has %d members, which is the limit", len(roster.live))
	}
	if err := s.checkAllCanFollow(nobody); err != nil {
		return err
	}
	joiner := member{id: cmd.join.id, name: cmd.join.name, renames: 1}
	s.admit(now, from, joiner)
	for _, p := range s.peers.all {
		switch {
		case p.id == joiner.id:
		case p.name != "" && p.name == joiner.name:
			s.askToLeave(now, p.id)
		case p.addr == from && (p.name == "" || joiner.name == ""):
			p.displacedAt = max(now, 1)
			p.ping.start()
		}
	}
	return nil
}

func (s *membership) admit(now transport.Time, from transport.Addr, m member) {
	s.state.changeRoster(now, nil, m)
	p := s.peers.add(m.id)
	p.name = m.name
	s.router.move(p, from)
	s.env.notePeer(noteMemberAdded, p, nil)
}

// onStranger deals with a status from a member that the roster lacks. The record of its joining
// may be on its way, or lost, so this replica admits it too. That takes a status with timestamps,
// which have shown that the two can be merged.
func (s *membership) onStranger(now transport.Time, from transport.Addr, m *Message) {
	switch {
	case len(s.state.log.roster.live) >= maxListedMembers || s.mayLackRetirements():
	case !s.router.isProved(now, from, m):
		s.router.probe(now, from, m)
	case len(m.stamp) == 0:
		s.router.introduce(now, from, m)
	default:
		s.admit(now, from, member{id: m.sender()})
	}
}

// mayLackRetirements reports whether this replica is still catching up with a peer that answers.
// A joiner is told only of live members, so it would take a retired one for a stranger.
func (s *membership) mayLackRetirements() bool {
	return slices.ContainsFunc(s.peers.all, func(p *peer) bool {
		return !p.silent && (!p.hasSpoken || !s.state.log.holdsAll(p.first))
	})
}

func (s *membership) knowsAllThatPeersKnow() bool {
	log := &s.state.log
	return s.peers.allHaveReported() && !slices.ContainsFunc(s.peers.all, func(p *peer) bool { return !log.holdsAll(p.report) })
}

// retire begins a member's retirement.
func (s *membership) retire(now transport.Time, id MemberID) error {
	roster := &s.state.log.roster
	_, known := roster.find(id)
	staying, _ := roster.staying()
	switch {
	case s.env.retired:
		return ErrRetired
	case roster.isRetired(id) || roster.isLeaving(id):
		return nil
	case !known && !s.knowsAllThatPeersKnow() && !s.peers.isMissingOne():
		return errFull // The record of its joining may be on its way.
	case !known:
		return ErrNoMember
	case s.isStranded():
		s.stay(now)
	case staying == 1:
		return errors.New("gossip: the last replica cannot be retired")
	}
	// A replica that is dead need not follow the change. That outlasts a refusal, or each of
	// two such replicas would stand in the way of the other's retirement.
	if p := s.peers.find(id); p != nil {
		p.isCalledDead = p.silent
		p.ping.ensureStarted()
	}
	if err := s.checkAllCanFollow(func(p *peer) bool { return p.isCalledDead }); err != nil {
		return err
	}
	s.askToLeave(now, id)
	return nil
}

// isStranded reports whether this replica is leaving, and has nobody to hand over to.
func (s *membership) isStranded() bool {
	isHeir := func(p *peer) bool { return !p.silent && !s.state.log.roster.isLeaving(p.id) }
	return s.state.log.roster.isLeaving(s.env.member) && !slices.ContainsFunc(s.peers.all, isHeir)
}

// stay takes back this replica's own leaving.
func (s *membership) stay(now transport.Time) {
	own, _ := s.state.log.roster.find(s.env.member)
	s.state.changeRoster(now, nil, member{id: own.id, leaves: own.leaves + 1})
}

func (s *membership) askToLeave(now transport.Time, id MemberID) {
	if m, ok := s.state.log.roster.find(id); ok && !m.isLeaving() {
		s.state.changeRoster(now, nil, member{id: id, leaves: m.leaves + 1})
	}
}

// tick carries retirements forward, and keeps this replica's own entry right.
func (s *membership) tick(now transport.Time) transport.Time {
	log := &s.state.log
	own, isLive := log.roster.find(s.env.member)
	switch {
	case !log.open:
		return transport.Never
	case !isLive:
		return s.pingAll(now) // Only a DISMISS says how much the cluster holds.
	}
	if own.isLeaving() {
		return s.tickLeaving(now, own)
	}
	next := s.tickName(now, own)
	for _, p := range s.peers.all {
		if p.leavingSince != 0 {
			next = min(next, s.tickLeaver(now, p))
		} else if p.displacedAt != 0 {
			next = min(next, s.tickDisplaced(now, p))
		}
	}
	return next
}

// tickDisplaced takes p for dead if nobody finds it. Until then, it may only have moved.
func (s *membership) tickDisplaced(now transport.Time, p *peer) transport.Time {
	deadAt := p.displacedAt.Add(silentRetries * s.env.cfg.RetryInterval)
	if now < deadAt {
		return deadAt
	}
	p.displacedAt = 0
	s.askToLeave(now, p.id)
	return transport.Due
}

func (s *membership) tickName(now transport.Time, own member) transport.Time {
	name := s.env.cfg.Advertise
	if own.name == name || (name == "" && own.id.isListed()) {
		return transport.Never
	}
	if now < s.renameAt {
		return s.renameAt
	}
	s.renameAt = now.Add(s.env.longestPingPause())
	s.state.changeRoster(now, nil, member{id: own.id, name: name, renames: own.renames + 1})
	return transport.Never
}

// tickLeaving hands over what this replica holds. Its pings are how it hears that it is
// retired. If changes on two sides of a partition have left nobody to stay, one must.
func (s *membership) tickLeaving(now transport.Time, own member) transport.Time {
	log := &s.state.log
	staying, _ := log.roster.staying()
	if staying == 0 && !slices.ContainsFunc(s.peers.all, func(p *peer) bool { return p.id < own.id && !p.silent }) {
		s.stay(now)
		return transport.Due
	}
	for _, p := range s.peers.all {
		if p.leavingSince == 0 {
			p.window.goal = log.replicaStamp()
		}
	}
	return s.pingAll(now)
}

func (s *membership) pingAll(now transport.Time) transport.Time {
	next := transport.Never
	for _, p := range s.peers.all {
		next = min(next, p.ping.keepAlive(now, p.ping.sentAt.Add(s.env.cfg.RetryInterval)))
	}
	return next
}

var errNoValue = errors.New("start it again or, if its store is lost, restart this replica to go on without its updates")

// tickLeaver retires p when it has handed over, or is taken for dead. One that has shown
// itself alive gets a whole retry window, since its records are lost to the cluster otherwise.
//
// The record waits for all that p is known to have held. So whoever tells p that it is
// retired holds that too, and p does not report it as unshared.
func (s *membership) tickLeaver(now transport.Time, p *peer) transport.Time {
	log := &s.state.log
	patience := silentRetries * s.env.cfg.RetryInterval
	if p.heardAt > p.leavingSince {
		patience = max(patience, s.env.cfg.RetryWindow)
	}
	deadAt := max(p.heardAt, p.leavingSince).Add(patience)
	hasHandedOver := p.hasStopped && log.holdsAll(p.have) && p.floor == s.peers.floor
	switch {
	case hasHandedOver:
		s.state.changeRoster(now, p.have, member{id: p.id, retired: true})
	case now >= deadAt && !log.holdsAll(p.base) && len(log.baseStamp()) == 0 && len(log.floor) == 0:
		// This replica has yet to fetch the value, and p could not report what it has cleaned up.
		if !slices.ContainsFunc(s.peers.all, (*peer).isReachable) {
			s.env.warn(noteRetirementWaits, p.addr, errNoValue)
		}
		p.ping.ensureStarted()
	case now >= deadAt:
		s.env.notePeer(noteNoHandover, p, nil)
		s.state.changeRoster(now, nil, member{id: p.id, retired: true})
	default:
		return min(deadAt, p.ping.keepAlive(now, p.ping.sentAt.Add(s.env.cfg.RetryInterval)))
	}
	return transport.Never
}

// Members returns the members of the cluster as this replica knows them, by ascending id.
// It is empty until the replica has joined.
func (r *replica) Members() []Member { return r.peers.listing().export() }

// Retire begins to take a member out of the cluster. It may be this replica. A live member
// first hands over what it holds, and a silent one is given up after 12 retry intervals.
// It has left once [Replica.Members] lacks it.
func (r *replica) Retire(now transport.Now, id MemberID) error {
	if r.joiner != nil {
		return errFull
	}
	r.wakeBy(transport.Due)
	return r.membership.retire(now.Mono, id)
}
