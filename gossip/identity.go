package gossip

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/transport"
)

// piecesField is where an identity counts the pieces of the checkpoint.
const piecesField = 5

// beginIncarnation draws a new origin. An empty store cannot say which counters an
// earlier incarnation used, so the replica must not go on with those.
func (s *store) beginIncarnation() {
	env := s.env
	cfg := &env.cfg
	s.identityChanged = true
	if len(cfg.Replicas) > 0 {
		env.self = newOrigin(cfg.Index, cfg.Rand)
		env.member = listedID(cfg.Index)
		env.listed = len(cfg.Replicas)
		cfg.Cluster = cmp.Or(cfg.Cluster, defaultCluster(cfg.Replicas, cfg.Names))
		env.cluster = clusterID(cfg.Cluster, env.listed)
		return
	}
	env.self = newOrigin(unlisted, cfg.Rand)
	env.member = newMemberID(cfg.Rand)
	if len(cfg.Join) == 0 {
		// Two clusters that were founded apart can never merge, even if they have one name.
		env.cluster = max(cfg.Rand.Uint64(), 1)
		cfg.Cluster = cmp.Or(cfg.Cluster, fmt.Sprintf("%016x", env.cluster))
		s.state.changeRoster(0, nil, member{id: env.member, name: cfg.Advertise, renames: 1})
	}
}

// saveIdentity writes whose store this is. It includes the number of pieces, so that
// a checkpoint without its last piece is noticed.
//
// A store stays at version 1, which the first release reads, until the cluster is open.
// That is the whole migration, and it shares a commit with the record that causes it.
func (s *store) saveIdentity() {
	s.identityChanged = false
	s.version = s.neededVersion()
	s.put(identityKey, s.encodeIdentity())
}

// encodeIdentity marks a store as version 2 in any case if it is staged or has unsent records, so
// that the first release refuses it by name. A fixed list's replica still keeps its origin.
func (s *store) encodeIdentity() []byte {
	env := s.env
	data := wire.PutUint(nil, 1, s.version)
	keepsOrigin := s.version == firstStoreVersion && (s.isStaged || s.firstUnsent != 0)
	if keepsOrigin {
		data = wire.PutUint(nil, 1, storeVersion)
	}
	data = wire.AppendFixed64(data, 2, uint64(env.self))
	data = wire.AppendString(data, 3, env.cfg.Cluster)
	data = wire.AppendUint(data, 4, uint64(env.listed))
	data = wire.AppendUint(data, piecesField, uint64(s.pieces.len()))
	for _, p := range s.peers.all {
		data = appendLocation(data, 6, location{member: member{id: p.id}, addr: p.addr, features: p.features})
	}
	if s.version > firstStoreVersion {
		data = wire.AppendFixed64(data, 7, uint64(env.member))
		data = wire.AppendFixed64(data, 8, env.cluster)
		data = wire.AppendBool(data, 10, env.retired)
		data = appendTimestamp(data, 11, env.shared)
		for _, addr := range env.remembered {
			data = wire.AppendString(data, 12, addr.String())
		}
	}
	data = wire.AppendUint(data, 13, s.state.marks.fence)
	data = wire.AppendUint(data, 18, s.state.marks.settled)
	data = wire.AppendUint(data, 19, s.state.marks.agreed)
	if s.isStaged {
		data = wire.AppendBool(data, 14, true)
		data = wire.AppendUint(data, 15, uint64(s.pieces.first))
		data = wire.AppendUint(data, 16, uint64(s.entries.first))
	}
	data = wire.AppendBool(data, 17, keepsOrigin)
	return wire.AppendUint(data, 20, s.firstUnsent)
}

func (s *store) neededVersion() uint64 {
	if s.state.log.open || s.env.retired {
		return storeVersion
	}
	return firstStoreVersion
}

// loadIdentity refuses a store that belongs to another replica or cluster.
func (s *store) loadIdentity(rec transport.Record) error {
	data, err := readChecked(rec)
	if err != nil {
		return err
	}
	env := s.env
	var (
		cluster     string
		pieces      int
		keepsOrigin bool
	)
	r := wire.NewReader(data)
	for r.Next() {
		switch r.Field() {
		case 1:
			s.version = r.Uint()
			r.Fail(wire.CheckVersion("gossip store", s.version, storeVersion))
		case 2:
			env.self = origin(r.Fixed64())
		case 3:
			cluster = r.Text()
		case 4:
			env.listed = int(r.UintMax(MaxReplicas))
		case piecesField:
			pieces = int(r.UintMax(math.MaxInt32))
		case 6:
			s.locations = append(s.locations, readLocation(&r))
		case 7:
			env.member = MemberID(r.Fixed64())
		case 8:
			env.cluster = r.Fixed64()
		case 10:
			env.retired = r.Bool()
		case 11:
			env.shared = readEntry(&r, env.shared)
		case 12:
			env.remembered = append(env.remembered, transport.Addr(r.Text()))
		case 14:
			s.isStaged = r.Bool()
		case 15:
			s.pieces.first = int(r.UintMax(math.MaxInt / 2))
		case 16:
			s.entries.first = int(r.UintMax(math.MaxInt / 2))
		case 17:
			keepsOrigin = r.Bool()
		case 20:
			s.firstUnsent = r.UintMax(maxCounter)
		default:
			s.readMark(&r)
		}
	}
	if r.Err() != nil {
		return r.Err()
	}
	if keepsOrigin {
		s.version = firstStoreVersion
	}
	s.pieces.end = s.pieces.first + pieces
	s.entries.end = s.entries.first
	env.member = cmp.Or(env.member, listedID(env.self.replica()))
	env.cluster = cmp.Or(env.cluster, clusterID(cluster, env.listed))
	return s.checkOwner(cluster)
}

func (s *store) readMark(r *wire.Reader) {
	switch r.Field() {
	case 13:
		s.state.marks.fence = r.UintMax(maxCounter)
	case 18:
		s.state.marks.settled = r.UintMax(maxCounter)
	case 19:
		s.state.marks.agreed = r.UintMax(maxCounter)
	}
}

func (s *store) checkOwner(cluster string) error {
	env := s.env
	cfg := &env.cfg
	cfg.Cluster = cmp.Or(cfg.Cluster, cluster)
	hasList := len(cfg.Replicas) > 0
	switch {
	case hasList && env.listed == 0:
		return errors.New("the store belongs to a cluster that has no fixed list, so leave the list out")
	case hasList && !env.member.isListed() && env.self.replica() == unlisted:
		return errors.New("the store belongs to a replica that has joined, so leave the fixed list out")
	case hasList && (env.self.replica() != cfg.Index || env.listed != len(cfg.Replicas)):
		return fmt.Errorf("the store belongs to replica %d of %d, not to replica %d of %d",
			env.self.replica(), env.listed, cfg.Index, len(cfg.Replicas))
	case !hasList && s.version == firstStoreVersion && len(s.locations) < env.listed-1:
		return fmt.Errorf("the store belongs to replica %d of a fixed list of %d, so give that list", env.self.replica(), env.listed)
	case cluster != cfg.Cluster:
		return fmt.Errorf("the store belongs to cluster %q, not to %q", cluster, cfg.Cluster)
	}
	return nil
}
