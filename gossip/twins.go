package gossip

import (
	"errors"
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// meetTwin deals with a status under this replica's own id. If it is from an earlier run,
// nobody takes up the answer.
//
// A twin that has peers dismisses the other instead of echoing its probe. So an echo comes from
// one that is alone too, and the lesser origin keeps the id.
func (r *replica) meetTwin(now transport.Time, from transport.Addr, m *Message) {
	hasPeers := slices.ContainsFunc(r.peers.all, (*peer).isReachable)
	if hasPeers || (r.env.self < m.from && r.router.isProved(now, from, m)) {
		r.env.send(from, r.retirement.answer(m, groundCopy))
	} else {
		r.router.introduce(now, from, m)
	}
}

// becomeOwnMember follows the news that the store is a copy, whose original is running. The
// origin changes with the id, so that no peer takes this replica for the original any more.
func (t *retirement) becomeOwnMember(now transport.Time, from transport.Addr, m *Message) {
	if m.member == t.env.member { // The copy may know no other address.
		t.peers.add(m.member).addr = from
	}
	t.env.self = newOrigin(t.env.self.replica(), t.env.cfg.Rand)
	t.env.member = newMemberID(t.env.cfg.Rand)
	t.state.changeRoster(now, nil, member{id: t.env.member, name: t.env.cfg.Advertise, renames: 1})
	t.store.identityChanged = true
	t.env.warn(noteCopied, from, errors.New("this replica goes on as a new member"))
}
