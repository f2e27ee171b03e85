package suthsung

import (
	"errors"
	"slices"
	"time"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/transport"
)

const (
	// stepTime is several times what one step of settling the membership takes.
	stepTime = 2 * time.Microsecond
	// stepsPerEntry come free with each new entry: they take less than its signature.
	stepsPerEntry = 32
	// paceSlack is how much work is done before anything has to wait.
	paceSlack = time.Second
)

var errBarred = errors.New("a removal of that user waits to be judged")

// pace bounds the share of time that a room spends on its membership.
//
// One act can change the verdict on all the others, so each batch takes a pass over
// them, and a member who sent acts one by one could cause the square of their
// number in work. Work therefore runs up a debt, which time pays off. While the
// room is in debt, entries and credentials gather, and entries then share one pass.
type pace struct {
	paidAt  transport.Time
	entries []*entry.Entry
	held    map[entry.Hash]bool
	// barred are the users whom those entries remove, by the look of them.
	barred map[entry.UserID]bool
	// logged is the size of the log when work was last counted.
	logged int
}

func (r *room) owe(steps int64) {
	p, logged := &r.pace, r.log.Total().Count
	steps, p.logged = steps-stepsPerEntry*int64(logged-p.logged), logged
	p.paidAt = max(p.paidAt, r.node.now.Mono).Add(time.Duration(max(steps, 0)) * stepTime)
}

func (r *room) inDebt() bool { return !r.node.passed(r.pace.paidAt - transport.Time(paceSlack)) }

// mustWait also holds between the end of a debt and the Tick for it, or what
// arrives just then could take every pass from those that have waited.
func (r *room) mustWait() bool {
	return r.inDebt() || len(r.pace.entries) > 0 || slices.ContainsFunc(r.peers, func(p *peer) bool { return p.shown })
}

// receive merges checked entries from a peer, now or once the debt is paid.
func (r *room) receive(entries []*entry.Entry, from *peer) {
	p := &r.pace
	if len(entries) == 0 || !r.mustWait() {
		r.merge(entries, from)
		return
	}
	if p.held == nil {
		p.held, p.barred = make(map[entry.Hash]bool), make(map[entry.UserID]bool)
	}
	for _, e := range entries {
		if !p.held[e.Hash] {
			p.held[e.Hash], p.entries = true, append(p.entries, e)
			r.bar(e)
		}
	}
}

// bar shuts a user out while its removal waits, since the user itself may be the
// cause of the debt. The author could do that for good, so a void one gains nothing.
func (r *room) bar(e *entry.Entry) {
	if e.Kind != entry.RemoveMember {
		return
	}
	target := e.Body().Target
	if r.pace.barred[target] || !r.history.Outranks(e.Author.ID, target) {
		return
	}
	r.pace.barred[target] = true
	for _, p := range r.peers {
		if p.admitted && p.device.User == target {
			p.drop(errBarred)
		}
	}
}

func (r *room) mergeHeld() {
	entries := r.pace.entries
	r.pace.entries, r.pace.held, r.pace.barred = nil, nil, nil
	r.merge(entries, nil)
}

// tickPace gives the entries and one caller their turns together, so that neither
// can starve the other.
func (r *room) tickPace() {
	i := slices.IndexFunc(r.peers, func(p *peer) bool { return p.shown })
	if (i < 0 && len(r.pace.entries) == 0) || r.inDebt() {
		return
	}
	peers := r.peers
	if r.mergeHeld(); i >= 0 {
		peers[i].judgeCredentials()
	}
	r.node.wakeBy(transport.Due)
}
