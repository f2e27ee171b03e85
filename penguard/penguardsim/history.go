package penguardsim

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/stepnet/stepnet/penguard"
)

// command is one that a guardian took. Until it ends, it may have had its effect.
type command struct {
	verb      string
	by        *phone
	mac, name string
	failed    bool
	ended     time.Duration // zero until then, and for ever after a crash
	parting   *parting      // of a leave
}

// history is what the users have done and been told.
type history struct {
	commands  []*command
	partings  []*parting
	names     int
	contested map[string]bool // by MAC
	departed  map[string]bool // guardians that have left or lost their store
}

func newHistory() history {
	return history{contested: make(map[string]bool), departed: make(map[string]bool)}
}

// freshName gives each addition its own name, by which it can be followed.
func (h *history) freshName() string {
	h.names++
	return fmt.Sprint("p", h.names)
}

func (h *history) has(verb string, match func(*command) bool) bool {
	return slices.ContainsFunc(h.commands, func(c *command) bool { return c.verb == verb && match(c) })
}

// view is a guardian's group as its events have told it.
type view struct {
	seq       int
	guardians map[string]time.Duration // since when
	penguins  map[string]*listing      // by MAC
	addr      string

	born     time.Duration   // when it last started out alone
	leaving  int             // Leaves whose events are still to come
	expelled bool            // between a Kicked and its GroupChanged
	known    map[string]bool // every penguin's name that it has held
	buried   map[string]bool // those that it has seen removed in this life
	amnesic  bool            // a crash has swallowed some of its events
}

type listing struct {
	name    string
	since   time.Duration
	missing bool
}

func samePenguins(a, b map[string]*listing) bool {
	return maps.EqualFunc(a, b, func(a, b *listing) bool { return a.name == b.name })
}

// restarted compares what a guardian has stored with what it had reported.
func (r *run) restarted(p *phone) error {
	now, s := r.world.Elapsed(), p.guardian.Status(p.node.Now())
	next := view{
		seq: s.Seq, guardians: make(map[string]time.Duration), penguins: make(map[string]*listing),
		born: p.born, known: p.known, buried: p.buried, amnesic: p.amnesic,
	}
	if next.known == nil {
		next.known = make(map[string]bool)
	}
	for _, g := range s.Guardians {
		next.guardians[g.Name] = now
	}
	for _, tag := range s.Penguins {
		next.penguins[tag.MAC], next.known[tag.Name] = &listing{name: tag.Name, since: now}, true
	}
	same := maps.EqualFunc(next.guardians, p.guardians, func(_, _ time.Duration) bool { return true }) &&
		samePenguins(next.penguins, p.penguins)
	switch {
	case p.node.Boots() == 1 || p.wipes != p.node.Wipes():
		p.wipes, next.buried = p.node.Wipes(), make(map[string]bool)
		r.history.departed[p.name] = p.wipes > 0
	case s.Seq < p.seq || (s.Seq == p.seq && !same):
		return fmt.Errorf("numbering: %s had reported group %d, but restarts with another, numbered %d", p.name, p.seq, s.Seq)
	case s.Seq > p.seq:
		next.amnesic, next.buried = true, make(map[string]bool)
	}
	p.view, p.awake = next, now
	return nil
}

// hear checks one event, given those that came with it.
func (r *run) hear(p *phone, event penguard.Event, later []penguard.Event) error {
	switch e := event.(type) {
	case penguard.Registered:
		if e.Err == nil && p.addr != "" && p.addr != string(e.Addr) {
			r.world.Reach(addressChanged)
		}
		p.addr = string(e.Addr)
	case penguard.JoinRequested:
		r.asked(p, e.Name)
	case penguard.Outcome:
		return r.concluded(p, e)
	case penguard.GroupChanged:
		return r.changed(p, e, later)
	case penguard.Conflict:
		r.world.Reach(conflictSettled)
		r.history.contested[e.MAC] = true
	case penguard.Kicked:
		r.world.Reach(kickLearnt)
		p.expelled = true
		if !r.mixed && !r.history.has("kick", func(c *command) bool {
			return c.name == p.name && !c.failed && (c.ended == 0 || c.ended >= p.born)
		}) {
			return fmt.Errorf("false kick: %s was thrown out, but nobody has kicked it since %v", p.name, p.born)
		}
	case penguard.GuardianBack:
		r.world.Reach(guardianBack)
	case penguard.PenguinMissing:
		p.penguins[e.MAC].missing = true
	case penguard.PenguinFound:
		r.world.Reach(alarmEnded)
		p.penguins[e.MAC].missing = false
	}
	return nil
}

func (r *run) concluded(p *phone, e penguard.Outcome) error {
	c := p.open[e.ID]
	if c == nil {
		return fmt.Errorf("outcome: %s ended command %d, which is not open", p.name, e.ID)
	}
	delete(p.open, e.ID)
	c.failed, c.ended = e.Err != nil, r.world.Elapsed()
	if len(e.Absent) > 0 && c.verb != "leave" {
		r.world.Reach(timeoutCommit)
	}
	if errors.Is(e.Err, penguard.ErrAborted) {
		r.world.Reach(crossedChanges)
	}
	_, listed := p.guardians[c.name]
	switch {
	case c.failed && c.verb == "add":
		for _, other := range r.phones[1:] {
			if other.known[c.name] {
				return fmt.Errorf("phantom: %s holds %s, whose addition %s then aborted", other.name, c.name, p.name)
			}
		}
	case c.failed:
	case c.parting != nil:
		return r.endParting(c.parting, e.Absent)
	case c.verb == "add" && p.penguins[c.mac] == nil && !r.mixed, c.verb == "join" && !listed && !r.history.departed[c.name] &&
		!r.history.has("kick", func(k *command) bool { return k.name == c.name }):
		return fmt.Errorf("lost change: %s reports %s %s as committed, but its group lacks it", p.name, c.verb, c.name)
	case c.verb == "remove" && p.penguins[c.mac] != nil && p.penguins[c.mac].name == c.name && !r.mixed:
		return fmt.Errorf("lost change: %s reports the removal of %s as committed, but still lists it", p.name, c.name)
	}
	return nil
}

func (r *run) changed(p *phone, e penguard.GroupChanged, later []penguard.Event) error {
	if e.Seq <= p.seq {
		return fmt.Errorf("numbering: %s's group changed from number %d to %d", p.name, p.seq, e.Seq)
	}
	now, alone := r.world.Elapsed(), len(e.Joined)+len(e.Added) == 0 &&
		len(e.Left) == len(p.guardians)-1 && len(e.Removed) == len(p.penguins)
	departure := p.expelled || (p.leaving > 0 && alone)
	if err := r.checkChange(p, e, later); err != nil && !departure {
		return err
	}
	r.noteSituations(p, e)
	p.seq = e.Seq
	for _, name := range e.Left {
		delete(p.guardians, name)
		p.listed[name] = now
	}
	for _, name := range e.Joined {
		p.guardians[name] = now
	}
	for _, tag := range e.Added {
		if p.known[tag.Name] = true; p.penguins[tag.MAC] == nil {
			p.penguins[tag.MAC] = &listing{since: now}
		}
		p.penguins[tag.MAC].name = tag.Name
	}
	for _, tag := range e.Removed {
		if p.penguins[tag.MAC].name == tag.Name {
			delete(p.penguins, tag.MAC)
			p.buried[tag.Name] = true
		}
	}
	if departure {
		if !p.expelled {
			p.leaving--
		}
		p.expelled, p.born = false, now
		clear(p.buried)
	}
	return nil
}

func (r *run) noteSituations(p *phone, e penguard.GroupChanged) {
	if len(e.Joined) > 1 && len(p.guardians) > 1 {
		r.world.Reach(groupsMerged)
	}
	for _, q := range r.phones[1:] {
		_, mine := p.guardians[q.name]
		if _, theirs := q.guardians[p.name]; mine && theirs && q.seq == p.seq && !samePenguins(p.penguins, q.penguins) {
			r.world.Reach(forked)
		}
	}
	for _, tag := range e.Added {
		if !r.history.has("add", func(c *command) bool { return c.name == tag.Name }) {
			r.world.Reach(appChange)
		}
	}
}

func (r *run) checkChange(p *phone, e penguard.GroupChanged, later []penguard.Event) error {
	h := &r.history
	for _, tag := range e.Added {
		if h.has("add", func(c *command) bool { return c.name == tag.Name && c.failed }) {
			return fmt.Errorf("phantom: %s has taken up %s, whose addition was aborted", p.name, tag.Name)
		}
		if p.buried[tag.Name] && !r.mixed {
			return fmt.Errorf("lost change: %s has %s back after its removal", p.name, tag.Name)
		}
	}
	for _, name := range e.Left {
		if !r.mixed && !h.departed[name] && !h.has("kick", func(c *command) bool { return c.name == name && !c.failed }) {
			return fmt.Errorf("lost change: %s has dropped %s, who neither left nor was kicked", p.name, name)
		}
	}
	for _, tag := range e.Removed {
		told := slices.ContainsFunc(later, func(e penguard.Event) bool {
			c, ok := e.(penguard.Conflict)
			return ok && c.MAC == tag.MAC
		})
		// A removal also takes the names that the remover held behind the winning one.
		if !told && !h.has("remove", func(c *command) bool {
			return c.mac == tag.MAC && !c.failed && (c.by.known[tag.Name] || c.by.amnesic || c.by.app != nil || h.contested[tag.MAC])
		}) {
			return fmt.Errorf("lost change: %s has dropped %s, which nobody removed, without a word", p.name, tag.Name)
		}
	}
	return nil
}
