package penguard

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// change is a command that waits for its turn to be proposed.
type change struct {
	id transport.ID
	// what names it in errors.
	what string
	// build returns the changed group under a number of at least seq.
	build func(seq int32) (*ledger, error)
	// host, for a join, is the guardian whose vote is needed.
	host string
}

func (c *change) fail(err error) error { return fmt.Errorf("penguard: %s: %w", c.what, err) }

// attempt is our own change, while its votes are out.
type attempt struct {
	change
	proposal        *ledger
	voters, waiting []string
	resendAt, endAt transport.Time
}

func (t *attempt) asks(name string) bool { return t != nil && slices.Contains(t.voters, name) }

// Add proposes to guard a penguin. The MAC may have colons or hyphens, in any case.
func (g *Guardian) Add(now transport.Now, name, mac string) (transport.ID, error) {
	mac, err := parseMAC(mac)
	if err != nil {
		return 0, err
	}
	if err := checkName("penguin's name", name); err != nil {
		return 0, err
	}
	it := item{penguin: true, key: mac, name: name}
	return g.submit(now, "add "+mac, func(seq int32) (*ledger, error) {
		if len(g.group.find(it)) > 0 {
			return nil, ErrExists
		}
		next := g.group.with(seq, []entry{{item: it, id: nonzero(g.cfg.Rand), seq: seq}}, nil)
		return next, g.checkSize(next)
	})
}

// Remove proposes to stop guarding a penguin.
func (g *Guardian) Remove(now transport.Now, mac string) (transport.ID, error) {
	mac, err := parseMAC(mac)
	if err != nil {
		return 0, err
	}
	return g.submit(now, "remove "+mac, g.without(item{penguin: true, key: mac}))
}

// Kick proposes to remove another guardian, which has no vote on it.
func (g *Guardian) Kick(now transport.Now, name string) (transport.ID, error) {
	if name == g.cfg.Name {
		return 0, errors.New("penguard: a guardian cannot kick itself: leave instead")
	}
	return g.submit(now, fmt.Sprintf("kick %.100q", name), g.without(item{key: name}))
}

func (g *Guardian) without(it item) func(int32) (*ledger, error) {
	return func(seq int32) (*ledger, error) {
		entries := g.group.find(it)
		if len(entries) == 0 {
			return nil, fmt.Errorf("%w in the group", ErrNotFound)
		}
		return g.group.with(seq, nil, removalsFor(entries, seq, g.cfg.Name)), nil
	}
}

func (g *Guardian) submit(now transport.Now, what string, build func(int32) (*ledger, error)) (transport.ID, error) {
	if g.queue.Len() >= g.cfg.MaxPending {
		return 0, errFull("MaxPending changes wait their turn")
	}
	id, err := g.command(now)
	if err == nil {
		g.queue.Push(change{id: id, what: what, build: build})
	}
	return id, err
}

func (g *Guardian) checkSize(l *ledger) error {
	if size := g.wireSize(l); size > g.cfg.MaxGroupBytes {
		return fmt.Errorf("the group would be %w: %d bytes, and the limit is %d", transport.ErrTooLarge, size, g.cfg.MaxGroupBytes)
	}
	status := g.describe(pgp.GGStatus, l)
	for _, name := range l.others(g.cfg.Name) {
		if l.lifeOf(name) == 0 && g.peer(name).plain() {
			if err := g.checkPlainSize(g.peers[name], status); err != nil {
				return err
			}
		}
	}
	return nil
}

func (g *Guardian) committing() bool { return g.attempt != nil || g.vote != nil }

func (g *Guardian) tickAttempt() {
	if t := g.attempt; t != nil && g.due(t.endAt) {
		if slices.Contains(t.waiting, t.host) {
			g.abort(fmt.Errorf("%w from %q", ErrTimeout, t.host))
		} else {
			g.commit()
		}
	}
	for !g.committing() && g.queue.Len() > 0 {
		c, _ := g.queue.Pop()
		if err := g.propose(c); err != nil {
			g.conclude(c.id, nil, c.fail(err))
		}
	}
	if t := g.attempt; t != nil && !g.due(t.endAt) && g.repeat(&t.resendAt) {
		for _, name := range t.waiting {
			// The published app would vote against the second copy.
			if p := g.peers[name]; !p.plain() {
				g.punch(p, g.proposalFor(p))
			}
		}
	}
}

// propose never uses a number twice, not even after an abort or a restart. So
// our name and the number identify an attempt, to the published app as well, and
// no late vote or decision can be taken for that of a retry.
func (g *Guardian) propose(c change) error {
	last := max(g.group.seq, g.attempted)
	if last == math.MaxInt32 {
		return fmt.Errorf("the sequence number is %w", transport.ErrTooLarge)
	}
	proposal, err := c.build(last + 1)
	if err != nil {
		return err
	}
	voters := proposal.others(g.cfg.Name)
	g.attempted, g.dirty = proposal.seq, true
	g.attempt = &attempt{
		change: c, proposal: proposal, voters: voters, waiting: slices.Clone(voters),
		resendAt: g.now.Add(g.cfg.retry()), endAt: g.now.Add(g.cfg.VoteTimeout),
	}
	for _, name := range voters {
		if life := proposal.lifeOf(name); life != 0 {
			g.peer(name).setLife(life)
		}
		g.send(g.peer(name), g.proposalFor(g.peer(name)))
	}
	if len(voters) == 0 {
		g.commit()
	}
	return nil
}

func (g *Guardian) proposalFor(p *peer) datagram {
	m := g.describe(pgp.GGGroupChange, g.attempt.proposal)
	if !p.plain() {
		m.added.ledger = g.attempt.proposal
	}
	return m
}

// onVote takes each guardian's first vote only, because the published app votes
// again, and against, if the network repeats a proposal.
func (g *Guardian) onVote(a *arrival) bool {
	t := g.attempt
	if t == nil || a.Seq != t.proposal.seq || !slices.Contains(t.waiting, a.Name) {
		return false
	}
	g.hear(g.peers[a.Name])
	if a.Type == pgp.GGVoteNo {
		g.remindOfDecisions(a.Name)
		g.abort(fmt.Errorf("%w: %q voted no, being busy with another change or ahead of us", ErrAborted, a.Name))
		return true
	}
	if t.waiting = slices.DeleteFunc(t.waiting, func(name string) bool { return name == a.Name }); len(t.waiting) == 0 {
		g.commit()
	}
	return true
}

// commit merges rather than replaces, since statuses may have brought other
// changes during the vote.
func (g *Guardian) commit() {
	t := g.attempt
	next := g.group.merge(t.proposal)
	if !next.listsLife(g.cfg.Name, g.life) {
		g.adopt(next) // which aborts
		return
	}
	g.decide(pgp.GGCommit)
	before := g.others
	g.adopt(next)
	for _, name := range before {
		if !next.lists(name) {
			g.send(g.peers[name], g.kickNotice(name))
		}
	}
	g.conclude(t.id, append([]string(nil), t.waiting...), nil)
}

func (g *Guardian) abort(reason error) {
	t := g.attempt
	g.decide(pgp.GGAbort)
	g.conclude(t.id, nil, t.fail(reason))
}

// decide ends the attempt. Our own kind need not hear of it: their votes expire,
// and statuses bring them the result.
func (g *Guardian) decide(verdict pgp.Type) {
	t := g.attempt
	g.attempt = nil
	for _, name := range t.voters {
		p := g.peers[name]
		if g.send(p, bare(pgp.Message{Type: verdict, Seq: t.proposal.seq})); p.plain() {
			g.owe(name, verdict, t.proposal.seq)
		}
	}
}
