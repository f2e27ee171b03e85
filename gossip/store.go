package gossip

import (
	"fmt"
	"hash/crc32"

	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/transport"
)

const (
	// storeVersion is that of the stores and snapshots of an open cluster, of backups, and
	// of whatever else the first release would misread.
	storeVersion      = 2
	firstStoreVersion = 1

	identityKey      = "gossip"
	checkpointPrefix = "checkpoint/"
	journalPrefix    = "journal/"
	// keyOverhead is about what a piece or an entry takes in a Store besides its data.
	keyOverhead = 64
)

// store makes a replica's state durable. It keeps an identity, a checkpoint, which
// is a snapshot cut in pieces, and a journal of the records that have come since.
// Clean-up is not journaled: after a restart, some records are cleaned up again.
type store struct {
	env   *replicaEnv
	state *replicaState
	peers *peerTable

	// version is that of the stored identity, and identityChanged means that it is out of date.
	version         uint64
	identityChanged bool
	// locations has what the identity said of the peers, until they have been set up.
	locations []location
	wasLoaded bool
	// firstUnsent, if set, is the number of the first own record that has never been sent. See [rollbackGuard].
	firstUnsent uint64
	// inherited covers what was loaded, if the replica has then taken a new origin.
	inherited vectorClock

	// writes are those that the driver has yet to collect.
	writes []transport.Write
	// page is a buffer for encoding.
	page []byte
	// These are the keys and the sizes of the checkpoint and of the journal.
	pieces, entries               keyRange
	checkpointBytes, journalBytes int

	// isStaged means that those keys need not begin at zero, and that others may lie beside them.
	isStaged bool
	// nextPiece is the first number that no checkpoint or draft has taken.
	nextPiece int
	// own is nil unless a checkpoint of the replica's own state is under way.
	own *ownCheckpoint
	// garbage has the keys to delete.
	garbage []keyRange
	sweeper pacer
	// sweepDebt is how much the journal has grown since the last sweep.
	sweepDebt int
}

func newStore(env *replicaEnv, state *replicaState, peers *peerTable) store {
	return store{
		env: env, state: state, peers: peers, pieces: keyRange{prefix: checkpointPrefix}, entries: keyRange{prefix: journalPrefix},
	}
}

// numbered returns the key of a piece or an entry. The fixed width makes keys sort
// by number.
func numbered(prefix string, n int) string { return fmt.Sprintf("%s%010d", prefix, n) }

// put adds a checksum, since a Store need not notice damage.
func (s *store) put(key string, data []byte) {
	stored := make([]byte, 0, len(data)+16)
	stored = wire.PutBytes(stored, 1, data)
	stored = wire.PutUint(stored, 2, uint64(crc32.ChecksumIEEE(data)))
	s.writes = append(s.writes, transport.Write{Key: key, Value: stored})
}

func (s *store) delete(key string) {
	s.writes = append(s.writes, transport.Write{Key: key, Delete: true})
}

// drain hands over the writes. They include every record in the log, since the
// driver is about to release messages that acknowledge those.
func (s *store) drain() []transport.Write {
	s.journal()
	isDue := s.identityChanged || s.version != s.neededVersion()
	if isDue && !s.env.cfg.Volatile && s.env.cluster != 0 {
		s.saveIdentity()
	}
	writes := s.writes
	s.writes = nil
	return writes
}

// journal writes all new records, as one entry for each page.
func (s *store) journal() {
	if s.env.cfg.Volatile {
		return
	}
	for _, stream := range s.state.log.streams {
		for next := stream.journaled + 1; next <= stream.have(); {
			s.page, next = appendPage(s.page[:0], stream, next)
			size := s.putNext(&s.entries, s.page)
			s.journalBytes += size
			s.sweepDebt += size
		}
	}
	s.state.log.markJournaled()
}

// putNext adds a key to a range, and returns the room that it takes.
func (s *store) putNext(keys *keyRange, data []byte) (size int) {
	s.put(numbered(keys.prefix, keys.end), data)
	size = keyOverhead + len(data)
	keys.extend(size)
	return size
}
