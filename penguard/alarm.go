package penguard

import (
	"fmt"
	"maps"
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// watch is the alarm of one penguin. Only first-hand reports hold it back:
// guardians never pass on what others see, so no report can outlive its source.
type watch struct {
	seen    transport.Time
	missing bool
}

// See reports that this guardian's scanner sees a tag, which need not be a
// penguin yet. That holds until Unsee, a restart, or GuardianConfig.SightingTimeout.
func (g *Guardian) See(now transport.Now, mac string) error {
	mac, err := parseMAC(mac)
	if err != nil {
		return err
	}
	g.enter(now)
	if _, known := g.sightings[mac]; !known && len(g.sightings) >= g.cfg.MaxSightings && g.watches[mac] == nil {
		return fmt.Errorf("penguard: the number of tags seen at once is %w: the limit is %d",
			transport.ErrTooLarge, g.cfg.MaxSightings)
	}
	news := !g.sees(mac)
	if g.sightings[mac] = transport.Never; g.cfg.SightingTimeout > 0 {
		g.sightings[mac] = g.now.Add(g.cfg.SightingTimeout)
	}
	if g.watches[mac] != nil {
		if g.sighted(mac, g.cfg.Name); news {
			g.announce()
		}
	}
	return nil
}

// Unsee reports that the scanner has lost a tag.
func (g *Guardian) Unsee(now transport.Now, mac string) error {
	mac, err := parseMAC(mac)
	if err != nil {
		return err
	}
	g.enter(now)
	if w := g.watches[mac]; w != nil && g.sees(mac) {
		w.seen = g.now
		g.announce()
	}
	delete(g.sightings, mac)
	return nil
}

func (g *Guardian) sees(mac string) bool { return g.now < g.sightings[mac] }

func (g *Guardian) sighted(mac, by string) {
	w := g.watches[mac]
	if w.seen = g.now; w.missing {
		w.missing = false
		entries := g.group.find(item{penguin: true, key: mac})
		g.events.Push(PenguinFound{Penguin: entries[len(entries)-1].asPenguin(), By: by})
	}
}

func (g *Guardian) tickAlarms() {
	maps.DeleteFunc(g.sightings, func(_ string, until transport.Time) bool { return until <= g.now })
	for _, it := range g.items {
		switch w := g.watches[it.key]; {
		case !it.penguin:
		case g.sees(it.key):
			g.sighted(it.key, g.cfg.Name)
		case !w.missing && g.due(w.seen.Add(g.cfg.GoneAfter)):
			w.missing = true
			g.events.Push(PenguinMissing{it.asPenguin()})
		}
	}
}

func (g *Guardian) penguinStatus(it item) PenguinStatus {
	w := g.watches[it.key]
	s := PenguinStatus{Penguin: it.asPenguin(), Unseen: g.now.Sub(w.seen), Missing: w.missing}
	for _, name := range g.others {
		// A guardian whose statuses are lost may still be heard by its acknowledgements.
		if !w.missing && slices.Contains(g.peers[name].sees, it.key) {
			s.SeenBy = append(s.SeenBy, name)
		}
	}
	if g.sees(it.key) {
		s.SeenBy, s.Unseen = append(s.SeenBy, g.cfg.Name), 0
		slices.Sort(s.SeenBy)
	}
	return s
}
