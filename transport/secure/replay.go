package secure

const (
	windowWords = 32
	// windowSize is how far a packet may be overtaken and still count. One word
	// of the ring is always partly ahead of the highest counter.
	windowSize = (windowWords - 1) * 64
)

// window remembers which counters of a session have arrived, in a ring of bits.
type window struct {
	highest uint32
	bits    [windowWords]uint64
}

// fresh reports whether counter is certain not to have been marked.
func (w *window) fresh(counter uint32) bool {
	if counter > w.highest {
		return true
	}
	return w.highest-counter <= windowSize && w.bits[counter/64%windowWords]&(1<<(counter%64)) == 0
}

// mark records a fresh counter, once its packet has proved authentic.
func (w *window) mark(counter uint32) {
	if counter > w.highest {
		for i := range min(counter/64-w.highest/64, windowWords) {
			w.bits[(counter/64-i)%windowWords] = 0
		}
		w.highest = counter
	}
	w.bits[counter/64%windowWords] |= 1 << (counter % 64)
}

// serials remembers the newest HELLO of the last limit runs to send one, and of
// at most as many before them.
type serials struct {
	limit      int
	young, old map[runID]uint64
}

func (s *serials) newest(run runID) uint64 { return max(s.young[run], s.old[run]) }

// advance records a HELLO, and reports whether it is the newest of its run.
func (s *serials) advance(run runID, serial uint64) bool {
	if serial <= s.newest(run) {
		return false
	}
	if _, known := s.young[run]; !known && (s.young == nil || len(s.young) >= s.limit) {
		s.young, s.old = make(map[runID]uint64), s.young
	}
	s.young[run] = serial
	return true
}
