// Package authority decides who belongs to a room and which entries take effect.
//
// The answer is a function of the set of entries: neither their stamps nor their
// order of arrival count. Acts, the entries that change the membership, name the
// acts that their author had seen, and so form a graph. An act that makes an
// admin opens a term. Terms are ranked by depth in the graph, and whoever opens
// a term had seen its own, so it outranks that term and all that follow from it.
// Terms are therefore settled one by one, the most senior first.
package authority

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
)

// act is an entry whose whole past is known.
type act struct {
	*entry.Entry
	target *user
	kept   []entry.Hash
	depth  int
	// The graph is covered by chains, in each of which an act has seen the one
	// before. The act is number clock[chain] of its chain, and has seen the first
	// clock[c] of each chain c. A history with few forks has few chains.
	chain int
	clock clock

	valid   bool
	settled bool   // valid, as of the last Settle
	ends    []*act // of a term: the demotions and removals that end it
}

type clock []int32

func (c clock) covers(a *act) bool { return a.chain < len(c) && c[a.chain] >= a.clock[a.chain] }

func (c clock) merge(o clock) clock {
	c = append(c, make(clock, max(len(o)-len(c), 0))...)
	for i, n := range o {
		c[i] = max(c[i], n)
	}
	return c
}

// saw reports whether b is in a's past.
func (a *act) saw(b *act) bool { return a != b && a.clock.covers(b) }

func (a *act) opensTerm() bool {
	return a.Kind == entry.CreateRoom || a.Kind == entry.AddAdmin || a.Kind == entry.PromoteGuest
}

func (a *act) revokes() bool { return a.Kind == entry.DemoteAdmin || a.Kind == entry.RemoveMember }

func bySeniority(a, b *act) int {
	return cmp.Or(cmp.Compare(a.depth, b.depth), bytes.Compare(a.Hash[:], b.Hash[:]))
}

func insertSorted(acts []*act, a *act) []*act {
	i, _ := slices.BinarySearchFunc(acts, a, bySeniority)
	return slices.Insert(acts, i, a)
}

// user gathers the entries by and about one user. Acts are in order of seniority.
type user struct {
	id          entry.UserID
	name        string
	authored    []*act
	admissions  []*act
	terms       []*act
	revocations []*act

	posts    []*entry.Entry
	sessions []*entry.Entry
	// Once a removal names the user: each post's predecessor, and the posts that
	// each removal had seen.
	prev map[entry.Hash]entry.Hash
	kept map[*act]map[entry.Hash]bool

	role Role
	rank *act // the term that makes it an admin
	// removed means that it is out, and a removal of it is in effect.
	removed bool
}

// History is the authority in one room. The zero value is empty and ready.
type History struct {
	all     []*entry.Entry // every act, linked or not
	acts    map[entry.Hash]*act
	order   []*act // by seniority
	tails   []*act // of each chain
	waiting map[entry.Hash][]*entry.Entry
	users   map[entry.UserID]*user
	known   []*user // those that an act names
	heads   []*act
	stale   bool
	// cells is the size of all clocks. Beyond maxCells, if set, no act is linked.
	cells, maxCells int
}

func (h *History) user(id entry.UserID) *user {
	if h.users == nil {
		h.users = make(map[entry.UserID]*user)
		h.acts = make(map[entry.Hash]*act)
		h.waiting = make(map[entry.Hash][]*entry.Entry)
	}
	if h.users[id] == nil {
		h.users[id] = &user{id: id}
	}
	return h.users[id]
}

// Add takes in a new entry, whose signature has been checked. Call Settle before
// the next question.
func (h *History) Add(e *entry.Entry) {
	author := h.user(e.Author.ID)
	author.name = e.Author.Name
	if !e.Kind.IsAct() {
		// It may complete the chain by which a removal keeps earlier posts.
		h.stale = author.addPost(e) || h.stale
		return
	}
	h.all = append(h.all, e)
	for ready := []*entry.Entry{e}; len(ready) > 0; {
		e, ready = ready[0], ready[1:]
		if h.link(e) {
			ready = append(ready, h.waiting[e.Hash]...)
			delete(h.waiting, e.Hash)
		}
	}
}

// link adds an act to the graph, unless some of its past is missing. An act by
// someone whom nothing in that past even tried to make an admin stays out for
// good, so that a guest cannot make the graph grow.
func (h *History) link(e *entry.Entry) bool {
	if h.maxCells > 0 && h.cells > h.maxCells {
		return false
	}
	body := e.Body()
	a := &act{Entry: e, kept: body.Kept}
	for _, hash := range body.Seen {
		parent := h.acts[hash]
		if parent == nil {
			h.waiting[hash] = append(h.waiting[hash], e)
			return false
		}
		a.clock, a.depth = a.clock.merge(parent.clock), max(a.depth, parent.depth+1)
	}
	author := h.user(e.Author.ID)
	switch {
	case e.Kind == entry.CreateRoom:
		a.target = author
	case slices.ContainsFunc(author.terms, a.clock.covers):
		a.target = h.user(body.Target)
		author.authored = insertSorted(author.authored, a)
	default:
		return false
	}
	if a.chain = slices.IndexFunc(h.tails, a.clock.covers); a.chain < 0 {
		a.chain, h.tails = len(h.tails), append(h.tails, nil)
		a.clock = a.clock.merge(make(clock, len(h.tails)))
	}
	a.clock[a.chain]++
	h.cells += len(a.clock)
	h.tails[a.chain], h.acts[e.Hash], h.order, h.stale = a, a, append(h.order, a), true
	h.file(a)
	return true
}

// file lists an act with its target.
func (h *History) file(a *act) {
	u := a.target
	if len(u.admissions)+len(u.terms)+len(u.revocations) == 0 {
		h.known = append(h.known, u)
	}
	if a.opensTerm() {
		u.terms = insertSorted(u.terms, a)
	}
	if a.revokes() {
		u.revocations = insertSorted(u.revocations, a)
	} else if a.Kind != entry.PromoteGuest {
		u.admissions = insertSorted(u.admissions, a)
	}
	if a.Kind == entry.RemoveMember {
		u.trackKept(a)
	}
}

// Acts counts the acts that were added.
func (h *History) Acts() int { return len(h.all) }

// Credentials returns acts of at most maxBytes in all. Those in effect come first,
// with their past, so that no flood of void ones can keep newcomers out. The rest
// may complete a graph in which both ends have gaps.
func (h *History) Credentials(maxBytes int) (acts []*entry.Entry) {
	var inEffect clock
	for _, head := range h.heads {
		inEffect = inEffect.merge(head.clock)
	}
	for _, first := range []bool{true, false} {
		for _, e := range h.all {
			if a := h.acts[e.Hash]; first == (a != nil && inEffect.covers(a)) && len(e.Raw) <= maxBytes {
				acts, maxBytes = append(acts, e), maxBytes-len(e.Raw)
			}
		}
	}
	return acts
}

// maxTrialCells bounds the clocks of acts on trial, to 64 MiB. Forks cost the
// square of their number, and an admin can sign any number after its removal.
const maxTrialCells = 16 << 20

// With returns the settled history that these new acts would lead to, or as many
// of the first as fit.
func (h *History) With(acts []*entry.Entry) *History {
	trial := &History{maxCells: h.cells + maxTrialCells}
	for _, e := range slices.Concat(h.all, acts) {
		trial.Add(e)
	}
	trial.Settle()
	return trial
}

// Seen returns what a new entry by author names: the latest acts in effect. Void
// ones are left out, so that they cannot crowd out the others.
func (h *History) Seen(author entry.UserID) []entry.Hash {
	var seen []entry.Hash
	if u := h.users[author]; u != nil && len(h.heads) > entry.MaxSeen {
		// Some will not fit, and the author's own right must not be among them.
		for _, right := range []*act{u.rank, u.admission()} {
			if right != nil {
				seen = append(seen, right.Hash)
			}
		}
	}
	for _, head := range h.heads[:min(len(h.heads), entry.MaxSeen-len(seen))] {
		seen = append(seen, head.Hash)
	}
	return seen
}
