package authority

import (
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
)

// Changes is what new acts have done.
type Changes struct {
	// Voided are acts that were in effect, and no longer are.
	Voided []*entry.Entry
	// Restored are members who are back because their removal is among those.
	Restored []entry.UserID
}

// Settle decides which acts are in effect. It reports false if nothing added
// since the last call can have changed the effect of other entries.
func (h *History) Settle() (Changes, bool) {
	if !h.stale {
		return Changes{}, false
	}
	h.stale = false
	slices.SortFunc(h.order, bySeniority)
	// If nobody would be left, the most junior admin's resignation does not count.
	// That ends, at the latest, with the founder, whom nobody else can demote.
	vetoed := make(map[*act]bool)
	for last := h.settleTerms(vetoed); last != nil; last = h.settleTerms(vetoed) {
		vetoed[last] = true
	}
	h.findHeads()
	return h.assignRoles(), true
}

// settleTerms returns nil if an admin remains, or else the resignation to veto.
func (h *History) settleTerms(vetoed map[*act]bool) (last *act) {
	for _, a := range h.order {
		a.valid, a.ends = a.Kind == entry.CreateRoom, nil
	}
	remains := false
	for _, term := range h.order {
		// Every act in this one's past was made in a more senior term, so it is
		// settled, and so is this one.
		if term.valid && term.Kind == entry.PromoteGuest {
			term.valid = term.target.admittedBefore(term)
		}
		if !term.valid || !term.opensTerm() {
			continue
		}
		if resignation := settleTerm(term, vetoed); resignation != nil {
			last = resignation
		}
		remains = remains || len(term.ends) == 0
	}
	if remains {
		return nil
	}
	return last
}

// settleTerm finds what ends a term and validates the acts made in it. It
// returns the first resignation.
func settleTerm(term *act, vetoed map[*act]bool) (resignation *act) {
	admin := term.target
	// The revocations that are valid so far were made in more senior terms. One
	// that the term had not seen ends it, even if it had not seen the term either.
	for _, r := range admin.revocations {
		if r.valid && !term.saw(r) {
			term.ends = append(term.ends, r)
		}
	}
	// Resignations that had not seen each other both count, or two would cancel
	// out. One that had seen the term end belongs to a later term.
	bySeniors := term.ends
	for _, r := range admin.authored {
		if !r.revokes() || r.target != admin || r.valid || vetoed[r] {
			continue
		}
		if allows(term, bySeniors, r) && !slices.ContainsFunc(term.ends, r.saw) {
			r.valid, term.ends = true, append(term.ends, r)
			if resignation == nil {
				resignation = r
			}
		}
	}
	for _, a := range admin.authored {
		if !a.valid && (!a.revokes() || a.target != admin) {
			a.valid = allows(term, term.ends, a)
		}
	}
	return resignation
}

// allows reports whether a term, which these acts end, gives the right to make a.
func allows(term *act, ends []*act, a *act) bool {
	if !a.saw(term) || slices.ContainsFunc(ends, func(end *act) bool { return !end.saw(a) }) {
		return false
	}
	if !a.revokes() {
		return true
	}
	// A more senior term protects the target until a has seen it end. It is no
	// excuse that a had not seen it begin, since anyone can pretend that.
	return !slices.ContainsFunc(a.target.terms, func(other *act) bool {
		return other.valid && bySeniority(other, term) < 0 && !slices.ContainsFunc(other.ends, a.saw)
	})
}

// undoes reports whether a is a removal in effect that cancels the admission.
// Only an admission that had seen a removal outlasts it.
func (a *act) undoes(admission *act) bool {
	return a.valid && a.Kind == entry.RemoveMember && !admission.saw(a)
}

func (u *user) admittedBefore(promotion *act) bool {
	return slices.ContainsFunc(u.admissions, func(m *act) bool {
		return m.valid && promotion.saw(m) &&
			!slices.ContainsFunc(u.revocations, func(r *act) bool { return promotion.saw(r) && r.undoes(m) })
	})
}

// admission returns an act by which the user is a member now, or nil.
func (u *user) admission() *act {
	for _, m := range u.admissions {
		if m.valid && !slices.ContainsFunc(u.revocations, func(r *act) bool { return r.undoes(m) }) {
			return m
		}
	}
	return nil
}

func (h *History) findHeads() {
	var seen clock
	h.heads = h.heads[:0]
	for _, a := range slices.Backward(h.order) {
		if a.valid && !seen.covers(a) {
			h.heads, seen = append(h.heads, a), seen.merge(a.clock)
		}
	}
}

func (h *History) assignRoles() (c Changes) {
	for _, u := range h.known {
		wasOut := u.removed
		u.role, u.rank = Former, nil
		if u.admission() != nil {
			u.role = Guest
		}
		if i := slices.IndexFunc(u.terms, func(t *act) bool { return t.valid && len(t.ends) == 0 }); i >= 0 {
			u.role, u.rank = Admin, u.terms[i]
		}
		u.removed = u.role == Former &&
			slices.ContainsFunc(u.revocations, func(r *act) bool { return r.valid && r.Kind == entry.RemoveMember })
		if wasOut && u.role != Former && slices.ContainsFunc(u.revocations, func(r *act) bool {
			return r.settled && !r.valid && r.Kind == entry.RemoveMember
		}) {
			c.Restored = append(c.Restored, u.id)
		}
	}
	for _, a := range h.order {
		if a.settled && !a.valid {
			c.Voided = append(c.Voided, a.Entry)
		}
		a.settled = a.valid
	}
	return c
}
