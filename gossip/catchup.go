package gossip

import (
	"slices"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// snapshotTries is how often a snapshot's source may fail to answer in a row.
const snapshotTries = 8

// catchUp gets a replica what its peers have and nobody is sending it: records
// whose origin is away, and snapshots of what has been cleaned up. It asks one
// peer at a time.
type catchUp struct {
	// checkAt, if watching, is when to see whether the replica has moved on from
	// mark.
	watching bool
	checkAt  transport.Time
	mark     timestamp
	turn     int

	// source is the peer whose snapshot is being fetched, or nil.
	source   *peer
	id       uuid.UUID
	download download
	tries    int
}

// noticeLag starts watching if p has records that the replica lacks. They may be
// on their way already, unless it takes a snapshot to get them.
func (r *replica) noticeLag(now transport.Time, p *peer) {
	c := &r.catchUp
	if c.watching {
		return
	}
	if have := r.log.replicaStamp(); !have.covers(p.have) {
		c.watching, c.checkAt, c.mark = true, now.Add(r.cfg.RetryInterval), have
		if p.offersSnapshot(have, r.log.baseStamp()) {
			c.checkAt = now
		}
	}
}

// offersSnapshot reports whether a replica with these timestamps needs p's
// snapshot, and would lose nothing by it.
func (p *peer) offersSnapshot(have, base timestamp) bool {
	return !have.covers(p.base) && p.have.covers(base)
}

func (c *catchUp) abandon(p *peer) {
	if c.source == p {
		c.source, c.download = nil, download{}
	}
}

func (r *replica) tendCatchUp(now transport.Time) transport.Time {
	c := &r.catchUp
	if c.watching && now >= c.checkAt {
		if c.source != nil && c.tries >= snapshotTries {
			r.stall(c.source) // so that it is passed over until it answers
			c.abandon(c.source)
		}
		if c.source == nil {
			r.chooseSource(now)
		}
		if c.source != nil {
			c.tries++
			r.askForSnapshot(now)
		}
	}
	if !c.watching {
		return transport.Never
	}
	return c.checkAt
}

func (r *replica) chooseSource(now transport.Time) {
	c := &r.catchUp
	have, base := r.log.replicaStamp(), r.log.baseStamp()
	stuck := func(d dot) bool { return !have.has(d) && have.get(d.origin) == c.mark.get(d.origin) }
	for range r.peers {
		c.turn = (c.turn + 1) % len(r.peers)
		p := r.peers[c.turn]
		if p.stalled && p.backoff > r.cfg.RetryInterval {
			continue
		}
		if p.offersSnapshot(have, base) {
			c.source, c.id, c.tries = p, newID(r.cfg.Rand), 0
			return
		}
		if !r.cfg.Lazy && slices.ContainsFunc(p.have, stuck) {
			p.pull = true
			r.stall(p)
			break
		}
	}
	c.watching = false
	for _, p := range r.peers {
		if !p.stalled && !r.cfg.Lazy {
			r.noticeLag(now, p)
		}
	}
}

func (r *replica) askForSnapshot(now transport.Time) {
	c := &r.catchUp
	c.checkAt = now.Add(r.cfg.RetryInterval << min(c.tries/2, 2))
	r.out.send(c.source.addr, c.download.more(r.self, c.id))
}

// onSnapshotWanted makes a snapshot only for the peer's current origin. It so
// holds all that this replica ever reported to anyone in an earlier view.
func (r *replica) onSnapshotWanted(now transport.Time, p *peer, m *Message) {
	if h := r.holdings.find(now, p.addr, m.id); h != nil && (m.edition == 0 || m.edition == h.head.edition) {
		r.sendParts(h, m.offset)
		return
	}
	if m.edition != 0 {
		return
	}
	r.run()
	data, err := r.appendSnapshot(nil)
	if err != nil {
		r.warn("cannot make a snapshot", err)
		return
	}
	r.holdings.remove(p.snapshot)
	p.snapshot = m.id
	r.offer(now, p.addr, Message{kind: kindSnapshot, from: r.self, id: m.id}, data)
}

func (r *replica) onSnapshot(now transport.Time, p *peer, m *Message) {
	c := &r.catchUp
	if p != c.source || m.id != c.id || !c.download.take(m) {
		return
	}
	c.tries, c.checkAt = 0, now.Add(r.cfg.RetryInterval)
	if c.download.wantsReply() {
		r.askForSnapshot(now)
	}
	if !c.download.done() {
		return
	}
	data := c.download.data
	c.abandon(p)
	if err := r.install(now, p, data); err != nil {
		r.warn("cannot use a snapshot", err)
		c.checkAt = now.Add(r.cfg.Interval)
	}
}

// install replaces the replica's state by a snapshot, and adds back the records
// that the snapshot lacks. Those must all be in the log still.
func (r *replica) install(now transport.Time, from *peer, data []byte) error {
	log, value, err := decodeSnapshot(data)
	if err != nil {
		return err
	}
	if !log.replicaStamp().covers(r.log.baseStamp()) || r.log.replicaStamp().covers(log.baseStamp()) {
		return nil // overtaken by events
	}
	if err := r.value.restore(value); err != nil {
		return err
	}
	// The snapshot becomes the checkpoint, and what is added back the journal.
	previous := r.log.streams
	r.log = *log
	r.log.executed.since = now
	r.saveCheckpoint(data)
	for _, old := range previous {
		for s := r.log.stream(old.origin); s.have() < old.have(); {
			r.log.add(now, s, (*old.entries.At(int(s.have() - old.base))).record)
		}
	}
	r.run()
	r.announce(now)
	r.notify(CaughtUp{From: from.addr})
	return nil
}
