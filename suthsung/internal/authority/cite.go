package authority

import (
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
)

// MaxRevocations is how many demotions and removals of one user an addition or a
// promotion can name, and so outlast.
const MaxRevocations = 1000

// CanOutlast reports whether a new act can name every revocation of a user.
func (h *History) CanOutlast(id entry.UserID) bool {
	u := h.users[id]
	return u == nil || len(u.revoked) <= MaxRevocations
}

// Cite fills in the acts that a member's new entry names, and for an act also Prev
// and Kept. Void acts are left out where they could crowd out the others.
func (h *History) Cite(author entry.UserID, body *entry.Body) {
	u := h.user(author)
	if !body.Kind.IsAct() {
		body.Rights = appendHashes(nil, u.admissions, entry.MaxRights)
		return
	}
	body.Rights = appendHashes(nil, u.terms, entry.MaxRights)
	for _, e := range slices.Backward(u.acts.entries) {
		if e.Session == body.Session {
			body.Prev = e.Hash
			break
		}
	}
	// The latest act makes an appointment junior to all the present ones.
	seen, target := []entry.Hash{h.latest.Hash}, h.user(body.Target)
	switch body.Kind {
	case entry.RemoveMember, entry.DemoteAdmin:
		if target == u && h.vetoed != nil {
			// Resignations are voided in order, so a new one must come after the void ones.
			seen = append(seen, h.vetoed.Hash)
		}
		seen = appendHashes(seen, target.endsBefore(u), entry.MaxRights)
		seen = append(seen, target.acts.last(entry.MaxSeen-len(seen), h.InEffect)...)
	case entry.PromoteGuest:
		seen = appendHashes(seen, target.admissions, entry.MaxRights)
	default:
	}
	seen = appendHashes(seen, target.revoked, min(MaxRevocations, entry.MaxSeen-len(seen)))
	body.Seen = appendHashes(nil, h.find(seen), entry.MaxSeen)
	if body.Kind == entry.RemoveMember {
		body.Kept = target.posts.last(entry.MaxKept, func(*entry.Entry) bool { return true })
	}
}

// endsBefore returns what ends the latest of u's terms that outrank an admin's.
func (u *user) endsBefore(admin *user) []*act {
	senior := slices.DeleteFunc(slices.Clone(u.about), func(t *act) bool {
		return !t.valid || !t.opensTerm() || len(admin.terms) == 0 || bySeniority(t, admin.terms[0]) >= 0
	})
	if len(senior) == 0 {
		return nil
	}
	last := slices.MaxFunc(senior, byRecency)
	return slices.DeleteFunc(slices.Clone(u.revoked), func(r *act) bool { return !last.endedBy(r) })
}

func appendHashes(dst []entry.Hash, acts []*act, limit int) []entry.Hash {
	for _, a := range acts[:min(len(acts), limit)] {
		dst = append(dst, a.Hash)
	}
	return dst
}
