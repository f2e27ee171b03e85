package gossip

import (
	"errors"
	"slices"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/transport"
)

// Backup captures the replica. The function that it returns gives the writes that turn an empty
// Store into a backup. It may be called on any goroutine, and does the encoding if the Type has
// Freeze. To restore the backup, start the replica from a copy of that store: it takes a new
// origin, and gets what it lacks from its peers.
func (r *replica) Backup() (writes func() ([]transport.Write, error)) {
	if r.joiner != nil {
		return func() ([]transport.Write, error) {
			return nil, errors.New("gossip: the replica has not joined yet, so there is nothing to back up")
		}
	}
	r.state.run()
	backup := newStore(&r.env, &r.state, &r.peers)
	backup.version = storeVersion
	identity := backup.encodeIdentity()
	encode := r.state.image().encode
	if !r.state.value.freezes() || r.rollback.unconfirmed { // The guard may yet change records.
		snapshot, err := encode()
		encode = func() (rope, error) { return snapshot, err }
	}
	return func() ([]transport.Write, error) {
		snapshot, err := encode()
		if err != nil {
			return nil, named(err)
		}
		var out store
		out.overwriteCheckpoint(snapshot)
		out.put(identityKey, wire.AppendUint(slices.Clip(identity), piecesField, uint64(out.pieces.len())))
		return out.writes, nil
	}
}

// rollbackGuard keeps a replica of a fixed list from using counters twice, if its store
// has been replaced by an earlier copy. A replica of an open cluster needs no guard,
// because it takes a new origin at each start.
//
// A record is stored before it is sent, so a peer can have more of this replica's records
// than the store does only if the store is such a copy.
type rollbackGuard struct {
	env   *replicaEnv
	state *replicaState
	store *store
	peers *peerTable

	// loaded is how many of its own records may have been sent before this run.
	loaded uint64
	// unconfirmed means that the origin is from the store, and that no peer has been heard
	// since. So no later record has left this replica.
	unconfirmed bool
}

// arm follows a start from the store.
func (g *rollbackGuard) arm() {
	g.unconfirmed = true
	g.loaded = g.state.log.openStream(g.env.self).have()
	if first := g.store.firstUnsent; first != 0 {
		g.loaded = min(g.loaded, first-1)
	}
}

// markUnsent has the store say which records have not been sent, so that a restart does not hide
// a rollback. The first release would send them and leave the mark, so it must refuse such a
// store. That is why there is no mark beside a peer of that release.
func (g *rollbackGuard) markUnsent() {
	var first uint64
	if g.unconfirmed && g.state.log.openStream(g.env.self).have() > g.loaded && g.peers.firstOutdated(nobody) == nil {
		first = g.loaded + 1
	}
	if first != g.store.firstUnsent {
		g.store.firstUnsent = first
		g.store.identityChanged = true
	}
}

// localID returns the id for an update that the replica makes itself. Usually it needs
// none. But one that may be renumbered must not take its Order from its number.
func (g *rollbackGuard) localID() uuid.UUID {
	if g.unconfirmed {
		return newID(g.env.cfg.Rand)
	}
	return uuid.Nil
}

// limit returns the part of t that can mean the same records here as at a peer.
func (g *rollbackGuard) limit(t vectorClock) vectorClock {
	if !g.unconfirmed || t.get(g.env.self) <= g.loaded {
		return t
	}
	return t.with(dot{g.env.self, g.loaded})
}

// onStatus takes a new origin if p's timestamp shows a rollback.
func (g *rollbackGuard) onStatus(p *peer, stamp vectorClock) (renewed bool) {
	own := g.state.log.openStream(g.env.self)
	mayHave := own.have()
	// A job may be reading the records.
	canRenumber := g.unconfirmed && !g.store.isEncoding() && own.base <= g.loaded
	if g.unconfirmed {
		mayHave = g.loaded
	}
	g.unconfirmed = false
	if stamp.get(own.origin) <= mayHave {
		return false
	}
	g.env.self = newOrigin(own.origin.replica(), g.env.cfg.Rand)
	g.store.identityChanged = true
	isMended := own.have() == g.loaded
	if !isMended && canRenumber {
		isMended = g.renumber(own)
	}
	g.loaded = 0
	if isMended {
		g.env.warn(noteRolledBack, p.addr, errors.New(
			"was it restored from a backup? The replica goes on under a new origin. Updates from its earlier runs on this copy may be lost"))
	} else {
		g.env.warn(noteRolledBack, p.addr, errors.New(
			"was it restored from a backup? It has used counters twice. Empty it, or the replicas will disagree"))
	}
	return true
}

// renumber moves the records that were accepted since the start to the new origin.
func (g *rollbackGuard) renumber(old *stream) (done bool) {
	g.state.run()
	log := &g.state.log
	encodedValue, err := g.state.value.encoder()()
	if err != nil {
		return false
	}
	fresh := log.openStream(g.env.self)
	for range old.entries.Len() {
		e, _ := old.entries.Pop()
		if e.at.seq <= g.loaded {
			old.entries.Push(e)
			continue
		}
		if seq := e.prev.get(old.origin); seq > g.loaded {
			e.prev = e.prev.with(dot{old.origin, g.loaded}).with(dot{fresh.origin, seq - g.loaded})
		}
		e.at = dot{fresh.origin, e.at.seq - g.loaded}
		fresh.entries.Push(e)
		if _, known := log.executed.first[e.id]; known {
			log.executed.first[e.id] = e.at
		}
	}
	fresh.applied = old.applied - min(old.applied, g.loaded)
	old.applied = min(old.applied, g.loaded)
	log.executed.refreshDots()
	log.rescheduleWaiting()
	// The journal has the old numbers, so a checkpoint must replace it.
	im := g.state.image()
	im.value = func() (rope, error) { return encodedValue, nil }
	snapshot, _ := im.encode() // Only encoding the value can fail.
	g.store.saveCheckpoint(snapshot)
	return true
}
