package gossip

import (
	"math"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// A commit holds up every request. So the checkpoint of a Type with Freeze is staged: its
// pieces go to new keys, a few in each commit, and a last commit points the identity at them.
// The old keys are then deleted, a few at a time. A crash leaves one checkpoint or the other.
const (
	// pieceBytes is small because a B-tree, such as bbolt's, rewrites the neighbours of a new
	// key. It leaves room for the key and the checksum in a whole number of disk pages.
	pieceBytes     = 32<<10 - 2*keyOverhead
	piecesPerStage = 8
	// stagePause leaves the disk to requests between two such commits.
	stagePause = 2 * time.Millisecond
	// sweepBytes is how much one commit deletes. A Store may have to read what it deletes.
	sweepBytes = 512 << 10
)

// pacer spaces out such commits. The pause counts from the tick after a write, which follows
// its commit. Otherwise a slow disk would be given one commit after another.
type pacer struct {
	nextAt    transport.Time
	justWrote bool
}

// take reports whether a write may be made now, and counts it as made.
func (p *pacer) take(now transport.Time) bool {
	if now < p.nextAt {
		return false
	}
	p.nextAt = now.Add(stagePause)
	p.justWrote = !p.justWrote
	return p.justWrote
}

// keyRange is the numbered keys from first up to, but without, end.
type keyRange struct {
	prefix     string
	first, end int
	// sizes has the room that each takes.
	sizes []int
}

func (k *keyRange) len() int { return k.end - k.first }

func (k *keyRange) extend(size int) {
	k.end++
	k.sizes = append(k.sizes, size)
}

// cutBefore takes the keys before number n out of k.
func (k *keyRange) cutBefore(n int) keyRange {
	count := n - k.first
	cut := keyRange{k.prefix, k.first, n, k.sizes[:count:count]}
	k.first = n
	k.sizes = k.sizes[count:]
	return cut
}

// draft is a checkpoint that is being written. Its written pieces are those in keys.
type draft struct {
	keys     keyRange
	snapshot rope
	pacer    pacer
}

func (d *draft) written() int     { return d.keys.len() * pieceBytes }
func (d *draft) isComplete() bool { return d.written() >= d.snapshot.len() }

// ownCheckpoint is a checkpoint of the replica's own state that is under way.
type ownCheckpoint struct {
	// draft is nil while the snapshot is being encoded.
	draft *draft
	// The snapshot covers the journal up to this entry, which has this size.
	journalEnd, journalBytes int
}

// tick replaces the journal once that has outgrown the last checkpoint, which keeps the
// work for each update constant however large the value is.
func (s *store) tick(now transport.Time) transport.Time {
	if s.own == nil && s.journalBytes >= max(s.checkpointBytes, s.env.cfg.CheckpointBytes) {
		s.beginCheckpoint(now)
	}
	next := transport.Never
	if own := s.own; own != nil && own.draft != nil {
		next = s.stage(now, own.draft)
		if next == transport.Never {
			s.own = nil
			s.adopt(own.draft, own.journalEnd, own.journalBytes)
		}
	}
	return min(next, s.sweep(now))
}

func (s *store) beginCheckpoint(now transport.Time) {
	s.state.run()
	s.journal()
	own := &ownCheckpoint{journalEnd: s.entries.end, journalBytes: s.journalBytes}
	s.own = own
	s.state.encodeSnapshot(now, func(_ transport.Time, snapshot rope, err error) {
		switch {
		case s.own != own: // A newer checkpoint has been saved meanwhile.
		case err != nil:
			s.own = nil
			s.env.warnOfType(noteNoCheckpoint, "", err)
			s.checkpointBytes = 2 * s.journalBytes // Try again when the journal has doubled.
		case s.stagesCheckpoints():
			own.draft = s.newDraft(snapshot)
		default:
			s.saveCheckpoint(snapshot)
		}
	})
}

func (s *store) isEncoding() bool { return s.own != nil && s.own.draft == nil }

func (s *store) stagesCheckpoints() bool { return s.state.value.freezes() && !s.env.cfg.Volatile }

// newDraft reserves the keys for a snapshot.
func (s *store) newDraft(snapshot rope) *draft {
	d := &draft{keys: keyRange{prefix: checkpointPrefix, first: s.nextPiece, end: s.nextPiece}, snapshot: snapshot}
	s.nextPiece += (snapshot.len() + pieceBytes - 1) / pieceBytes
	if !s.isStaged {
		s.isStaged = true
		s.identityChanged = true
	}
	return d
}

// stage writes some pieces if they are due. It returns when the next are, or Never after the last.
func (s *store) stage(now transport.Time, d *draft) transport.Time {
	mayWrite := d.pacer.take(now)
	if mayWrite {
		s.putPieces(d, piecesPerStage)
	}
	if d.isComplete() {
		return transport.Never
	}
	return d.pacer.nextAt
}

func (s *store) putPieces(d *draft, limit int) {
	for ; limit > 0 && !d.isComplete(); limit-- {
		s.putNext(&d.keys, d.snapshot.slice(d.written(), pieceBytes))
	}
}

// discard gives up a draft, which may be nil.
func (s *store) discard(d *draft) {
	if d != nil {
		s.garbage = append(s.garbage, d.keys)
	}
}

// adopt makes a complete draft the checkpoint, in place of the journal's first entries.
func (s *store) adopt(d *draft, journalEnd, journalBytes int) {
	s.garbage = append(s.garbage, s.pieces, s.entries.cutBefore(journalEnd))
	s.pieces = d.keys
	s.checkpointBytes = d.snapshot.len()
	s.journalBytes -= journalBytes
	s.saveIdentity()
}

// adoptAsPresent is adopt for a draft that holds the present state.
func (s *store) adoptAsPresent(d *draft) {
	if s.own != nil {
		s.discard(s.own.draft)
		s.own = nil
	}
	s.adopt(d, s.entries.end, s.journalBytes)
	s.state.log.markJournaled()
}

// sweep deletes some keys that are not in use, if it is time to. Beyond sweepBytes, it deletes
// as much as the journal has grown meanwhile, so that garbage cannot pile up.
func (s *store) sweep(now transport.Time) transport.Time {
	s.garbage = slices.DeleteFunc(s.garbage, func(k keyRange) bool { return k.len() == 0 })
	if len(s.garbage) == 0 {
		s.sweepDebt = 0
		return transport.Never
	}
	mayWrite := s.sweeper.take(now)
	if mayWrite {
		keys := &s.garbage[0]
		end := keys.first
		for room := sweepBytes + s.sweepDebt; room > 0 && end < keys.end; end++ {
			room -= keys.sizes[end-keys.first]
		}
		s.deleteAll(keys.cutBefore(end))
		s.sweepDebt = 0
	}
	return s.sweeper.nextAt
}

func (s *store) deleteAll(keys keyRange) {
	for n := keys.first; n < keys.end; n++ {
		s.delete(numbered(keys.prefix, n))
	}
}

// saveCheckpoint stores a snapshot of the present state in place of the old checkpoint
// and the journal. The driver commits all of it at once.
func (s *store) saveCheckpoint(snapshot rope) {
	switch {
	case s.env.cfg.Volatile:
	case s.isStaged:
		d := s.newDraft(snapshot)
		s.putPieces(d, math.MaxInt)
		s.adoptAsPresent(d)
	default:
		s.own = nil
		s.overwriteCheckpoint(snapshot)
		s.saveIdentity()
		s.state.log.markJournaled()
	}
}

// overwriteCheckpoint numbers the keys from zero again, as the first release expects.
func (s *store) overwriteCheckpoint(snapshot rope) {
	d := &draft{keys: keyRange{prefix: checkpointPrefix}, snapshot: snapshot}
	s.putPieces(d, math.MaxInt)
	s.deleteAll(keyRange{prefix: checkpointPrefix, first: d.keys.end, end: s.pieces.end})
	s.deleteAll(s.entries)
	s.pieces = d.keys
	s.nextPiece = d.keys.end
	s.checkpointBytes = snapshot.len()
	s.entries = keyRange{prefix: journalPrefix}
	s.journalBytes = 0
}
