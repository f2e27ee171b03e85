package securesim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/secure"
	"github.com/stepnet/stepnet/transport/sim"
)

// The options of [Scenario].
const (
	optionRekey    = "rekey"    // sessions are replaced after quickRekey
	optionOutsider = "outsider" // the last node has another key
	optionNAT      = "nat"      // node 1 is behind a NAT
	optionLaggard  = "laggard"  // node 0 keeps its one key, as a released node would
)

const quickRekey = 2 * time.Second

// paces bounds the argument of rotate, whose last value is the hasty one.
const paces = 4

// The situations of [Scenario].
const (
	crossed          = "two handshakes crossed"
	rekeyed          = "a session was replaced in use"
	resumed          = "a session was found alive by asking"
	afterRestart     = "a note reached a node that had restarted"
	afterRebind      = "a note came from a new port"
	recordingIgnored = "a recorded HELLO was ignored"
	recordingFooled  = "a recorded HELLO was answered"
	racedAhead       = "a note arrived after its copy from another address"
	outsiderIgnored  = "a HELLO under another key was ignored"
	removedIgnored   = "a packet under a removed key was ignored"
	filledMTU        = "a note was as long as the MTU allows"
	fellBack         = "a note went to a node that lacks the primary key"
)

// Scenario tests the layer itself. Its nodes send each other numbered notes,
// while an eavesdropper replays, races, reflects and forges packets. It checks:
//
//   - authenticity: a note arrives only as it was sent, from a holder of the key;
//   - once: no note arrives twice;
//   - secrecy: no plaintext is on the wire, and no nonce is used twice;
//   - silence: a forged packet gets no reply, and a recorded one at most one
//     WELCOME from each incarnation of a node;
//   - undisturbed: without faults no note is lost, whatever is replayed or raced, even
//     on a path of 1,280 bytes that a note and the layer's stated overhead fill;
//   - following: a sender whose NAT changes its port loses notes for at most 1.5 s;
//   - rekeying: a session that is used beyond its time is replaced within 0.5 s;
//   - rotation: a change of the key by the manual's steps loses no note between two
//     nodes that no fault has touched;
//   - revocation: a node neither sends nor takes a packet under a key that it has removed;
//   - recovery: 2 s after the faults all pairs talk again, then lose nothing,
//     and fall silent when they have nothing to say.
//
// One case is beyond any protocol. An eavesdropper that carries a handshake both
// ways shows each end the very packets that a NAT would, and a NAT may stop
// forwarding. So the notes sealed in that one session may bear its addresses and,
// before recovery, be lost. All other notes of the pair are judged in full.
//
// The commands take a peer's number first: send PEER COUNT PADDING, ping PEER,
// stream PEER COUNT, meet PEER (both send at once), race PEER (a copy of the
// node's next packets arrives first from elsewhere), replay SOURCE PACKET and
// forge SOURCE PACKET. PACKET counts back from the last one sent by anyone, and
// SOURCE is 0 for its sender, 1 for a stranger and 2 for its receiver. The
// command rotate PACE replaces the group's key, and with PACE 3 removes the old one too soon.
func Scenario() sim.Scenario {
	const nodes = 4
	return sim.Scenario{
		Name:     "secure",
		New:      newSystem,
		Nodes:    2,
		MaxNodes: nodes,
		Faults:   sim.DefaultFaults | sim.CrashFaults | sim.Corruption | sim.Replay | sim.Rebind,
		Commands: []sim.Command{
			{Name: "send", Weight: 2, Args: []int{nodes, 4, 1400}},
			{Name: "ping", Weight: 2, Args: []int{nodes}},
			{Name: "stream", Args: []int{nodes, 60}},
			{Name: "meet", Args: []int{nodes}},
			{Name: "race", Args: []int{nodes}},
			{Name: "replay", Weight: 3, Args: []int{sources, 64}},
			{Name: "forge", Args: []int{sources, 64}},
			{Name: "rotate", Args: []int{paces}},
		},
		Options: []sim.Option{
			{Name: optionRekey, Percent: 40}, {Name: optionOutsider, Percent: 20}, {Name: optionNAT, Percent: 30},
			{Name: optionLaggard, Percent: 15},
		},
		Tune:     tune,
		Duration: 16 * time.Second,
		Settle:   12 * time.Second,
		Linger:   time.Second,
		Situations: []string{
			crossed, rekeyed, resumed, afterRestart, afterRebind, recordingIgnored, recordingFooled, racedAhead, outsiderIgnored,
			removedIgnored, fellBack, filledMTU,
		},
		Rules: []string{ruleRotation, ruleRevocation, ruleFollowing},
	}
}

func tune(p *sim.Plan, random func(int) int) {
	if slices.Contains(p.Options, optionNAT) {
		kinds := []sim.NATKind{sim.FullCone, sim.RestrictedCone, sim.PortRestrictedCone, sim.Symmetric}
		p.NATs = []sim.NAT{{Kind: kinds[random(len(kinds))], Nodes: []int{1}}}
	}
	// Some runs have the eavesdropper as their only fault, so that any loss is
	// its doing.
	if random(5) == 0 {
		removeFaults(p)
		addTrafficToRotations(p, random)
	} else if len(p.NATs) > 0 && random(3) == 0 {
		removeFaults(p)
		addRebinds(p, random)
	}
	drawMTU(p, random)
}

func removeFaults(p *sim.Plan) {
	p.Network = sim.Network{Latency: p.Network.Latency, Batch: p.Network.Batch}
	p.Actions = slices.DeleteFunc(p.Actions, func(a sim.Action) bool { return a.Command == "" })
}

// addTrafficToRotations has notes on their way as keys are switched, and as one is removed.
func addTrafficToRotations(p *sim.Plan, random func(int) int) {
	for _, a := range p.Actions {
		if a.Command != "rotate" {
			continue
		}
		for _, after := range []time.Duration{0, removalDelay} {
			at := a.At + after + time.Duration(random(500))*time.Millisecond
			p.Actions = append(p.Actions, sim.Action{At: at, Node: random(p.Nodes), Command: "stream", Args: []int{random(p.Nodes), 50}})
		}
	}
}

// run is the state of one simulation.
type run struct {
	world   *sim.World
	members []*member // by node; each boot has a new one
	notes   []sentNote
	wire    eavesdropper
	// relayed holds the sessions whose handshake the eavesdropper carried both ways.
	relayed  map[sessionPair]bool
	operator operator
	check    recovery
	err      error // the first violation inside a machine's call
}

// member is one incarnation of a node.
type member struct {
	run      *run
	node     *sim.Node
	outsider bool
	ring     []keyID
	talker   *talker
	tap      *tap
	// relayedAt holds the addresses at which it was given a relayed session.
	relayedAt map[transport.Addr]bool
	// outerAddr is where the node behind the NAT was last heard from.
	outerAddr transport.Addr
}

func newSystem(w *sim.World) sim.System {
	r := &run{world: w, members: make([]*member, len(w.Nodes())), relayed: make(map[sessionPair]bool)}
	r.check.faultless = faultlessBut(w.Plan(), 0)
	r.check.onlyRebinds = faultlessBut(w.Plan(), sim.Rebind)
	r.wire = eavesdropper{origins: make(map[string]*packet), noise: rand.NewPCG(w.Plan().Seed, 0)}
	r.operator = operator{rings: slices.Repeat([][]keyID{{0}}, len(r.members)), sessionKeys: make(map[sessionPair]keyID)}
	return sim.System{
		Start:   r.start,
		Command: r.command,
		Observe: func(*sim.Node) error { return r.err },
		Calm:    r.calm,
		Settled: r.settled,
	}
}

func (r *run) rekeyAfter() time.Duration {
	if r.world.Option(optionRekey) {
		return quickRekey
	}
	return 2 * time.Minute
}

func (r *run) start(n *sim.Node) (transport.Machine[[]byte], error) {
	m := &member{run: r, node: n, outsider: r.world.Option(optionOutsider) && n.Index() == len(r.members)-1}
	m.talker = &talker{member: m}
	m.relayedAt = make(map[transport.Addr]bool)
	ring := r.operator.rings[n.Index()]
	if m.outsider {
		ring = []keyID{outsiderKey}
	}
	layer, err := newLayer(n, m.talker, ring[0], secure.Config{RekeyAfter: r.rekeyAfter()})
	if err != nil {
		return nil, err
	}
	m.tap = newTap(m, layer)
	r.members[n.Index()] = m
	return m.tap, m.setRing(n.Now(), ring)
}

func (r *run) command(n *sim.Node, name string, args []int) error {
	t := r.members[n.Index()].talker
	peer := r.world.Node(args[0] % len(r.members))
	switch name {
	case "send":
		for range args[1] + 1 {
			t.say(peer.Addr(), note{pad: args[2]})
		}
	case "ping":
		t.say(peer.Addr(), note{ping: true})
	case "stream":
		t.streamTo = peer.Addr()
		t.streamLeft = args[1]
	case "meet":
		t.say(peer.Addr(), note{})
		r.say(peer, n, note{})
	case "race":
		t.tap.racesLeft = racedPackets
		t.say(peer.Addr(), note{})
	case "rotate":
		r.rotate(args[0] == paces-1)
	case "replay", "forge":
		r.inject(n, args[0], args[1], name == "forge")
	}
	return nil
}

func (r *run) say(from, to *sim.Node, m note) {
	from.Do(func(transport.Now) error {
		r.members[from.Index()].talker.say(to.Addr(), m)
		return nil
	})
}
