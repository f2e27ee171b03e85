package gossip

import (
	"errors"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/internal/pure/scope"
	"github.com/stepnet/stepnet/transport"
)

// maxRemembered is how many addresses outside the roster are still probed.
const maxRemembered = 8

// ground says why a DISMISS is sent. Its values are those on the wire.
type ground uint8

const (
	// groundRetired says that the subject is retired.
	groundRetired ground = iota + 1
	// groundGone says so of the sender, and names the address of the replica that told it.
	groundGone

	// The others are about one incarnation of the receiver.

	// groundCopy says that another replica runs under its id.
	groundCopy
	// groundLate says that it has sent an update which the cluster can take no more.
	groundLate
	// groundApart says that the sender lacks what it has cleaned up, and asks if the reverse holds.
	groundApart
	// groundOutranked says that the two have run apart, and that the sender's side goes on.
	groundOutranked
)

func (g ground) String() string {
	names := [...]string{"none", "retired", "gone", "copy", "late", "apart", "outranked"}
	if int(g) >= len(names) {
		return fmt.Sprintf("ground(%d)", uint8(g))
	}
	return names[g]
}

// retirement tells retired replicas of their fate, and ends this replica's part when it
// is told the same.
//
// A replica that is retired shares no more records. Censuses have
// gone on without it, so its records could be second copies of updates whose ids are
// forgotten. It reports them instead, and keeps them in its store.
type retirement struct {
	env   *replicaEnv
	state *replicaState
	store *store
	peers *peerTable
	// rollback knows which of its own records cannot have left this replica.
	rollback *rollbackGuard
	router   *router

	// probeAt is when the remembered addresses are next tried.
	probeAt transport.Time
	// claims has the latest receivers of a DISMISS last.
	claims []claim
}

// remember has addr probed from now on. The replica there may not know that it is retired, or may
// have retired this one in turn, and then nothing else would make the two meet.
func (t *retirement) remember(addr transport.Addr) {
	if addr != "" && len(addr) <= maxNameBytes && !slices.Contains(t.env.remembered, addr) {
		t.store.identityChanged = true
		t.env.remembered = append(t.env.remembered, addr)
		t.env.remembered = t.env.remembered[max(len(t.env.remembered)-maxRemembered, 0):]
	}
}

// tick looks for another side of the cluster. That may have moved, or be a copy that was never
// known, so the addresses in Join are tried too.
func (t *retirement) tick(now transport.Time) transport.Time {
	if len(t.env.remembered)+len(t.env.cfg.Join) == 0 {
		return transport.Never
	}
	if now >= t.probeAt {
		t.probeAt = now.Add(t.env.cfg.Interval)
		for _, addr := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(t.env.remembered, t.env.cfg.Join)))) {
			if addr != t.env.addr && !t.peers.isInUse(addr) {
				t.router.introduce(now, addr, nil)
			}
		}
	}
	return t.probeAt
}

// answer returns a DISMISS for the sender of m, which says how much of what that holds is here.
func (t *retirement) answer(m *Message, why ground) *Message {
	log := &t.state.log
	return &Message{
		kind: MessageDismiss, ground: why, from: t.env.self, cluster: t.env.cluster, member: t.env.member, rank: t.claimRank(m.from),
		at: dot{m.from, 0}, stamp: log.stampFor(m.stamp), base: log.cleanedStamp(), probe: m.probe && len(m.stamp) == 0,
	}
}

// dismiss answers a retired replica.
func (t *retirement) dismiss(to transport.Addr, m *Message) {
	if slices.ContainsFunc(t.peers.all, func(p *peer) bool { return !p.silent && !t.state.log.holdsAll(p.base) }) {
		return // This replica is catching up, and would have it report what the cluster holds.
	}
	dismissal := t.answer(m, groundRetired)
	dismissal.subject = m.sender()
	t.env.send(to, dismissal)
}

// onStatusWhileRetired tells a member that still counts on this replica. If this one left in
// good order and knows that the sender is retired too, it may be the last who can tell it.
func (t *retirement) onStatusWhileRetired(from transport.Addr, m *Message) {
	if m.cluster != t.env.cluster || !m.features.hasMembers() {
		return
	}
	if roster := &t.state.log.roster; roster.isLeaving(t.env.member) && roster.isRetired(m.sender()) {
		t.env.send(from, &Message{
			kind: MessageDismiss, ground: groundRetired, from: t.env.self, cluster: t.env.cluster, member: t.env.member, subject: m.sender(),
			stamp: m.stamp.intersect(t.env.shared.merge(t.state.log.floor)), probe: m.probe && len(m.stamp) == 0,
		})
	}
	t.sayGone(from)
}

func (t *retirement) sayGone(to transport.Addr) {
	notice := Message{kind: MessageDismiss, ground: groundGone, from: t.env.self, cluster: t.env.cluster, member: t.env.member}
	if len(t.env.remembered) > 0 {
		notice.data = []byte(t.env.remembered[0])
	}
	t.env.send(to, &notice)
}

// onDismiss needs no proof of freshness, since what it says of a member or an origin is final.
func (t *retirement) onDismiss(now transport.Time, from transport.Addr, m *Message) {
	isForSelf := m.at.origin == t.env.self
	if m.ground == groundRetired {
		isForSelf = m.subject == t.env.member && m.member != t.env.member
	}
	switch {
	case m.cluster != t.env.cluster:
		t.env.drops.Foreign++
	case t.env.retired:
	case m.ground == groundGone:
		t.onGone(now, from, m)
	case !isForSelf:
		t.env.drops.Unexpected++
	case m.ground == groundCopy:
		t.becomeOwnMember(now, from, m)
	case m.probe: // The sender cannot say how much it holds before it has this replica's timestamp.
		t.router.introduce(now, from, nil)
	case m.ground == groundLate:
		t.giveWay(from, m.stamp, noteLateUpdate)
	case m.ground == groundApart:
		t.onApart(now, from, m)
	case m.ground == groundOutranked && t.isOutrankedBy(m) && !t.state.log.holdsAll(m.base):
		t.giveWay(from, m.stamp, noteSplit)
	case m.ground == groundRetired && !t.isRival(m):
		t.becomeRetired(from, m.stamp.merge(t.heldByAuthors(now)))
	case m.ground == groundRetired && m.rank != 0: // A sender without a rank is retired itself.
		t.contest(from, m)
	}
}

// onGone goes on to the replica that dismissed the sender, since that may be of another side.
func (t *retirement) onGone(now transport.Time, from transport.Addr, m *Message) {
	t.env.remembered = slices.DeleteFunc(t.env.remembered, func(addr transport.Addr) bool { return addr == from })
	if heir := scope.AsHeardFrom(transport.Addr(m.data), from); heir != t.env.addr && !t.peers.isInUse(heir) {
		t.remember(heir)
	}
	// A replica that has never met it may be on an old or empty store. It must go on
	// waiting for it, or it could take itself for the whole cluster.
	if p := t.peers.find(m.member); p != nil && p.isKnown() {
		t.state.changeRoster(now, nil, member{id: p.id, retired: true})
	} else if p != nil {
		t.noteUnmetRetired(p)
	}
}

// noteUnmetRetired warns once nobody is left who could lead this replica to the cluster.
func (t *retirement) noteUnmetRetired(p *peer) {
	isNews := !p.saysRetired
	p.saysRetired = true
	if isNews && !slices.ContainsFunc(t.peers.all, func(other *peer) bool { return !other.saysRetired }) {
		t.env.warn(noteStranded, p.addr, errors.New("unless a member finds it, its updates stay here. Let it join with an empty store"))
	}
}

// heldByAuthors covers the records of each peer's own origin that the peer holds. Whatever
// becomes of that peer, it answers for them itself, unless it is dead.
func (t *retirement) heldByAuthors(now transport.Time) (held vectorClock) {
	for _, p := range t.peers.all {
		if p.isReachable() && now.Sub(p.heardAt) <= t.env.cfg.Heartbeat+t.env.longestPingPause() {
			held = held.including(dot{p.origin, p.have.get(p.origin)})
		}
	}
	return held
}

// becomeRetired is final. Shared covers the records that the cluster is known to hold.
// The peers are told at once, since the replica may soon be deleted.
func (t *retirement) becomeRetired(by transport.Addr, shared vectorClock) {
	t.env.retired = true
	t.env.remembered = []transport.Addr{by}
	for _, p := range t.peers.all {
		if p.features.hasMembers() {
			t.sayGone(p.addr)
		}
	}
	t.env.shared = t.rollback.limit(shared)
	t.store.identityChanged = true
	t.announce()
}

// announce reports the retirement, and does so again at each start.
func (t *retirement) announce() {
	_, unshared := t.state.unshared()
	// It has a place even in a full queue, since it comes only once.
	t.env.events.Push(Retired{Unshared: unshared})
	t.env.book.Add(transport.Note{Kind: noteRetired})
	if unshared > 0 {
		t.env.book.Add(transport.Note{Kind: noteUnshared, Number: unshared})
	}
}

// unshared returns the updates that a retired replica holds and the cluster may lack. The
// count includes records that have left the log, which only the value still reflects.
func (s *replicaState) unshared() (inLog []*entry, count uint64) {
	for _, stream := range s.log.streams {
		shared := max(s.env.shared.get(stream.origin), stream.floor)
		count += stream.base - min(shared, stream.base)
		for seq := max(shared, stream.base) + 1; seq <= stream.have(); seq++ {
			if e := stream.entry(seq); e.isUpdate() {
				inLog = append(inLog, e)
			} else if e.isFold() {
				count++ // It hides how many more there are.
			}
		}
	}
	return inLog, count + uint64(len(inLog))
}

// Unshared returns, in their [Order], the updates that a [Retired] replica could not hand
// over. Make them again at a member to keep them. One whose client had no acknowledgement
// may be in the cluster already, through a retry.
func (r *Replica[U, Q, A]) Unshared() ([]U, error) {
	if !r.env.retired {
		return nil, nil
	}
	entries, _ := r.state.unshared()
	slices.SortFunc(entries, func(a, b *entry) int { return a.order(a.at).Compare(b.order(b.at)) })
	updates := make([]U, 0, len(entries))
	for _, e := range entries {
		update, err := r.ops.updates.Decode(e.data)
		if err != nil {
			return updates, fmt.Errorf("gossip: read update %v: %w", e.at, err)
		}
		updates = append(updates, update)
	}
	return updates, nil
}

// IsRetired reports whether the replica has been told that it is [Retired].
func (r *replica) IsRetired() bool { return r.env.retired }
