package filesearchsim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/filesearch"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

const widestRing = 16

// search is what the checks know of one Search command.
type search struct {
	id        transport.ID
	part      int
	byKeyword bool
	// The search began in this overlay, when the member's own clock showed clock.
	overlay survey
	clock   time.Duration
	// matches has the files that were shared then.
	matches []match
	// found has the addresses under which each file was reported, and results counts them all.
	found   map[place][]transport.Addr
	results int
	// answeredAfter is how long the first result of another node took, or zero if none has come.
	answeredAfter time.Duration
}

// match is a file that a search should find, if its holder is near enough.
type match struct {
	holder *member
	name   string
}

// place names one file at one node.
type place struct {
	holder *folder
	name   string
}

func (q *search) wants(f filesearch.File) bool {
	if q.byKeyword {
		return slices.Contains(f.Keywords, keywordOf(q.part))
	}
	return f.Name == nameOf(q.part)
}

func (m *member) search(part int, byKeyword bool) error {
	query := fmt.Sprintf("PART %d", part)
	if byKeyword {
		query = keywordOf(part)
	}
	id, err := m.Search(m.host.Now(), query)
	if err != nil {
		return err
	}
	q := &search{id: id, part: part, byKeyword: byKeyword, overlay: m.survey(), clock: m.clock(), found: make(map[place][]transport.Addr)}
	for _, holder := range q.overlay.members {
		for _, name := range holder.host.Files().Names() {
			if f, ok := holder.shared[name]; ok && q.wants(f) {
				q.matches = append(q.matches, match{holder, name})
			}
		}
	}
	m.searches = append(m.searches, q)
	return m.begun(id, nil)
}

func (m *member) searchByID(id transport.ID) *search {
	return m.searches[slices.IndexFunc(m.searches, func(q *search) bool { return q.id == id })]
}

// found requires a result to be true, and new.
func (m *member) found(e filesearch.Found) error {
	q := m.searchByID(e.ID)
	holder := m.host
	if e.Holder != "" {
		holder = m.host.ListenerAt(e.Holder)
	}
	if holder == nil {
		return fmt.Errorf("address: %v found a file at %s, which leads nowhere from there", m.host, e.Holder)
	}
	m.host.Logf("found %q at %v, distance %d", e.Name, holder, e.Distance)
	m.reach(situationLate, e.Late)
	m.reach(situationUnhashed, e.Hash == filesearch.Hash{})
	at := place{&m.system.folders[holder.Index()], e.Name}
	offered, ok := at.holder.offered[version{e.Name, e.Size, e.Hash}]
	// Nothing tells a searcher that a new process at another of its addresses is the same holder.
	restarted := m.system.world.Touched(crashes, q.overlay.at, m.system.world.Elapsed(), holder.Index())
	switch {
	case slices.Contains(q.found[at], e.Holder), len(q.found[at]) > 0 && !restarted:
		return fmt.Errorf("result: %v found %q at %v twice", m.host, e.Name, holder)
	case !ok || !q.wants(offered):
		return fmt.Errorf("result: %v found %q at %v, which never shared such a match", m.host, e.Name, holder)
	case e.Distance > widestRing || (e.Distance == 0) != (holder == m.host):
		return fmt.Errorf("result: %v found a file of %v at distance %d", m.host, holder, e.Distance)
	}
	q.found[at] = append(q.found[at], e.Holder)
	q.results++
	if holder != m.host && q.answeredAfter == 0 {
		q.answeredAfter = m.clock() - q.clock
	}
	return nil
}

// searched requires the end of a search to agree with its results.
func (m *member) searched(e filesearch.Searched) error {
	q := m.searchByID(e.ID)
	m.commands--
	m.host.Logf("searched %d hops: %s", e.Hops, outcome(e.Err))
	switch {
	case m.leaving && errors.Is(e.Err, filesearch.ErrLeaving):
		return nil
	case e.Results != q.results || (e.Results == 0) != errors.Is(e.Err, filesearch.ErrNotFound):
		return fmt.Errorf("result: %v ends a search of %d results with %+v", m.host, q.results, e)
	case q.answeredAfter == 0 && e.Hops < widestRing && len(m.neighbours) > 0:
		return fmt.Errorf("result: %v gives up a search after %d hops", m.host, e.Hops)
	}
	// Without an answer, the search has had to cover the widest ring.
	radius := widestRing
	if q.answeredAfter > 0 {
		radius = e.Hops
	}
	m.checkIfStable(ruleReach, q.overlay, radius, func() error { return m.checkReach(q, radius) })
	return m.checkRingTimes(q, e.Hops)
}

// checkRingTimes requires each ring to have had its time, and none to begin after an answer.
func (m *member) checkRingTimes(q *search, lastRing int) error {
	s := m.system
	took := m.clock() - q.clock
	lastBegan := time.Duration(max(lastRing-1, 0)) * ringTimeout
	due := lastBegan + time.Duration(lastRing)*ringTimeout
	inForce := s.countOccasion(ruleRingTime, s.touched(sim.Pause, q.overlay.at, m))
	switch {
	case !inForce:
	case took < due || took > due+tickSlack:
		return fmt.Errorf("ring time: %v took %v to search %d hops", m.host, took, lastRing)
	case q.answeredAfter > 0 && q.answeredAfter < lastBegan:
		return fmt.Errorf("ring time: %v began ring %d although it had an answer", m.host, lastRing)
	}
	return nil
}

// checkReach requires every match within the radius.
func (m *member) checkReach(q *search, radius int) error {
	for _, want := range q.matches {
		if at, withdrawn := want.holder.withdrawnAt[want.name]; withdrawn && at >= q.overlay.at {
			continue
		}
		if hops := q.overlay.hops[want.holder]; hops <= radius && len(q.found[place{want.holder.folder(), want.name}]) == 0 {
			return fmt.Errorf("reach: %v missed %q at %v, %d hops away", m.host, want.name, want.holder.host, hops)
		}
	}
	m.reach(situationWideRing, radius >= 4 && q.answeredAfter > 0)
	m.reach(situationNothing, len(q.found) == 0)
	return nil
}
