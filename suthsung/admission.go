package suthsung

import (
	"fmt"
	"time"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/transport"
)

const (
	// maxCredentialBytes holds some 50,000 changes of membership.
	maxCredentialBytes = 16 << 20
	// maxUnadmittedBytes bounds what a room holds for all who are not yet admitted.
	maxUnadmittedBytes = 4 * maxCredentialBytes
)

var errCredentialsTooLarge = fmt.Errorf("credentials are %w", transport.ErrTooLarge)

// gate decides which of a room's channels may open.
//
// Each end first proves its identity. It admits the other if its own log has that
// user as a member. If not, its log may just be behind, so it challenges the
// other for credentials: the acts that make it a member. The channel opens, and
// anything is served, only once both have admitted. states.go has the states, and
// removal.go what a removed user is shown.
type gate struct {
	*roomEnv
	replica *replica
	pace    *pace
	peers   *peerTable
	book    *addressBook
	// onMutual is told of a channel whose ends have admitted each other.
	onMutual func(*peer)
	// proof are the acts in the invitation of a Join in progress.
	proof []*entry.Entry
}

// admission is what the gate keeps for one channel.
type admission struct {
	theirs theirStanding
	ours   ourStanding
	// proved means that this end has sent its IDENTITY.
	proved bool
	// clockAhead is how far ahead the time in the other end's ADMIT was.
	clockAhead time.Duration

	// credentials are the new acts that the other end has shown so far.
	// credentialBytes counts all that it has shown, new or not.
	credentials     []*entry.Entry
	credentialBytes int
	// shown are the hashes of the acts that a removed user has shown, new or not.
	shown map[entry.Hash]bool
	// disputes means that one of those removes this device's user.
	disputes bool
	// unadmittedBytes is what the other end sent before it was admitted.
	unadmittedBytes int
}

// begin starts admission on a channel that has just got its keys. The end that was called
// proves its identity first, so that a caller with the same session can still change it.
func (g *gate) begin(p *peer) {
	p.becomeAdmitting()
	if !p.channel.Initiator() {
		g.prove(p)
	}
}

// prove signs the handshake, so the proof is of no use on any other channel.
func (g *gate) prove(p *peer) {
	p.admission.proved = true
	p.send(message.Message{
		Kind: message.Identity, Name: g.signer.Name, Key: g.signer.Key, Session: g.self.Session,
		Signature: p.channel.Prove(*g.signer),
	})
}

// charge counts bytes from a peer that is not yet admitted, which anyone who knows
// the room's id can be. The peer that has sent the most makes way, so that a
// flood does not keep out a newcomer with less to show.
func (g *gate) charge(p *peer, bytes int) {
	p.admission.unadmittedBytes += bytes
	total := 0
	largest := p
	for _, other := range g.peers.list {
		if other.isAdmitted() {
			continue
		}
		total += other.admission.unadmittedBytes
		if other.admission.unadmittedBytes > largest.admission.unadmittedBytes {
			largest = other
		}
	}
	if total > maxUnadmittedBytes {
		g.drops.Overflow++
		largest.drop(errCredentialsTooLarge)
	}
}

// onMessage takes each message of admission only in the states that expect it.
func (g *gate) onMessage(p *peer, m *message.Message) error {
	a := &p.admission
	switch {
	case m.Kind == message.Identity && a.theirs == theyAreUnknown:
		return g.onIdentity(p, m)
	case a.theirs == theyAreUnknown:
		return errOutOfPlace
	case m.Kind == message.Challenge && a.ours == weAreUndecided:
		g.onChallenge(p)
	case m.Kind == message.Credentials && a.theirs == theyAreChallenged:
		return g.onCredentials(p, m)
	case m.Kind == message.Admit && a.ours != weAreAccepted:
		a.becomeAccepted()
		if m.Clock != 0 {
			a.clockAhead = g.aheadBy(m.Clock)
		}
		g.challengeIfHeldBack(p)
		g.openIfMutual(p)
	case m.Kind == message.Refuse:
		g.onRefuse(p, m)
	default:
		return errOutOfPlace
	}
	return nil
}

func (g *gate) onIdentity(p *peer, m *message.Message) error {
	user := entry.NewAuthor(m.Name, m.Key)
	if len(m.Name) > MaxNameBytes || !p.channel.Proves(user, m.Signature) {
		return errFalseProof
	}
	p.device = entry.Device{User: user.ID, Session: m.Session}
	p.name = m.Name
	if p.device == g.self {
		g.onOwnSession(p)
	}
	if p.isClosed() {
		return nil
	}
	if !p.admission.proved {
		g.prove(p)
	}
	switch {
	case g.replica.isMember(user.ID):
		g.admit(p)
	case len(g.proof) > 0 && p.channel.Initiator():
		p.admission.becomeToAskFirst()
	default:
		g.challenge(p)
	}
	return nil
}

func (g *gate) challenge(p *peer) {
	p.admission.becomeChallenged()
	p.send(message.Message{Kind: message.Challenge})
}

// challengeIfHeldBack follows the other end's CHALLENGE or ADMIT.
func (g *gate) challengeIfHeldBack(p *peer) {
	if p.admission.theirs == theyAreToAskFirst {
		g.challenge(p)
	}
}

// onChallenge shows the room's acts, but only to a trusted device, since they tell
// who the members are. A removed user gets its notice, and any other an empty list.
func (g *gate) onChallenge(p *peer) {
	p.admission.becomeAnswered()
	if g.book.trusts(p.device) {
		acts := g.replica.history.Credentials(maxCredentialBytes - maxProofBytes)
		g.showActs(p, message.Credentials, append(acts, g.replica.lacking(g.proof)...))
	} else {
		g.showActs(p, message.Credentials, g.noticeFor(p))
	}
	g.challengeIfHeldBack(p)
}

// onCredentials gathers one page of acts, outside the log, and judges them after the last.
func (g *gate) onCredentials(p *peer, m *message.Message) error {
	a := &p.admission
	for _, raw := range m.Entries {
		a.credentialBytes += len(raw)
		if a.credentialBytes > maxCredentialBytes {
			return errCredentialsTooLarge
		}
	}
	g.noteShown(p, m.Entries)
	for _, e := range g.replica.check(m.Entries, p) {
		if e.Kind.IsAct() {
			a.credentials = append(a.credentials, e)
		}
	}
	if m.More {
		return nil
	}
	// It takes a pass to try new acts, or to gather a notice. Otherwise there is nothing
	// to wait for.
	takesPass := len(a.credentials) > 0 || g.isRemoved(p)
	if takesPass && g.pace.mustWait() {
		a.becomeQueued()
		return nil
	}
	g.judgeCredentials(p)
	return nil
}

// judgeCredentials admits or refuses a challenged peer.
func (g *gate) judgeCredentials(p *peer) {
	a := &p.admission
	acts := g.replica.lacking(a.credentials)
	a.credentials = nil
	if len(acts) > 0 {
		g.pace.merge(g.worthKeeping(p, acts), p)
	}
	// A peer that challenged us, and then left us without a log or showed nothing, does
	// not have this user as a member. That is the more useful thing to tell our own user.
	distrustsUs := a.ours == weHaveAnswered && (a.credentialBytes == 0 || g.replica.size() == 0)
	switch {
	case g.replica.isMember(p.device.User):
		g.admit(p)
	case distrustsUs:
		g.refuse(p, g.errWeAreNoMember())
	default:
		g.refuse(p, errTheyAreNoMember(p))
	}
}

// worthKeeping tries a challenged peer's new acts on a copy of the history. They may all
// enter the log if they make the sender a member. Someone who is shut out can add only
// this user's notice, which takes an admin with the right to sign.
func (g *gate) worthKeeping(p *peer, acts []*entry.Entry) []*entry.Entry {
	trial := g.replica.history.With(acts)
	g.pace.owe(trial.Work() + int64(trial.Acts()))
	switch {
	case g.replica.size() == 0 && trial.Removal(g.self.User) != nil:
		// A device that was never let in leaves nothing behind.
		return nil
	case trial.Role(p.device.User).IsMember():
		return acts
	default:
		return g.replica.lacking(trial.Notice(g.self.User, maxCredentialBytes))
	}
}

func (g *gate) admit(p *peer) {
	if g.pace.barred[p.device.User] {
		// This is no REFUSE, since the removal may prove void.
		p.drop(errBarred)
		return
	}
	p.admission.becomeAdmitted()
	p.send(message.Message{Kind: message.Admit, Clock: entry.StampAt(g.now.UnixNano).Unix()})
	g.openIfMutual(p)
}

func (g *gate) openIfMutual(p *peer) {
	if p.admission.isMutual() && !p.isClosed() {
		g.onMutual(p)
	}
}

func (g *gate) refuse(p *peer, cause error) {
	// A peer that has called, and has just admitted this device, will call again. One that
	// did so earlier may be expelling this device at this very moment, and one that was
	// called may be unable to call back through a NAT.
	takesOverCalls := p.admission.ours == weAreAccepted && !p.isAdmitted() && !p.channel.Initiator()
	p.admission.becomeRefused()
	g.noteRefusal(p, cause)
	g.showActs(p, message.Refuse, g.noticeFor(p))
	if takesOverCalls {
		g.book.noteTold(p.device)
	}
	p.drop(cause)
}

// expelFormerMembers ends the channels of users whom new acts have put out.
func (g *gate) expelFormerMembers() {
	for _, p := range g.peers.list {
		if p.isAdmitted() && !g.replica.isMember(p.device.User) {
			g.refuse(p, errTheyAreNoMember(p))
		}
	}
}

// onRefuse ends the channel, after the last page. The device is still called, slowly,
// since this user may yet be added back.
func (g *gate) onRefuse(p *peer, m *message.Message) {
	g.takeNotice(p, m)
	if m.More || p.isClosed() {
		return
	}
	cause := g.errWeAreNoMember()
	if c := g.book.byDevice[p.device]; c != nil {
		// The application hears of the first refusal only. The end of an open channel is
		// reported in any case.
		if !c.refused && !p.isOpen() {
			g.events.notify(Disconnected{RoomID(g.id), p.view(), cause})
		}
		if !c.refused {
			g.note(noteRefusedByPeer, p.view(), 0, cause)
		}
		c.noteRefusal(p.addr)
	}
	p.drop(cause)
}

func (g *gate) errWeAreNoMember() error {
	if err := g.replica.errIfRemoved(); err != nil {
		return fmt.Errorf("refused: %w", err)
	}
	return fmt.Errorf("refused: by its log, %q is %w (another password makes another user)", g.signer.Name, ErrNotMember)
}

func errTheyAreNoMember(p *peer) error { return fmt.Errorf("%q is %w", p.name, ErrNotMember) }
