package gossipsim

import (
	"bytes"
	"fmt"
	"time"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/rmp"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// The first nodes of a run with changing members are computers that may run a replica.
// Some begin with one. The last nodes are its clients.
const (
	computers = 6
	founders  = 3
)

// optionListed makes the cluster begin with a fixed list. Otherwise one replica founds it.
const optionListed = "listed"

// The situations of the scenario with changing members.
const (
	joined        = "a replica joined"
	handedOver    = "a live replica was retired"
	retiredDead   = "a dead replica was retired"
	toldLate      = "a retired replica reported unshared updates"
	moved         = "a replica moved to another address"
	restored      = "a replica was restored from a backup"
	copyDetected  = "a copied store became a new member"
	sessionShrank = "an origin left a session's timestamp"
	setAside      = "an old Type set an update aside"
	tookSetAside  = "a replica took a snapshot from one that had set updates aside"
	collected     = "an update became stable"
	sideGaveWay   = "a side that had run apart gave way"
	cameTooLate   = "a replica's updates came too late"
)

// MembersScenario runs a cluster whose members change, through crashes, partitions and
// wrong clocks. Replicas join, move to other addresses, lose their disks, are restored from
// backups, are copied, and are retired alive or dead, also by each other or all at once. Their
// Type is upgraded in any order. The clients may be behind a NAT that gives them new ports.
//
// It checks that no update runs twice or after it was called stable, that sessions never go back,
// that no acknowledged update is lost in silence, and that after the faults the members agree
// on the list and the value, with no ended origin left in a timestamp.
func MembersScenario() sim.Scenario {
	// The first argument of each command picks a replica or a client.
	const anyone = 60
	return sim.Scenario{
		Name: "gossip-members", New: newFleet, Tune: tuneFleet, Nodes: computers + clients,
		Faults: sim.DefaultFaults | sim.CrashFaults | sim.SyncFaults | sim.Rebind | sim.Narrow,
		Commands: []sim.Command{
			{Name: "update", Weight: 6, Args: []int{anyone}},
			{Name: "update-locally", Weight: 6, Args: []int{anyone}},
			{Name: "query", Weight: 4, Args: []int{anyone}},
			// Through whom, and on which computer.
			{Name: "join", Weight: 3, Args: []int{anyone, anyone}},
			// Through whom, which member, and whether a client asks.
			{Name: "retire", Weight: 3, Args: []int{anyone, anyone, 2}},
			// Who, and to which computer.
			{Name: "move", Weight: 2, Args: []int{anyone, anyone}},
			// The second argument also says for how long the copy is cut off.
			{Name: "copy", Args: []int{anyone, anyone}},
			// Who, and whether it starts again with an empty disk.
			{Name: "destroy", Args: []int{anyone, 2}},
			// Who, and whether the backup is a plain copy of the store.
			{Name: "back-up", Weight: 2, Args: []int{anyone, 2}},
			// On which computer, if its own is gone, and whether it starts there in any case.
			{Name: "restore", Args: []int{anyone, anyone, 3}},
			// Who, and whether it is a client instead.
			{Name: "upgrade", Weight: 2, Args: []int{anyone, 4}},
			// Who is cut off, and whether all retire themselves instead of each side the other.
			{Name: "fall-apart", Args: []int{anyone, 6}},
		},
		MaxCommands: 60,
		Options: []sim.Option{
			{Name: optionRMP, Percent: 25}, {Name: optionLazy, Percent: 15}, {Name: optionListed, Percent: 50},
			{Name: optionCollect, Percent: 60}, {Name: optionVersion, Percent: 35}, {Name: optionCheck, Percent: 50},
			{Name: optionApply, Percent: 15},
		},
		Duration: 15 * time.Second, Settle: 90 * time.Second, Linger: 2 * time.Second, MaxPacketAge: maxPacketAge,
		Situations: []string{
			joined, handedOver, retiredDead, toldLate, moved, restored, copyDetected, sessionShrank, setAside, tookSetAside, collected,
			sideGaveWay, cameTooLate,
		},
	}
}

// tuneFleet has the clients' nodes carry the commands, since a computer may be off. It also
// cuts a replica off for long enough to be given up, and puts the clients behind a NAT.
func tuneFleet(p *sim.Plan, random func(int) int) {
	for i := range p.Actions {
		a := &p.Actions[i]
		if a.Command != "" || a.Fault == sim.Rebind {
			a.Node = computers + random(clients)
		}
	}
	for range random(3) {
		node := random(computers)
		p.Actions = append(p.Actions, sim.Action{
			At: time.Duration(random(int(p.Duration/step))) * step, For: time.Duration(20+random(60)) * step,
			Node: node, Fault: sim.Cut, Peers: peersOf(node, computers),
		})
	}
	if random(2) == 0 {
		kinds := []sim.NATKind{sim.FullCone, sim.RestrictedCone, sim.PortRestrictedCone, sim.Symmetric}
		p.NATs = []sim.NAT{{Kind: kinds[random(len(kinds))], Nodes: []int{computers, computers + 1}}}
		for range random(6) {
			at := time.Duration(random(int(p.Duration/time.Millisecond))) * time.Millisecond
			p.Actions = append(p.Actions, sim.Action{At: at, Node: computers + random(clients), Fault: sim.Rebind})
		}
	}
	for i := range p.Clocks {
		p.Clocks[i].DriftPPM = random(2*maxDriftPPM+1) - maxDriftPPM
	}
}

// fleet is the state of one run with changing members.
type fleet struct {
	world     *sim.World
	computers []*computer
	sessions  []*session
	ledger
	// names counts the names that have been given out.
	names int
	// isUpgrading means that some node has been given the new Type.
	isUpgrading bool
	// backup is the last one that was made.
	backup *image
}

// computer is a node that may run a replica.
type computer struct {
	node    *sim.Node
	machine *replicaMachine
	installation
	// planted, if set, is what the disk is to hold in place of what the simulator has there.
	// isPlanting means that the writes which make it so have left the machine.
	planted    *[]transport.Record
	isPlanting bool
	pending    map[transport.ID]byte
}

// installation is a replica on a computer. It is zero while there is none.
type installation struct {
	installed bool
	// place is its place in the fixed list, from 1, or zero. name is what it advertises.
	place int
	name  string
	// join is the computer to ask first. founds means that it asks none.
	join   int
	founds bool
	// id is zero until it has joined. established means that it has once been level with all members.
	id                   gossip.MemberID
	established, retired bool
	// isUpgraded means that it has the new Type. isAmnesiac means that its store is empty, old or
	// copied in the place of a member's, and that it has not been established since.
	isUpgraded, isAmnesiac bool
	// wasCounted means that it was level with every replica before any store was lost or copied.
	wasCounted bool
}

// image is a copy of a replica's store.
type image struct {
	id      gossip.MemberID
	records []transport.Record
	// isOpen means that the replica had left its fixed list behind.
	isOpen, isUpgraded bool
}

// session is a client's node.
type session struct {
	node    *sim.Node
	machine *clientMachine
	token   string
	seen    set
	pending map[transport.ID]request
	// entries is the size of its timestamp, and proved counts its successes since the faults.
	entries, proved int
	isUpgraded      bool
}

func newFleet(w *sim.World) sim.System {
	f := &fleet{world: w}
	f.asked = make(map[gossip.MemberID]bool)
	for i, n := range w.Nodes() {
		if i >= computers {
			f.sessions = append(f.sessions, &session{node: n})
			continue
		}
		c := &computer{node: n}
		switch {
		case i >= founders:
		case w.Option(optionListed):
			c.installation = installation{installed: true, place: i + 1, name: listedName(i)}
		default:
			c.installation = installation{installed: true, founds: i == 0}
		}
		f.computers = append(f.computers, c)
	}
	return sim.System{Start: f.start, Command: f.command, Observe: f.observe, Calm: f.calm, Settled: f.settled}
}

func listedName(i int) string { return fmt.Sprint("listed-", i) }

func (f *fleet) start(n *sim.Node) (m transport.Machine[[]byte], err error) {
	if n.Index() >= computers {
		m, err = f.startClient(f.sessions[n.Index()-computers])
	} else if c := f.computers[n.Index()]; c.installed {
		m, err = f.startReplica(c)
	}
	if err != nil || m == nil || !f.world.Option(optionRMP) {
		return m, err
	}
	return rmp.NewLayer(m, rmp.Config{Rand: n.Rand(), KeepAlive: rmp.DefaultKeepAlive})
}

// addrs lists the computers, beginning with the given one.
func (f *fleet) addrs(first int) (addrs []transport.Addr) {
	for i := range computers {
		addrs = append(addrs, f.computers[(first+i)%computers].node.Addr())
	}
	return addrs
}

func (f *fleet) startClient(s *session) (_ transport.Machine[[]byte], err error) {
	s.machine, err = gossip.NewClient(f.typeOf(nil, s.isUpgraded), gossip.ClientConfig{
		Rand: s.node.Rand(), Replicas: f.addrs(s.node.Index() + s.node.Boots()),
		RetryInterval: retryInterval, Timeout: timeout, Failover: failover, PageBytes: pageBytes,
	})
	if err == nil && s.token != "" {
		err = s.machine.Import(s.token)
	}
	s.pending = make(map[transport.ID]request)
	return transport.Encode(s.machine, gossip.Codec{}), err
}

func (f *fleet) startReplica(c *computer) (_ transport.Machine[[]byte], err error) {
	cfg := gossip.ReplicaConfig{
		Rand: c.node.Rand(), Addr: c.node.Addr(), Advertise: c.name, Lazy: f.world.Option(optionLazy),
		RetryInterval: retryInterval, Interval: interval, RetryWindow: retryWindow, PageBytes: pageBytes, CheckpointBytes: 600,
	}
	stored := c.records()
	switch {
	case c.place > 0:
		cfg.Index = c.place - 1
		for i := range founders {
			cfg.Names = append(cfg.Names, listedName(i))
			cfg.Replicas = append(cfg.Replicas, f.resolve(listedName(i)))
		}
	case !c.founds || len(stored) > 0:
		for _, addr := range f.addrs(c.join) {
			if addr != c.node.Addr() {
				cfg.Join = append(cfg.Join, addr)
			}
		}
	}
	c.machine, err = gossip.NewReplica(f.typeOf(c, c.isUpgraded), cfg, stored)
	c.pending = make(map[transport.ID]byte)
	c.isPlanting = false
	return transport.Encode(plantingReplica{c.machine, c}, gossip.Codec{}), err
}

// resolve is the name service.
func (f *fleet) resolve(name string) transport.Addr {
	for _, c := range f.computers {
		if c.installed && c.name == name {
			return c.node.Addr()
		}
	}
	return ""
}

func (c *computer) records() []transport.Record {
	if c.planted != nil {
		return *c.planted
	}
	return c.node.Records()
}

// install starts a replica on c, with a disk that holds the given records.
func (c *computer) install(what installation, records []transport.Record) {
	c.node.Exit()
	c.installation = what
	c.planted = &records
	c.node.Restart()
}

// uninstall stops the replica on c for good, and returns what its disk holds.
func (c *computer) uninstall() []transport.Record {
	c.node.Exit()
	c.installation = installation{}
	return c.records()
}

// plantingReplica replaces the contents of the simulator's disk with its first writes.
type plantingReplica struct {
	*replicaMachine
	computer *computer
}

func (p plantingReplica) Writes() (writes []transport.Write) {
	if c := p.computer; c.planted != nil && !c.isPlanting {
		c.isPlanting = true
		for _, old := range c.node.Records() {
			writes = append(writes, transport.Write{Key: old.Key, Delete: true})
		}
		for _, rec := range *c.planted {
			writes = append(writes, transport.Write{Key: rec.Key, Value: bytes.Clone(rec.Value)})
		}
	}
	return append(writes, p.replicaMachine.Writes()...)
}
