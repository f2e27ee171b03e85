package suthsung

import (
	"errors"
	"fmt"

	"github.com/stepnet/stepnet/suthsung/internal/authority"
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

// access is how far a channel has come towards opening.
//
// Each end first proves its identity. It admits the other if its own log has that
// user as a member. If not, its log may just be behind, so it challenges the
// other for credentials: the acts that make it a member. The channel opens, and
// anything is served, only once both have admitted.
type access struct {
	device     entry.Device
	name       string
	identified bool
	// challenged: by this end. answered: the other end's challenge.
	challenged, answered bool
	credentials          []*entry.Entry
	credentialBytes      int
	// shown means that the credentials are complete, and wait to be judged.
	shown bool
	// unadmittedBytes is what the other end sent before it was admitted.
	unadmittedBytes int
	// admitted: by this end. admits: the other end has admitted this one.
	admitted, admits bool
	open             bool
}

func (p *peer) introduce() {
	s := p.node.signer
	p.send(message.Message{
		Kind: message.Identity, Name: s.Name, Key: s.Key, Session: p.node.self.Session, Signature: p.channel.Prove(*s),
	})
}

// charge counts bytes from a peer that is not yet admitted, which anyone who knows
// the room's id can be. The peer that has sent the most makes way, so that a
// flood does not keep out a newcomer with less to show.
func (p *peer) charge(bytes int) {
	p.unadmittedBytes += bytes
	total, largest := 0, p
	for _, other := range p.room.peers {
		if other.admitted {
			continue
		}
		if total += other.unadmittedBytes; other.unadmittedBytes > largest.unadmittedBytes {
			largest = other
		}
	}
	if total > maxUnadmittedBytes {
		p.node.dropped++
		largest.drop(fmt.Errorf("credentials are %w", transport.ErrTooLarge))
	}
}

func (p *peer) onAccess(m *message.Message) error {
	switch {
	case m.Kind == message.Identity && !p.identified:
		return p.onIdentity(m)
	case !p.identified:
	case m.Kind == message.Challenge && !p.answered && !p.admits:
		p.showCredentials()
		return nil
	case m.Kind == message.Credentials && p.challenged && !p.admitted && !p.shown:
		return p.onCredentials(m)
	case m.Kind == message.Admit && !p.admits:
		p.admits = true
		p.openIfAgreed()
		return nil
	case m.Kind == message.Refuse:
		p.onRefusal()
		return nil
	}
	return errOutOfPlace
}

func (p *peer) onIdentity(m *message.Message) error {
	author := entry.NewAuthor(m.Name, m.Key)
	if len(m.Name) > MaxNameBytes || !p.channel.Proves(author, m.Signature) {
		return errors.New("a false proof of identity")
	}
	p.device, p.name, p.identified = entry.Device{User: author.ID, Session: m.Session}, m.Name, true
	switch {
	case p.device == p.node.self:
		return errors.New("a channel to this same session: was the home copied?")
	case p.room.isMember(author.ID):
		p.admit()
	default:
		p.challenged = true
		p.send(message.Message{Kind: message.Challenge})
	}
	return nil
}

// trusts reports whether a device may be called and shown credentials: it is a
// member's, or it was when last met and this log, perhaps damaged, has no word of it.
func (r *room) trusts(device entry.Device) bool {
	role := r.history.Role(device.User)
	c := r.book.byDevice[device]
	return role.IsMember() || (role == authority.Stranger && c != nil && c.met)
}

func (p *peer) showCredentials() {
	p.answered = true
	if r := p.room; r.trusts(p.device) {
		acts := r.history.Credentials(maxCredentialBytes)
		for page := range r.pages(len(acts), func(i int) []byte { return acts[i].Raw }) {
			p.send(message.Message{Kind: message.Credentials, Entries: page, More: true})
		}
	}
	p.send(message.Message{Kind: message.Credentials})
}

func (p *peer) onCredentials(m *message.Message) error {
	r := p.room
	for _, raw := range m.Entries {
		if p.credentialBytes += len(raw); p.credentialBytes > maxCredentialBytes {
			return fmt.Errorf("credentials are %w", transport.ErrTooLarge)
		}
	}
	for _, e := range r.check(m.Entries) {
		if e.Kind.IsAct() {
			p.credentials = append(p.credentials, e)
		}
	}
	switch {
	case m.More:
	case len(p.credentials) > 0 && r.mustWait():
		p.shown = true
	default:
		p.judgeCredentials()
	}
	return nil
}

// judgeCredentials keeps nothing unless it makes the sender a member, so that
// someone who is shut out cannot write to the log.
func (p *peer) judgeCredentials() {
	r := p.room
	acts := r.distinctNew(p.credentials)
	if p.credentials, p.shown = nil, false; len(acts) > 0 {
		trial := r.history.With(acts)
		if r.owe(trial.Work() + int64(trial.Acts())); trial.Role(p.device.User).IsMember() {
			r.merge(acts, p)
		}
	}
	switch {
	case r.isMember(p.device.User):
		p.admit()
	case p.answered && !p.admits && p.credentialBytes == 0:
		p.refuse(p.refusal()) // it showed nothing because it does not know this user
	default:
		p.refuse(fmt.Errorf("%q is %w", p.name, ErrNotMember))
	}
}

func (r *room) distinctNew(entries []*entry.Entry) (distinct []*entry.Entry) {
	seen := make(map[entry.Hash]bool, len(entries))
	for _, e := range entries {
		if !seen[e.Hash] && !r.log.Has(e.Key) {
			seen[e.Hash], distinct = true, append(distinct, e)
		}
	}
	return distinct
}

func (p *peer) admit() {
	if p.room.pace.barred[p.device.User] {
		p.drop(errBarred)
		return
	}
	p.admitted = true
	p.send(message.Message{Kind: message.Admit})
	p.openIfAgreed()
}

func (p *peer) refuse(cause error) {
	p.send(message.Message{Kind: message.Refuse})
	p.drop(cause)
}

func (p *peer) refusal() error {
	return fmt.Errorf("refused: by its log, %q is %w (another password makes another user)", p.node.signer.Name, ErrNotMember)
}

// onRefusal calls again only slowly: the user may yet be added back.
func (p *peer) onRefusal() {
	cause := p.refusal()
	if c := p.room.book.byDevice[p.device]; c != nil {
		if !c.refused && !p.open {
			p.node.notify(Disconnected{RoomID(p.room.id), p.view(), cause})
		}
		c.refused, c.pause = true, p.node.cfg.MaxRedialPause
	}
	p.drop(cause)
}

func (p *peer) openIfAgreed() {
	if !p.admitted || !p.admits || p.gone || p.moveToPair() {
		return
	}
	p.open = true
	p.room.exchangeAddresses(p)
	p.node.notify(Connected{RoomID(p.room.id), p.view()})
	// One round teaches both ends, so only one of them needs to begin it.
	if p.channel.Initiator() || len(p.sync.waiting) > 0 {
		p.sync.nextAt = transport.Due
	}
	for _, f := range p.room.media.files {
		f.ask(p, 0)
	}
}
