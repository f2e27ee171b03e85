package penguard

import (
	"fmt"

	"github.com/stepnet/stepnet/internal/pure/timer"
	"github.com/stepnet/stepnet/transport"
)

// joiner asks another user, the host, to let us into its group. The host's invitation,
// a GG_GRP_INFO, turns the request into a change for the two-phase commit.
type joiner struct {
	*env
	peers  *peerTable
	router *router
	apps   *publishedApps
	commit *twoPhaseCommit

	// asking is the request that awaits its answer. It is nil while the joiner is idle.
	asking *ownRequest
}

// ownRequest is a Join command that the host has yet to answer.
type ownRequest struct {
	change
	// token comes back in the answer, so that the answer to an older request cannot count.
	token         uint64
	sent          int
	sendAt, endAt transport.Time
}

func (j *joiner) becomeAsking(join change) {
	j.asking = &ownRequest{change: join, token: randomID(j.cfg.Rand), endAt: j.now.Add(j.cfg.JoinTimeout)}
}

func (j *joiner) becomeIdle() { j.asking = nil }

// fail ends the request, if there is one.
func (j *joiner) fail(reason error) {
	if r := j.asking; r != nil {
		j.becomeIdle()
		j.finish(r.id, nil, r.wrap(reason))
	}
}

func (j *joiner) tick() transport.Time {
	r := j.asking
	switch {
	case r == nil:
	case j.group.lists(r.host):
		// The groups have merged in another way.
		j.becomeIdle()
		j.finish(r.id, nil, nil)
	case j.now < r.endAt:
		sendAt := j.tickSend(r)
		return min(r.endAt, sendAt)
	case j.router.canRelay():
		j.fail(fmt.Errorf("%w within %v", ErrTimeout, j.cfg.JoinTimeout))
	default:
		j.fail(fmt.Errorf("not registered with the liaison at %s: %w", j.cfg.Liaison, transport.ErrUnreachable))
	}
	return transport.Never
}

// tickSend repeats the request. It backs off because the published app alerts its
// user at each copy.
func (j *joiner) tickSend(r *ownRequest) transport.Time {
	if !j.router.canRelay() {
		return transport.Never // Becoming registered brings a Tick.
	}
	if j.now >= r.sendAt {
		j.router.askToJoin(r.host, r.token)
		r.sendAt = j.now.Add(timer.Backoff(j.cfg.retry(), j.cfg.JoinTimeout, r.sent))
		r.sent++
	}
	return r.sendAt
}

// answeredBy reports whether a is the answer to our request. It must come through
// the liaison, which vouches for the name: the direct copy only opens a NAT. The
// published programs do not return the token.
func (j *joiner) answeredBy(a *arrival) bool {
	r := j.asking
	return r != nil && a.relayed && a.Name == r.host && (a.added.token == 0 || a.added.token == r.token)
}

func (j *joiner) onDenial(a *arrival) bool {
	if !j.answeredBy(a) {
		return false
	}
	if a.added.token == 0 {
		j.router.relay(joinAddr(splitAddr(transport.Addr(a.added.local))), denialAck(j.cfg.Name, a.Name))
	}
	j.fail(ErrDenied)
	return true
}

// onInvitation takes the host's group, and queues the proposal to merge it with ours.
func (j *joiner) onInvitation(a *arrival) bool {
	if !j.answeredBy(a) {
		return false
	}
	// Entries inferred from the short form would outlive a removal that the host has yet to
	// hear of. So we wait for the pieces, which the host repeats.
	if a.added.set == nil && a.added.takesPieces {
		return true
	}
	items, valid := listedItems(&a.datagram)
	theirs := a.added.set
	if theirs == nil {
		theirs = (&orSet{}).with(a.Seq, j.apps.inferEntries(items, a.Seq), nil)
	}
	if !valid || !holds(items, guardianItem(a.Name)) || !theirs.lists(a.Name) {
		return j.refuse(invalid)
	}

	for _, name := range theirs.others(j.cfg.Name) {
		p := j.peers.findOrAdd(name)
		if !j.group.lists(name) {
			p.setIncarnation(theirs.incarnationOf(name))
		}
	}
	host := j.peers.byName[a.Name]
	host.setIncarnation(a.added.incarnation)
	if host.runsPublishedApp() {
		host.app = appView{seq: a.Seq, items: items}
	}
	j.router.learnRoutes(a)

	join := j.asking.change
	join.build = j.uniting(theirs, join.host)
	j.becomeIdle()
	j.commit.enqueue(join)
	return true
}

// uniting returns the builder of the merged group, under a number above both.
func (j *joiner) uniting(theirs *orSet, host string) builder {
	return func(seq int32) (*orSet, error) {
		seq = max(seq, nextSeq(theirs.seq))
		ours := j.group.set
		union := ours.with(seq, theirs.entries, theirs.tombstones)
		again := j.readmitted(union, ours, j.cfg.Name)
		again = append(again, j.readmitted(union, theirs, host)...)
		union = union.with(seq, again, nil)
		return union, j.commit.checkSize(union)
	}
}

// readmitted returns new entries for those of one side that the union wrongly cancels.
//
// The two groups may have a past. The joiner and its host are in by consent, even if
// the other side once removed them. And the numbers of two groups cannot be compared,
// so a tombstone must not cancel an entry of the other group by its number alone.
func (j *joiner) readmitted(union, side *orSet, consenting string) (again []entry) {
	for _, e := range side.entries {
		if !union.cancelled(&e) {
			continue
		}
		byNumberAlone := !union.hasTombstone(e.id)
		if byNumberAlone || e.item == guardianItem(consenting) {
			e.id = randomID(j.cfg.Rand)
			e.seq = union.seq
			e.contested = false
			again = append(again, e)
		}
	}
	return again
}
