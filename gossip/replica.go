package gossip

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// Replica holds one copy of a value with updates U, queries Q and answers A. It
// is a [transport.Machine] of [Message] with durable state.
type Replica[U, Q, A any] struct {
	replica
	ops operations[U, Q, A]
	// lastID is the id of the last call of Update.
	lastID transport.ID
}

// replica is the part of a Replica that does not depend on its Type. It hands
// messages and time to its parts. A part points only to parts that are listed
// before it.
type replica struct {
	env    replicaEnv
	state  replicaState
	peers  peerTable
	store  store
	clock  clusterClock
	pieces assembler

	// These parts serve requests.
	tickets   ticketIssuer
	uploads   uploads
	updates   updateServer
	queries   queryServer
	snapshots snapshotServer

	// These parts keep the replica in step with its peers.
	antiEntropy antiEntropy
	catchUp     catchUp
	cleaner     logCleaner
	folder      folder
	census      census
	rollback    rollbackGuard
	stability   stability
	auditor     auditor

	// These parts keep track of who the peers are, and where.
	router     router
	retirement retirement
	membership membership
	// joiner is nil unless the replica has yet to be admitted. It asks again at joinAt.
	joiner *client
	joinAt transport.Time

	// started is set by the first Step or Tick, which brings the first time.
	started  bool
	deadline transport.Time
}

// NewReplica returns a replica as its store left it. With no records, it is a new
// incarnation that catches up from the others, or founds a cluster.
func NewReplica[V, U, Q, A any](typ Type[V, U, Q, A], cfg ReplicaConfig, stored []transport.Record) (*Replica[U, Q, A], error) {
	completed, err := typ.complete()
	if err != nil {
		return nil, err
	}
	if err := cfg.complete(); err != nil {
		return nil, named(err)
	}
	r := &Replica[U, Q, A]{ops: completed.operations()}
	if err := r.init(cfg, typ.newValue(), stored); err != nil {
		return nil, named(err)
	}
	return r, nil
}

// init loads the store and connects the parts.
func (r *replica) init(cfg ReplicaConfig, empty value, stored []transport.Record) error {
	r.env = replicaEnv{endpoint: endpoint{sizes: cfg.sizes().unattached()}, cfg: cfg, warned: make(map[string]bool)}
	env := &r.env
	if len(cfg.Join) > 0 {
		env.joinNames = cfg.Names
		env.cfg.Names = nil
	}
	r.state = newReplicaState(env, empty)
	state := &r.state
	env.book = new(transport.Notebook)
	env.addr = cfg.Addr
	r.peers = peerTable{env: env, log: &state.log}
	r.store = newStore(env, state, &r.peers)
	if err := r.store.load(stored); err != nil {
		return err
	}

	r.pieces = assembler{drops: &env.drops}
	r.clock = clusterClock{env: env, log: &state.log, peers: &r.peers}

	r.tickets = newTicketIssuer(env, state, &r.clock)
	r.uploads = uploads{env: env}
	r.updates = updateServer{env: env, state: state, tickets: &r.tickets, clock: &r.clock}
	r.queries = queryServer{env: env, state: state, tickets: &r.tickets, uploads: &r.uploads, clock: &r.clock}
	r.snapshots = snapshotServer{env: env, state: state, peers: &r.peers, uploads: &r.uploads}

	r.antiEntropy = antiEntropy{env: env, log: &state.log, changes: &state.changes, peers: &r.peers, describe: r.describe}
	r.catchUp = catchUp{env: env, state: state, store: &r.store, peers: &r.peers, giveWay: r.retirement.giveWay}
	r.cleaner = logCleaner{log: &state.log, changes: &state.changes, peers: &r.peers}
	r.census = newCensus(env, state, &r.peers, &r.queries.waiting)
	r.folder = folder{env: env, state: state, peers: &r.peers}
	r.rollback = rollbackGuard{env: env, state: state, store: &r.store, peers: &r.peers}
	r.stability = stability{env: env, state: state, store: &r.store, peers: &r.peers, census: &r.census}
	r.auditor = auditor{env: env, state: state, peers: &r.peers}

	r.router = router{env: env, log: &state.log, store: &r.store, tickets: &r.tickets, peers: &r.peers}
	r.retirement = retirement{env: env, state: state, store: &r.store, peers: &r.peers, rollback: &r.rollback, router: &r.router}
	r.membership = membership{env: env, state: state, tickets: &r.tickets, uploads: &r.uploads, peers: &r.peers, router: &r.router}
	r.initPeers()

	switch {
	case env.cluster == 0:
		r.beginJoin()
	case env.retired:
		r.retirement.announce()
	case r.store.version == firstStoreVersion && len(r.peers.all) > 0:
		r.rollback.arm()
	}
	return nil
}

// initPeers makes the table of peers. An address in the fixed list goes before a stored one.
func (r *replica) initPeers() {
	env := &r.env
	r.state.enrolListed()
	for _, m := range r.state.log.roster.live {
		if m.id != env.member {
			r.peers.add(m.id).name = m.name
		}
	}
	for _, stored := range r.store.locations {
		if p := r.peers.find(stored.id); p != nil {
			p.addr = stored.addr
			p.hint = stored.addr
			p.features = stored.features
		}
	}
	r.store.locations = nil
	for i, addr := range env.cfg.Replicas {
		if i == env.cfg.Index {
			env.addr = cmp.Or(env.addr, addr)
		} else if p := r.peers.find(listedID(i)); p != nil {
			p.home = addr
			p.addr = cmp.Or(addr, p.addr)
		}
	}
	r.peers.updateView()
}

// clusterID is never zero, since a session uses zero for a cluster that it does not
// know yet.
func clusterID(name string, replicas int) uint64 {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %s", replicas, name))
	return max(binary.BigEndian.Uint64(sum[:]), 1)
}

// Update makes an update at this replica, after everything in its value. It
// needs no client and no other replica, and ends with an [Updated].
func (r *Replica[U, Q, A]) Update(now transport.Now, update U) (transport.ID, error) {
	switch {
	case r.state.isLeaving():
		return 0, ErrRetired
	case r.state.isFull():
		r.state.noteRefusal("")
		return 0, errFull
	case r.env.events.Len() >= r.env.cfg.MaxPending || r.joiner != nil:
		return 0, errFull
	}
	data, err := r.ops.encodeUpdate(update)
	if err != nil {
		return 0, err
	}
	if err := r.env.sizes.checkRequest(data); err != nil {
		return 0, named(err)
	}
	log := &r.state.log
	r.clock.observe(now)
	r.state.accept(now.Mono, record{
		id: r.rollback.localID(), clock: max(log.nextClock(), r.state.leastClock(), r.clock.time()),
		version: r.state.value.version(), prev: log.valueStamp(), data: data,
	})
	r.state.run()
	r.lastID++
	r.env.events.Push(Updated{ID: r.lastID})
	r.wakeBy(transport.Due)
	return r.lastID, nil
}

// Query answers at once from this replica's value, which holds every update made
// by [Replica.Update].
func (r *Replica[U, Q, A]) Query(query Q) (A, error) { return r.ops.ask(r.state.value, query) }

// start sets the times that count from the replica's start, if it has not yet.
func (r *replica) start(now transport.Time) {
	if r.started {
		return
	}
	r.started = true
	r.antiEntropy.scheduleRound(now)
	r.peers.viewAt = now
	r.state.log.executed.loadedAt = now
	r.followRoster(now)
	if r.store.wasLoaded && r.state.log.open {
		r.cleaner.holdUntil = now.Add(r.env.cfg.RetryWindow)
		r.router.aloneUntil = r.cleaner.holdUntil
	}
}

// Step implements [transport.Machine].
func (r *replica) Step(in transport.Inbound[Message]) []transport.Outbound[Message] {
	now := in.Now.Mono
	r.env.clearOutbox()
	r.clock.observe(in.Now)
	r.start(now)
	r.wakeBy(transport.Due)
	if r.joiner != nil {
		return r.joiner.Step(in)
	}
	r.dispatch(now, in.From, &in.Msg)
	return r.env.cutOutbox(r.env.cfg.Rand, r.peers.takesPieces)
}

func (r *replica) dispatch(now transport.Time, from transport.Addr, m *Message) {
	switch {
	case m.kind == MessagePiece:
		whole, isComplete := r.pieces.add(from, m)
		if isComplete {
			r.dispatch(now, from, &whole)
		}
	case m.kind == MessageHello:
		r.tickets.welcome(now, from, m.id)
	case m.kind == MessageWelcome:
		r.router.onWelcome(from, m)
	case m.kind == MessageUpdate:
		r.updates.onUpdate(now, from, m)
	case m.kind == MessageManage:
		r.membership.onManage(now, from, m)
	case m.kind == MessageDismiss:
		r.retirement.onDismiss(now, from, m)
	case m.kind == MessageQuery && r.env.retired:
		r.env.refuse(from, m.id, ReasonBusy, nil)
	case m.kind == MessageQuery:
		r.queries.onQuery(now, from, m)
	case m.kind == MessageMore && m.from == 0: // A client has no origin.
		r.queries.onMore(now, from, m)
	case r.env.retired && m.kind == MessageStatus:
		r.retirement.onStatusWhileRetired(from, m)
	case r.env.retired:
		r.env.drops.Unexpected++
	default:
		r.onPeerMessage(now, from, m)
	}
}

func (r *replica) onPeerMessage(now transport.Time, from transport.Addr, m *Message) {
	p := r.recognize(now, from, m)
	if p == nil {
		return
	}
	p.ping.resetBackoff()
	p.heardAt = now
	p.isCalledDead = false
	if p.silent {
		p.silent = false
		r.env.notePeer(notePeerBack, p, nil)
	}
	switch m.kind {
	case MessageStatus:
		r.onStatus(now, p, m)
	case MessageGossip:
		if r.mayTakePage(p, m) {
			r.antiEntropy.onGossip(now, p, m)
		}
	case MessageAck:
		r.antiEntropy.onAck(now, p, m)
	case MessageMore:
		r.snapshots.onMore(now, p, m)
	case MessageSnapshot:
		r.catchUp.onSnapshot(now, p, m)
	case MessageMembers:
		r.router.onMembers(from, m)
	default:
		r.env.drops.Unexpected++
	}
}

func (r *replica) describe(p *peer, status *Message) {
	r.clock.describe(status)
	status.marks = r.state.marks
	r.auditor.describe(p, status)
}

// onStatus hands a peer's status to each part that has a use for it.
func (r *replica) onStatus(now transport.Time, p *peer, m *Message) {
	if p.features != m.features {
		p.features = m.features
		r.store.identityChanged = true
	}
	if m.probe {
		p.ping.echo = cmp.Or(m.ping, p.ping.echo)
		p.owedStatus = true
		return
	}
	renewed := r.rollback.onStatus(p, m.stamp)
	if renewed {
		r.changeView(now)
	}
	if m.seeking {
		r.router.offerListing(now, p)
	}
	r.antiEntropy.onStatus(now, p, m)
	r.catchUp.onStatus(p)
	r.clock.onStatus(now, p, m)
	r.stability.onStatus(p, m)
	r.auditor.onStatus(p, m)
	r.census.noteRetryWindow(m.span)
	inView := r.peers.isOwnView(m.view)
	if inView {
		r.cleaner.onReport(p, m)
	}
	// An echo shows that the status is younger than the ping. That is what a stalled
	// window and a census wait for.
	if p.ping.active && p.ping.isEchoedBy(m) {
		if inView {
			r.census.count(p)
		}
		if !r.census.awaits(p) {
			p.ping.stop()
		}
		p.ping.pull = false
		p.displacedAt = 0
		p.window.becomeOpen()
	}
	r.catchUp.noticeLag(now, p)
}

// Tick implements [transport.Machine].
func (r *replica) Tick(at transport.Now) []transport.Outbound[Message] {
	now := at.Mono
	r.env.clearOutbox()
	r.clock.observe(at)
	r.start(now)
	if r.joiner != nil {
		return r.tickJoin(at)
	}
	r.state.run()
	r.followRoster(now)
	r.deadline = r.uploads.tick(now)
	if !r.env.retired {
		r.env.jobs.takeResults(now) // A snapshot may show that the replica must give way.
	}
	if r.env.retired {
		r.env.jobs.finished = nil
		return r.env.outbox
	}
	r.followRoster(now)
	r.wakeBy(r.retirement.tick(now))
	r.wakeBy(r.membership.tick(now))
	r.followRoster(now)

	// This work follows from input, so it has no deadline of its own.
	r.census.conclude(now)
	r.store.journal()
	r.wakeBy(r.cleaner.tick(now))
	triedCleanUp := r.cleaner.cleanUp()
	if triedCleanUp {
		r.folder.fold(now)
	}
	r.followRoster(now)
	r.wakeBy(r.stability.tick(now))
	r.wakeBy(r.state.log.executed.tick(now))
	r.wakeBy(r.auditor.tick(now))
	r.wakeBy(r.store.tick(now))
	r.watchLog()

	// Anti-entropy comes last, since it sends the pings that the census and catch-up
	// ask for.
	r.wakeBy(r.queries.tick(now))
	r.renewIfGivenUp(now)
	r.wakeBy(r.uploads.tick(now))
	r.wakeBy(r.census.tick(now))
	r.wakeBy(r.catchUp.tick(now))
	if r.env.retired {
		return r.env.outbox
	}
	r.followRoster(now)
	r.wakeBy(r.antiEntropy.tick(now))
	r.wakeBy(r.router.tick(now))
	r.catchUp.checkLevel()
	return r.env.cutOutbox(r.env.cfg.Rand, r.peers.takesPieces)
}

func (r *replica) wakeBy(t transport.Time) { r.deadline = min(r.deadline, t) }

// Deadline implements [transport.Machine].
func (r *replica) Deadline() transport.Time {
	if len(r.env.jobs.finished) > 0 {
		return transport.Due
	}
	return r.deadline
}

// Attach implements [transport.Attacher]. Any links will do that carry 1 KiB.
func (r *replica) Attach(info transport.LinkInfo) (err error) {
	r.env.sizes, err = r.env.cfg.sizes().on(info)
	return err
}

// LinkChanged implements [transport.LinkWatcher].
func (r *replica) LinkChanged(now transport.Now, notice transport.LinkNotice) {
	if r.joiner != nil {
		r.joiner.LinkChanged(now, notice)
	}
	changed := r.env.links.Update(notice)
	if changed && notice.Change != transport.LinkFull {
		r.wakeBy(transport.Due)
	}
}

// Writes implements [transport.Writer].
func (r *replica) Writes() []transport.Write {
	r.rollback.markUnsent()
	return r.store.drain()
}

// NextEvent implements [transport.EventSource].
func (r *replica) NextEvent() (Event, bool) { return r.env.nextEvent() }

// Dropped implements [transport.DropCounter].
func (r *replica) Dropped() uint64 { return r.env.drops.Total() }

// Drops implements [transport.DropExplainer].
func (r *replica) Drops() transport.Drops { return r.env.drops }
