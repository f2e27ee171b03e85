package gossip

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/transport"
)

// load gives the replica its origin, its cluster's name and its state, from the
// records of a Store.
func (s *store) load(stored []transport.Record) error {
	if len(stored) == 0 {
		s.beginIncarnation()
		return nil
	}
	s.wasLoaded = true
	if s.env.cfg.Volatile {
		return errors.New("a Volatile replica cannot start from a store, whose counters it would reuse")
	}
	i := slices.IndexFunc(stored, func(rec transport.Record) bool { return rec.Key == identityKey })
	if i < 0 {
		return errors.New("the store holds something other than a replica")
	}
	if err := s.loadIdentity(stored[i]); err != nil {
		return err
	}
	s.nextPiece = s.pieces.end
	if s.isStaged {
		stored = s.withoutGarbage(stored)
	}
	pieces, err := readSeries(stored, s.pieces)
	if err != nil {
		return err
	}
	entries, err := readSeries(stored, s.entries)
	if err != nil {
		return err
	}
	if err := s.loadState(pieces, entries); err != nil {
		return fmt.Errorf("the store is damaged, or was written for another Type: %w", err)
	}
	// Nothing shows whether a store is the latest, a backup or a copy, so no counter of its
	// origin is safe to use. Only a fixed list must take the risk, since it keeps all origins.
	if s.version > firstStoreVersion {
		s.env.self = newOrigin(s.env.self.replica(), s.env.cfg.Rand)
		s.inherited = s.state.log.replicaStamp()
		s.identityChanged = true
	}
	return nil
}

// withoutGarbage leaves out the keys that a crash left beside the checkpoint and the journal,
// and has them deleted.
func (s *store) withoutGarbage(stored []transport.Record) (kept []transport.Record) {
	for _, rec := range stored {
		folder, digits, _ := strings.Cut(rec.Key, "/")
		prefix := folder + "/"
		n, err := strconv.Atoi(digits)
		isOldEntry := prefix == journalPrefix && n < s.entries.first
		isStrayPiece := prefix == checkpointPrefix && (n < s.pieces.first || n >= s.pieces.end)
		if err != nil || (!isOldEntry && !isStrayPiece) {
			kept = append(kept, rec)
			continue
		}
		if isStrayPiece {
			s.nextPiece = max(s.nextPiece, n+1)
		}
		if last := len(s.garbage) - 1; last < 0 || s.garbage[last].prefix != prefix || s.garbage[last].end != n {
			s.garbage = append(s.garbage, keyRange{prefix: prefix, first: n, end: n})
		}
		s.garbage[len(s.garbage)-1].extend(keyOverhead + len(rec.Value))
	}
	return kept
}

func (s *store) loadState(pieces, entries [][]byte) error {
	if err := s.loadCheckpoint(pieces); err != nil {
		return err
	}
	for _, data := range entries {
		if err := s.loadJournalEntry(data); err != nil {
			return err
		}
	}
	s.state.log.markJournaled()
	return s.replay()
}

func (s *store) loadCheckpoint(pieces [][]byte) error {
	if len(pieces) != s.pieces.len() {
		return fmt.Errorf("the checkpoint has %d of its %d pieces", len(pieces), s.pieces.len())
	}
	if len(pieces) == 0 {
		return nil
	}
	for _, piece := range pieces {
		s.pieces.sizes = append(s.pieces.sizes, keyOverhead+len(piece))
	}
	snapshot := slices.Concat(pieces...)
	s.checkpointBytes = len(snapshot)
	decoded, err := decodeSnapshot(snapshot, s.state.value)
	if err != nil {
		return err
	}
	s.state.replace(decoded)
	return nil
}

func (s *store) loadJournalEntry(data []byte) error {
	log := &s.state.log
	r := wire.NewReader(data)
	for r.Next() {
		if r.Field() == pageField {
			first, records := readPage(&r, log)
			for _, rec := range records { // A fold may come before its prev here.
				rec.data = bytes.Clone(rec.data)
				log.add(0, log.openStream(first.origin), rec)
			}
		}
	}
	s.entries.extend(keyOverhead + len(data))
	s.journalBytes += len(data)
	return r.Err()
}

// replay runs the journal. The replica could read its own updates when it took
// them, so one that it cannot read shows a wrong Type. A peer's may be anything.
func (s *store) replay() (wrongType error) {
	s.state.log.run(func(e *entry) {
		refusal := s.state.apply(&e.record, e.order(e.at))
		if e.at.origin == s.env.self {
			wrongType = cmp.Or(wrongType, refusal)
		}
	})
	return wrongType
}

// readSeries returns the contents of the records that are numbered from the first of keys on.
func readSeries(stored []transport.Record, keys keyRange) (contents [][]byte, _ error) {
	for _, rec := range stored {
		if !strings.HasPrefix(rec.Key, keys.prefix) {
			continue
		}
		if want := numbered(keys.prefix, keys.first+len(contents)); rec.Key != want {
			return nil, fmt.Errorf("the store is damaged: record %q is missing", want)
		}
		data, err := readChecked(rec)
		if err != nil {
			return nil, err
		}
		contents = append(contents, data)
	}
	return contents, nil
}

// readChecked returns the data that was given to put, if its checksum is right.
func readChecked(rec transport.Record) (data []byte, err error) {
	sum := uint64(math.MaxUint64) // No data has this checksum, so a missing one fails.
	r := wire.NewReader(rec.Value)
	for r.Next() {
		switch r.Field() {
		case 1:
			data = r.Bytes()
		case 2:
			sum = r.Uint()
		}
	}
	if r.Err() != nil || sum != uint64(crc32.ChecksumIEEE(data)) {
		return nil, fmt.Errorf("the store is damaged: record %q fails its checksum", rec.Key)
	}
	return data, nil
}
