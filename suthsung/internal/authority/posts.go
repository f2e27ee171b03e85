package authority

import (
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
)

// Posts, and the additions of sessions, are not in the graph. Each names its
// device's previous one instead, so that a removal can say with a few hashes
// which of them it had seen. The others are void, however they are stamped.

// addPost reports whether a removal had seen the post.
func (u *user) addPost(e *entry.Entry) (kept bool) {
	u.posts = append(u.posts, e)
	if e.Kind == entry.AddSession {
		u.sessions = append(u.sessions, e)
	}
	if u.prev == nil {
		return false
	}
	prev := e.Body().Prev
	u.prev[e.Hash] = prev
	for _, r := range u.revocations {
		if u.kept[r][e.Hash] {
			u.keep(r, prev)
			kept = true
		}
	}
	return kept
}

func (u *user) trackKept(removal *act) {
	if u.prev == nil {
		u.prev, u.kept = make(map[entry.Hash]entry.Hash), make(map[*act]map[entry.Hash]bool)
		for _, e := range u.posts {
			u.prev[e.Hash] = e.Body().Prev
		}
	}
	u.kept[removal] = make(map[entry.Hash]bool)
	for _, last := range removal.kept {
		u.keep(removal, last)
	}
}

// keep marks a post and those before it, as far as they have arrived.
func (u *user) keep(removal *act, post entry.Hash) {
	for kept := u.kept[removal]; post != (entry.Hash{}) && !kept[post]; post = u.prev[post] {
		kept[post] = true
	}
}

// LastPosts returns what a removal of id names: its posts that no other follows.
func (h *History) LastPosts(id entry.UserID) []entry.Hash {
	u := h.users[id]
	if u == nil {
		return nil
	}
	followed := make(map[entry.Hash]bool, len(u.posts))
	for _, e := range u.posts {
		followed[e.Body().Prev] = true
	}
	var last []entry.Hash
	for _, e := range slices.Backward(u.posts) {
		if !followed[e.Hash] && len(last) < entry.MaxKept {
			last = append(last, e.Hash)
		}
	}
	return last
}

// InEffect reports whether the author had the right to make an entry that was
// added.
func (h *History) InEffect(e *entry.Entry) bool {
	if e.Kind.IsAct() {
		a := h.acts[e.Hash]
		return a != nil && a.valid
	}
	u, seen := h.users[e.Author.ID], e.Body().Seen
	return slices.ContainsFunc(u.admissions, func(m *act) bool {
		return m.valid &&
			slices.ContainsFunc(seen, func(s entry.Hash) bool { return h.acts[s] != nil && h.acts[s].clock.covers(m) }) &&
			!slices.ContainsFunc(u.revocations, func(r *act) bool { return r.undoes(m) && !u.kept[r][e.Hash] })
	})
}
