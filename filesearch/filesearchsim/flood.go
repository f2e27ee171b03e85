package filesearchsim

import (
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/filesearch/internal/message"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// survey is the part of the overlay that one member could reach at one time.
type survey struct {
	at      time.Duration
	members []*member
	hops    map[*member]int
}

func (m *member) survey() survey {
	s := m.system
	v := survey{at: s.world.Elapsed(), hops: s.distances(m)}
	for _, other := range s.members {
		if _, reached := v.hops[other]; reached {
			v.members = append(v.members, other)
		}
	}
	return v
}

// checkIfStable waits until a message has had time to go to the edge of a radius and
// back. It then runs the check, if the overlay has been stable since the survey.
func (m *member) checkIfStable(rule string, v survey, radius int, check func() error) {
	s := m.system
	farthest := 0
	for _, hops := range v.hops {
		farthest = max(farthest, hops)
	}
	s.awaitedChecks++
	s.world.After(time.Duration(2*min(radius, farthest))*s.hopTime(), func() error {
		s.awaitedChecks--
		// The news of a fault just before the survey may not have arrived by then.
		faulty := s.touched(stalls|breaks, v.at-s.hopTime(), v.members...)
		inForce := s.countOccasion(rule, faulty || s.rewiredAt >= v.at)
		if inForce {
			return check()
		}
		return nil
	})
}

// copyKey names one search on the link to one neighbour.
type copyKey struct {
	search uuid.UUID
	to     transport.Addr
}

// sentCopy is the last copy of a search that went over a link.
type sentCopy struct{ ring, hops int }

// noteSearch notes when the member first had to do with a search.
func (m *member) noteSearch(search uuid.UUID) {
	if _, known := m.knownSince[search]; !known {
		m.knownSince[search] = m.stamp()
	}
}

// mayHaveForgotten reports whether stalls have kept a search going for longer than the
// member has to remember it.
func (m *member) mayHaveForgotten(search uuid.UUID) bool {
	s := m.system
	since := m.knownSince[search]
	age := m.clock() - since.clock
	// A pause may have come between the member's own command and its first ring.
	for _, pause := range s.world.Incidents(sim.Pause, since.at-tickSlack, since.at, m.host.Index()) {
		age += pause.To - pause.From
	}
	return age >= routeLifetime-tickSlack && s.touched(stalls, since.at)
}

// checkFlood is why a flood is cheap: each link carries at most 16 copies.
func (m *member) checkFlood(to transport.Addr, msg message.Body) {
	m.noteSearch(msg.Search)
	before := m.flooded[copyKey{msg.Search, to}]
	inForce := m.system.countOccasion(ruleFlood, m.mayHaveForgotten(msg.Search))
	if inForce && msg.Hops <= before.hops {
		m.fail(fmt.Errorf("flood: %v sends %v after a copy with %d hops", m.host, msg, before.hops))
	}
	m.reach(situationShortcut, msg.Ring == before.ring)
	m.flooded[copyKey{msg.Search, to}] = sentCopy{msg.Ring, msg.Hops}
	beginsRing := msg.Hops == msg.Ring && m.heard[msg.Search] < msg.Ring
	if beginsRing {
		m.heard[msg.Search] = msg.Ring
		v := m.survey()
		// A node does not pass on a ring that would go less far than an earlier one, so the overlay
		// must have been stable since the search began.
		v.at = m.knownSince[msg.Search].at
		search, ring := msg.Search, msg.Ring
		m.checkIfStable(ruleRing, v, ring, func() error { return m.checkRing(v, search, ring) })
	}
}

// checkRing requires a ring to reach every node within it, whether or not that node has a match.
func (m *member) checkRing(v survey, search uuid.UUID, ring int) error {
	for _, other := range v.members {
		if hops := v.hops[other]; hops <= ring && other.heard[search] < ring {
			return fmt.Errorf("ring: ring %d of %v missed %v, %d hops away", ring, m.host, other.host, hops)
		}
	}
	return nil
}
