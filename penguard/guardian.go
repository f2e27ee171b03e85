package penguard

import (
	"fmt"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/penguard/internal/pieces"
	"github.com/stepnet/stepnet/transport"
)

// maxDatagram is the most that UDP carries.
const maxDatagram = pieces.MaxBytes

// Guardian is one member of a group. It is a transport.Machine with durable
// state. A new one is alone in its group, and registers with its first Tick.
type Guardian struct {
	env

	rounds       rounds         // when statuses go out
	registration registration   // our name at the liaison
	peers        peerTable      // the other guardians, and the failure detector
	alarms       alarms         // sightings and missing penguins
	splitter     splitter       // large messages in pieces
	router       router         // the path to each peer
	lister       lister         // the group in the published format
	apps         publishedApps  // peers that run the published app
	appVotes     appVotes       // the votes and decisions that we send them
	antiEntropy  antiEntropy    // statuses and their acknowledgements
	commit       twoPhaseCommit // changes of the group
	joiner       joiner         // our request to join another group
	requests     joinRequests   // the requests of others to join ours
	departure    departure      // the last group that we left

	maxPayload int
	started    bool
	lastID     transport.ID
	drops      transport.Drops
}

// NewGuardian returns the guardian that stored holds, or a new one.
func NewGuardian(cfg GuardianConfig, stored []transport.Record) (*Guardian, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	saved, err := loadGuardian(cfg.Name, stored)
	if err != nil {
		return nil, err
	}
	g := &Guardian{env: env{cfg: cfg}, maxPayload: maxDatagram}
	g.connectParts()
	g.restore(saved)
	g.rounds.boots++
	g.dirty = true
	return g, nil
}

// connectParts gives each part what it may use. A part refers only to those above
// it, and to the guardian only as an adopter.
func (g *Guardian) connectParts() {
	e := &g.env
	g.rounds = rounds{env: e}
	g.registration = registration{env: e, rounds: &g.rounds}
	g.peers = peerTable{env: e, byName: make(map[string]*peer)}
	g.alarms = alarms{
		env: e, rounds: &g.rounds, peers: &g.peers,
		watches: make(map[string]*watch), sightings: make(map[string]transport.Time),
	}
	g.splitter = splitter{env: e, maxWhole: safeDatagram}
	g.router = router{env: e, registration: &g.registration, peers: &g.peers, splitter: &g.splitter}
	g.lister = lister{env: e, registration: &g.registration, peers: &g.peers, alarms: &g.alarms}
	g.apps = publishedApps{
		env: e, rounds: &g.rounds, registration: &g.registration, peers: &g.peers, alarms: &g.alarms,
		router: &g.router, lister: &g.lister, adopter: g,
	}
	g.appVotes = appVotes{env: e, peers: &g.peers, router: &g.router}
	g.antiEntropy = antiEntropy{
		env: e, rounds: &g.rounds, peers: &g.peers, alarms: &g.alarms, router: &g.router, adopter: g,
	}
	g.commit = twoPhaseCommit{
		env: e, peers: &g.peers, router: &g.router, lister: &g.lister, apps: &g.apps, appVotes: &g.appVotes, adopter: g,
	}
	g.joiner = joiner{env: e, peers: &g.peers, router: &g.router, apps: &g.apps, commit: &g.commit}
	g.requests = joinRequests{env: e, registration: &g.registration, peers: &g.peers, router: &g.router, lister: &g.lister, appVotes: &g.appVotes}
	g.departure = departure{env: e, peers: &g.peers, router: &g.router, lister: &g.lister, adopter: g}
}

// Attach implements transport.Attacher.
func (g *Guardian) Attach(info transport.LinkInfo) error {
	if err := info.Require(transport.LinkInfo{MaxPayload: g.cfg.MaxGroupBytes}); err != nil {
		return fmt.Errorf("penguard: with this MaxGroupBytes, a guardian %w", err)
	}
	g.maxPayload = min(info.MaxPayload, maxDatagram)
	g.splitter.maxWhole = safeDatagram - info.Overhead
	return nil
}

// setTime begins every call that is told the time. Nothing is known of the time
// before a restart, so every silence is counted from the first such call.
func (g *Guardian) setTime(now transport.Now) {
	before := g.now
	g.now = max(g.now, now.Mono)
	if g.started {
		g.appVotes.noteWaking(g.now.Sub(before), g.now.Sub(min(max(before, g.deadline), g.now)))
		return
	}
	g.started = true
	g.registration.startedAt = g.now
	g.peers.track(nil)
	g.alarms.track(nil)
	g.appVotes.abortAfterRestart(g.commit.lastProposed)
}

// Step implements transport.Machine.
func (g *Guardian) Step(in transport.Inbound[Message]) []transport.Outbound[Message] {
	g.out = g.out[:0]
	g.setTime(in.Now)
	a := &arrival{datagram: in.Msg.d, from: in.From, relayed: in.From == g.cfg.Liaison}
	g.reason = unexpected
	accepted := g.receive(a)
	// Routine messages are the bulk of the traffic. Their handlers ask for a Tick
	// themselves in the rare case that they bring news.
	routine := a.Type == pgp.GGStatus || a.Type == pgp.GGAck || a.Type == pgp.SGAck || a.added.piece != nil
	switch {
	case !accepted:
		g.reason.countIn(&g.drops)
	case !routine:
		g.wakeBy(transport.Due)
	}
	return g.out
}

// Tick implements transport.Machine.
func (g *Guardian) Tick(now transport.Now) []transport.Outbound[Message] {
	g.out = g.out[:0]
	g.setTime(now)
	// A part that changes the group asks for another Tick at once, because the parts
	// before it have yet to see that. So the results only ever lower the deadline.
	g.deadline = transport.Never
	g.wakeBy(g.registration.tick())
	g.wakeBy(g.tickMembers())
	g.wakeBy(g.joiner.tick())
	g.wakeBy(g.commit.tick())
	g.wakeBy(g.requests.tick())
	g.wakeBy(g.appVotes.tick())
	g.wakeBy(g.departure.tick())
	g.wakeBy(g.alarms.tick())
	g.wakeBy(g.tickRound())
	return g.out
}

// tickMembers acts on the silence of members. It makes one unreachable, or confirms
// that a published app has kicked us.
func (g *Guardian) tickMembers() transport.Time {
	next := transport.Never
	for _, name := range g.group.others {
		p := g.peers.byName[name]
		kickAt := p.app.kickTakesEffectAt()
		if g.now >= kickAt {
			g.kicked(g.group.set, name)
			return next
		}
		unreachableAt := g.peers.tickFailureDetector(p)
		next = min(next, kickAt, unreachableAt)
	}
	return next
}

// tickRound does the periodic work, and sends a status to every member.
func (g *Guardian) tickRound() transport.Time {
	if g.now < g.rounds.nextAt {
		return g.rounds.nextAt
	}
	g.rounds.begin()
	g.forgetStrangers()
	g.splitter.assembler.Expire(g.now)
	if len(g.group.others) == 0 {
		return g.rounds.nextAt
	}
	status := g.lister.list(pgp.GGStatus, g.group.set)
	for _, name := range g.group.others {
		p := g.peers.byName[name]
		g.peers.notePath(p)
		if p.runsPublishedApp() {
			g.apps.sendStatus(p, status)
		} else {
			g.antiEntropy.sendStatus(p, status)
		}
	}
	return g.rounds.nextAt
}

// forgetStrangers keeps the table of peers as small as the work in hand.
func (g *Guardian) forgetStrangers() {
	if g.commit.mayBringMembers() {
		return
	}
	for name, p := range g.peers.byName {
		if g.expects(name) {
			continue
		}
		p.setIncarnation(0) // If it comes back, it will have another.
		if !g.departure.lists(name) && !g.appVotes.keepsDecisionFor(name) {
			delete(g.peers.byName, name)
		}
	}
}

// expects reports whether a guardian is a member, or about to become one.
func (g *Guardian) expects(name string) bool {
	return g.group.lists(name) || g.requests.invited(name) || g.commit.asks(name)
}

// Deadline implements transport.Machine.
func (g *Guardian) Deadline() transport.Time { return g.deadline }

// NextEvent implements transport.EventSource.
func (g *Guardian) NextEvent() (Event, bool) { return g.events.Pop() }

// Paused implements transport.Pauser: input waits while events are not drained.
func (g *Guardian) Paused() bool { return g.events.Len() >= maxEvents }

// Dropped counts the messages that were out of place.
func (g *Guardian) Dropped() uint64 { return g.drops.Total() }

// Drops implements transport.DropExplainer.
func (g *Guardian) Drops() transport.Drops { return g.drops }

// UseNotebook implements transport.Noter.
func (g *Guardian) UseNotebook(book *transport.Notebook) { g.book = book }
