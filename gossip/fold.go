package gossip

import (
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// A fold takes origins that have ended out of the timestamps. It is a record whose prev
// its author has cleaned up, and it names the entries of that prev to leave out. All
// such entries together are the floor, which every replica keeps.
//
// A replica does not take a fold into its log before it holds the fold's prev. So a
// timestamp that covers the fold implies all the entries that it has left out, at every
// replica. An entry that turns up again, in an old token, is compared with the floor.

// endedBeforeFirstFold is how many ended origins a fixed list puts up with. The first
// fold opens the cluster, after which no replica can go back to the first release.
const endedBeforeFirstFold = 8

// folder makes folds. To save records, only the staying member with the least id does.
type folder struct {
	env   *replicaEnv
	state *replicaState
	peers *peerTable

	// next is the fold to make once its prev has been cleaned up. It may be zero.
	next record
}

// fold follows a clean-up.
func (f *folder) fold(now transport.Time) {
	log := &f.state.log
	if !f.isInCharge() {
		f.next = record{}
		return
	}
	// With nothing waiting, the replica timestamp covers all that its records depend on.
	if f.next.control == nil && log.waiting == 0 {
		f.plan()
	}
	if f.next.control == nil || !log.baseStamp().covers(log.unfolded(f.next.prev)) {
		return
	}
	f.state.accept(now, f.next)
	f.state.run()
	f.next = record{}
}

func (f *folder) isInCharge() bool {
	_, least := f.state.log.roster.staying()
	return least == f.env.member && f.peers.hasView() && f.peers.firstOutdated(nobody) == nil
}

func (f *folder) plan() {
	log := &f.state.log
	var ended vectorClock
	for _, s := range log.streams {
		if f.peers.isCurrent(s.origin) {
			continue
		}
		if s.have() > s.floor {
			ended = append(ended, dot{s.origin, s.have()})
		}
		if s.sealed && !log.floor.has(sealMark(s.origin)) {
			ended = append(ended, sealMark(s.origin))
		}
	}
	if len(ended) >= endedBeforeFirstFold || (log.open && len(ended) > 0) {
		f.next = record{clock: log.clock, prev: log.replicaStamp(), control: &control{folds: ended}}
	}
}

// applyFold raises the floor. The value timestamp covers the fold from the same moment.
func (l *updateLog) applyFold(e *entry) {
	for _, d := range e.prev {
		l.markApplied(d.need())
	}
	l.markApplied(e.at)
	l.raiseFloor(e.control.folds)
	l.folds = l.unfolded(l.folds.including(e.at))
	l.cleanedByFolder = l.cleanedByFolder.merge(e.prev)
}

// raiseFloor ignores what the log does not hold, which no true fold names.
func (l *updateLog) raiseFloor(folds vectorClock) {
	l.floor = l.floor.merge(slices.DeleteFunc(slices.Clone(folds), func(d dot) bool { return !l.holds(d) }))
	for _, s := range l.streams {
		s.floor = l.floor.get(s.origin)
	}
}

// holds reports whether the replica has received d or, if d is a mark, the seal.
func (l *updateLog) holds(d dot) bool {
	if needed := d.need(); needed != d {
		return l.isSealed(needed.origin)
	}
	s := l.findStream(d.origin)
	return l.floor.has(d) || (s != nil && s.have() >= d.seq)
}

func (l *updateLog) holdsAll(t vectorClock) bool {
	return !slices.ContainsFunc(t, func(d dot) bool { return !l.holds(d) })
}

// mayTake reports whether rec may enter the log. Only a fold may not.
func (l *updateLog) mayTake(rec *record) bool { return !rec.isFold() || l.holdsAll(rec.prev) }

// cleanedStamp covers the records that the replica cannot send any more. Unlike the base, it
// means that at a replica with another floor too: a fold stands in for its prev only once the
// fold itself is cleaned up.
func (l *updateLog) cleanedStamp() vectorClock {
	cleaned := l.baseStamp()
	for _, d := range l.folds {
		if s := l.findStream(d.origin); s != nil && s.base < d.seq && d.seq <= s.have() {
			cleaned = cleaned.merge(s.entry(d.seq).prev)
		}
	}
	return cleaned
}

// stampFor returns the replica timestamp for a reader that may lack folds. It spells out the
// floor for the origins of asked.
func (l *updateLog) stampFor(asked vectorClock) vectorClock {
	stamp := l.replicaStamp()
	for _, d := range asked {
		stamp = stamp.including(dot{d.origin, l.floor.get(d.origin)})
	}
	return stamp
}

// unfolded returns t without the entries that the floor covers.
func (l *updateLog) unfolded(t vectorClock) vectorClock {
	if len(l.floor) == 0 || !slices.ContainsFunc(t, l.floor.has) {
		return t
	}
	return slices.DeleteFunc(slices.Clone(t), l.floor.has)
}

// folded returns the entries of t that the floor covers.
func (l *updateLog) folded(t vectorClock) (folded vectorClock) {
	for _, d := range t {
		if l.floor.has(d) {
			folded = append(folded, d)
		}
	}
	return folded
}

// dropFoldedStreams cleans up what the authors of folds had cleaned up, and removes the
// streams that say no more than the floor. openStream brings one back if it is needed.
func (l *updateLog) dropFoldedStreams() {
	if len(l.floor) == 0 {
		return
	}
	l.cleanUp(l.cleanedByFolder)
	l.cleanUp(l.floor)
	l.cleanedByFolder = nil
	l.streams = slices.DeleteFunc(l.streams, func(s *stream) bool {
		sealedAlike := s.sealed == l.floor.has(sealMark(s.origin))
		isFolded := s.floor > 0 || s.sealed
		return isFolded && sealedAlike && s.base == s.floor && s.have() == s.floor && len(s.waiting) == 0 && !s.awaitsSeal()
	})
}

// digest is equal for equal timestamps.
func (t vectorClock) digest() (sum uint64) {
	for _, d := range t {
		sum += mix(uint64(d.origin), d.seq)
	}
	return sum
}
