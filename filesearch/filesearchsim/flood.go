package filesearchsim

import (
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/filesearch/internal/message"
	"github.com/stepnet/stepnet/transport"
)

// flood is one ring of one search, as seen on the links.
type flood struct {
	search uuid.UUID
	ring   int
	from   *member
	at     time.Duration
}

type copyKey struct {
	search uuid.UUID
	to     transport.Addr
}

type sentCopy struct{ ring, hops int }

// checkFlood is why every flood ends: each link carries at most 16 copies.
func (m *member) checkFlood(to transport.Addr, msg message.Body) {
	before := m.flooded[copyKey{msg.Search, to}]
	if msg.Hops <= before.hops {
		m.fail(fmt.Errorf("flood: %v sends %v after a copy with %d hops", m.host, msg, before.hops))
	}
	m.reach(situationShortcut, msg.Ring == before.ring)
	m.flooded[copyKey{msg.Search, to}] = sentCopy{msg.Ring, msg.Hops}
	if s := m.system; msg.Hops == msg.Ring && m.heard[msg.Search] < msg.Ring {
		m.heard[msg.Search] = msg.Ring
		s.floods = append(s.floods, flood{msg.Search, msg.Ring, m, s.world.Elapsed()})
	}
}

// checkRings requires each ring on a stable overlay to reach every node within
// it, whether or not that node has a match.
func (s *system) checkRings() error {
	for ; len(s.floods) > 0; s.floods = s.floods[1:] {
		f := s.floods[0]
		if f.at <= s.changedAt {
			continue
		}
		distances := s.distances(f.from)
		for _, m := range s.members {
			if hops, ok := distances[m]; ok && hops <= f.ring && m.heard[f.search] < f.ring {
				return fmt.Errorf("reach: ring %d of %v missed %v, %d hops away", f.ring, f.from.host, m.host, hops)
			}
		}
	}
	return nil
}
