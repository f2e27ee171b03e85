package penguard

import (
	"fmt"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// arrival is a message, and how it came.
type arrival struct {
	datagram
	from transport.Addr
	// relayed means that it came from the liaison, which vouches for its Name.
	relayed bool
}

// fromPublishedApp reports whether the message names no incarnation of its sender.
func (a *arrival) fromPublishedApp() bool { return a.added.incarnation == 0 }

// receive hands a message to the part that it is for. Like every handler below it,
// it returns false if the message was out of place, and so counts as dropped. A handler
// that knows a more exact reason returns through refuse.
func (g *Guardian) receive(a *arrival) bool {
	switch {
	case a.added.to != "" && a.added.to != g.cfg.Name:
		return g.refuse(foreign) // It is for whoever had our address before.
	case a.Type >= pgp.GGStatus:
		return g.fromGuardian(a)
	case a.relayed:
		return g.fromLiaison(&a.datagram)
	}
	return g.refuse(unauthentic)
}

// fromLiaison handles what the liaison itself has to say.
func (g *Guardian) fromLiaison(m *datagram) bool {
	switch {
	case g.registration.state == deregistering:
		return g.registration.onDeregisterAnswer(m)
	case g.registration.state == deregistered:
		return false
	case m.Type == pgp.SGAck:
		return g.registration.onAck(m)
	case m.Type == pgp.SGErr:
		g.registration.onError(m.Error)
		if m.Error == textUnknownName {
			g.joiner.fail(fmt.Errorf("the liaison has no such user: %w", ErrNotFound))
		}
		return true
	case m.Type == pgp.SGMergeReq:
		return g.requests.onRequest(m)
	}
	return false
}

// fromGuardian checks that a message is from whom it says, and dispatches it.
//
// Only guardians that were let into our group know our incarnation, so a message
// that names it may come from any address. Any other must come through the liaison,
// which vouches for the name, or from the address that we have for the sender.
func (g *Guardian) fromGuardian(a *arrival) bool {
	switch {
	case a.Name == g.cfg.Name || len(a.Name) > maxForeignName:
		return g.refuse(invalid)
	case a.added.piece != nil:
		return g.onPiece(a)
	case a.Type == pgp.GGKick && a.fromPublishedApp():
		return g.apps.onKick(a) // The app leaves its name out of a kick.
	case a.Name == "":
		return g.refuse(invalid)
	case a.Type == pgp.GGGroupInfo:
		return g.joiner.onInvitation(a)
	case a.isDenial():
		return g.joiner.onDenial(a)
	case a.acknowledgesDenial():
		return g.requests.onDenialAck(a)
	case a.added.toIncarnation == 0:
		return g.fromUnproven(a)
	case a.fromPublishedApp():
		return g.refuse(invalid) // Nobody names our incarnation without naming its own.
	}
	if p := g.peers.byName[a.Name]; p != nil && p.incarnation == a.added.incarnation {
		p.pieces = a.pieceSupport()
	}
	switch {
	case a.added.toIncarnation != g.group.incarnation:
		return g.departure.toFormerIncarnation(a)
	case a.added.left:
		return g.onLeaveNotice(a)
	}
	return g.dispatch(a)
}

// fromUnproven handles a message that does not name our incarnation. Its sender runs
// the published app, or believes that we do.
func (g *Guardian) fromUnproven(a *arrival) bool {
	p := g.peers.byName[a.Name]
	vouched := a.relayed || (p != nil && g.router.cameFrom(a, p))
	if vouched && a.fromPublishedApp() {
		g.noteAppAttempt(a)
	}
	if !g.expects(a.Name) {
		return g.fromOutsider(a, vouched)
	}
	if !vouched {
		return g.refuse(unauthentic)
	}
	if p == nil || a.added.left {
		return false
	}
	// A peer that has shown an incarnation cannot go back to the weaker format.
	if a.fromPublishedApp() && !p.runsPublishedApp() {
		return g.refuse(unauthentic)
	}
	// A peer that we know only from an app's list may turn out not to run the app.
	if g.group.set.incarnationOf(a.Name) == 0 {
		p.setIncarnation(a.added.incarnation)
	}
	return g.dispatch(a)
}

// noteAppAttempt follows whether an app coordinates a change, whatever we make of that change.
func (g *Guardian) noteAppAttempt(a *arrival) {
	switch a.Type {
	case pgp.GGGroupChange:
		g.appVotes.holdDecisions(a.Name)
	case pgp.GGCommit, pgp.GGAbort:
		g.appVotes.releaseDecisions(a.Name)
	default:
	}
}

// fromOutsider handles an unproven message from a guardian that is not in our group.
func (g *Guardian) fromOutsider(a *arrival, vouched bool) bool {
	weLeftIt := vouched && g.departure.lists(a.Name)
	switch {
	case a.Type == pgp.GGAck && weLeftIt:
		g.departure.acknowledgedBy(a.Name)
		return true
	case a.Type == pgp.GGGroupChange:
		return g.commit.onGuestProposal(a)
	case a.Type == pgp.GGStatus && !a.added.left:
		g.apps.correctOutsider(a, weLeftIt)
	}
	return g.refuse(foreign)
}

// dispatch handles a message whose sender has been checked.
func (g *Guardian) dispatch(a *arrival) bool {
	switch a.Type {
	case pgp.GGStatus:
		if a.fromPublishedApp() {
			return g.apps.onStatus(a, g.commit.vote)
		}
		return g.antiEntropy.onStatus(a)
	case pgp.GGAck:
		return g.antiEntropy.onAck(a)
	case pgp.GGGroupChange:
		voted := g.commit.onProposal(a)
		if voted {
			g.requests.noteProposal(a.Name)
		}
		return voted
	case pgp.GGVoteYes, pgp.GGVoteNo:
		return g.commit.onVote(a)
	case pgp.GGCommit, pgp.GGAbort:
		awaited := g.commit.onDecision(a)
		if awaited {
			g.requests.noteDecision(a.Name, a.Type)
		}
		return awaited
	default:
		return g.onKickNotice(a)
	}
}
