package suthsungsim

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/stepnet/stepnet/suthsung"
	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/logfile"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

const (
	folder    = "room"
	logPath   = folder + "/log"
	metaPath  = folder + "/META"
	peersPath = folder + "/peers"
	tolerance = 2 * time.Minute
	// maxRedialPause is short enough for a run to span it.
	maxRedialPause = 4 * time.Second
	// Files are small, and so are their pieces.
	pieceBytes     = 64
	autoFetchBytes = 400
)

// user has the same key in two forms: for an honest machine, and for forging.
type user struct {
	identity suthsung.Identity
	signer   entry.Signer
}

func (u *user) id() suthsung.UserID { return u.identity.ID() }

func newUser(i int) *user {
	name := [maxUsers]string{"ann", "bob", "cy", "dee", "eve"}[i]
	seed := entry.HashOf([]byte(name))
	key := ed25519.NewKeyFromSeed(seed[:])
	identity, _ := suthsung.IdentityFromKey(name, key) // both are well formed
	return &user{identity, entry.NewSigner(name, key)}
}

// system is one run: the honest devices, the dishonest node, and what the checks know.
type system struct {
	world   *sim.World
	users   []*user // of each node
	devices []*device
	rogue   *rogue

	room suthsung.RoomID // zero until it is founded
	oracle
	files []*sentFile
	// talking means that honest devices have synced since Settled last asked.
	talking bool
	// sharedUntil is the last time at which two devices were seen to have one session.
	sharedUntil time.Duration
	// hasSettled means that the rules of the end have been counted.
	hasSettled bool
}

// device is an honest node. What lies below machine is lost in a crash.
type device struct {
	*system
	node *sim.Node
	user *user
	// scanned spares learnStored a file that has not changed.
	scanned scannedLog
	// invitation is what it will join by, if it has no room.
	invitation suthsung.Invitation
	// carried are the acts in all the invitations that it has used.
	carried map[suthsung.Hash]bool
	// storedSession is the one that it starts with, and nextHome what it finds on its disk
	// after the next wipe.
	storedSession uint32
	nextHome      *homeCopy
	// isCopy means that its disk once came from another computer.
	isCopy bool
	disk   diskWatch
	// hasRoom means that it was told that the room is open, and so on disk.
	hasRoom bool
	// confirmed are its entries that nothing but a bug can have taken from it.
	confirmed []suthsung.Entry
	asked     []*sentFile
	wipes     int
	// logDamaged means that a record of its log was damaged since its last wipe.
	logDamaged bool
	// damages counts those to each of its files.
	damages map[suthsung.Hash]int
	// openings counts those of its room, and channelCount its channels.
	openings, channelCount int
	// By node: it was admitted or sent an invitation; the questions of this sync.
	knew      [maxUsers]bool
	questions [maxUsers]int

	machine *suthsung.Node
	open    bool
	opening bool
	// crashAfterWriting is the end of a file's name. The device crashes after its next write to that file.
	crashAfterWriting string
	pending           map[transport.ID]func(suthsung.Event) error
	// planned are the deeds that wait for each moment.
	planned [numMoments][]deed
	// fetching are the files that it was asked for since it last opened the room, and since
	// they were last damaged.
	fetching map[suthsung.Hash]bool
	// By node: the number of the open channel, or 0; when it last sent a HELLO or a WELCOME.
	channels [maxUsers]int
	// connected has the node at the other end of each open channel. One node can have two.
	connected     map[transport.Addr]*device
	handshakeAt   [maxUsers]time.Duration
	toldOfRemoval bool
	// wrongClocks are the users whose clocks it has named since it began to open the room.
	wrongClocks map[suthsung.UserID]bool
	// offered is by node, and lasts as long as the channel.
	offered [maxUsers]offers

	view *view
	// sealedUnder are the views that the calls have left since the machine last returned frames.
	sealedUnder []*view
}

func newSystem(w *sim.World) *system {
	s := &system{world: w, oracle: newOracle()}
	last := len(w.Nodes()) - 1
	for i, n := range w.Nodes() {
		switch {
		case i == last && w.Option(optFounder):
			s.users = append(s.users, s.users[0])
		case i == last && w.Option(optMole), i == 2 && i < last && w.Option(optTwin):
			s.users = append(s.users, s.users[1])
		default:
			s.users = append(s.users, newUser(i))
		}
		if i < last {
			s.devices = append(s.devices, &device{
				system: s, node: n, user: s.users[i], storedSession: uint32(i + 1),
				damages: make(map[suthsung.Hash]int), carried: make(map[suthsung.Hash]bool),
			})
		}
	}
	return s
}

func (s *system) hooks() sim.System {
	return sim.System{Start: s.start, Command: s.command, Observe: s.observe, Settled: s.settled}
}

// deviceAt returns nil for the dishonest node.
func (s *system) deviceAt(n *sim.Node) *device {
	if n == nil || n.Index() == len(s.devices) {
		return nil
	}
	return s.devices[n.Index()]
}

// apart reports whether two nodes can never talk. With optApart, that is so for the
// nodes of index 1 and 2.
func (s *system) apart(a, b *sim.Node) bool {
	return a.Index()*b.Index() == 2 && s.world.Option(optApart)
}

func (d *device) session() uint32 { return d.machine.Session() }

// start boots a node, at the beginning of a run or after a crash.
func (s *system) start(n *sim.Node) (transport.Machine[[]byte], error) {
	d := s.deviceAt(n)
	if d == nil {
		s.rogue = &rogue{system: s, node: n, signer: s.users[n.Index()].signer}
		return s.rogue, nil
	}
	d.disk.onBoot()
	isKnownCopy := false
	if d.wipes != n.Wipes() {
		d.wipes = n.Wipes()
		d.confirmed = nil
		d.asked = nil
		d.hasRoom = false
		d.logDamaged = false
		d.disk = diskWatch{}
		d.storedSession = uint32(100*n.Wipes() + n.Index() + 1)
		isKnownCopy = d.restoreCopy()
	}
	cfg := suthsung.Config{
		Identity: d.user.identity, Session: d.storedSession, Rand: n.Rand(),
		PieceBytes: pieceBytes, AutoFetchBytes: autoFetchBytes, ClockTolerance: tolerance,
		Timeout: 3 * time.Second, AnswerTimeout: 5 * time.Second, MaxRedialPause: maxRedialPause,
	}
	if s.world.Option(optPages) {
		cfg.PageBytes = 500
	}
	var err error
	d.machine, err = suthsung.New(cfg)
	if err != nil {
		return nil, err
	}
	if s.world.Option(optAstray) {
		d.machine.SetAddrs(sim.Stranger, n.Addr())
	} else {
		d.machine.SetAddrs(n.Addr())
	}
	if isKnownCopy {
		d.machine.RenewSession(n.Now())
		d.storedSession = d.session()
	}
	d.wrongClocks = make(map[suthsung.UserID]bool)
	d.open = false
	d.opening = false
	d.view = new(view)
	d.sealedUnder = nil
	d.planned = [numMoments][]deed{}
	d.channels = [maxUsers]int{}
	d.connected = make(map[transport.Addr]*device)
	d.offered = [maxUsers]offers{}
	d.crashAfterWriting = ""
	d.pending = make(map[transport.ID]func(suthsung.Event) error)
	d.noteLeftovers()
	d.openAfter(0)
	return &tap{Hooks: transport.HooksOf(d.machine), device: d}, nil
}

// noteLeftovers records the situations that a crash has left on the disk.
func (d *device) noteLeftovers() {
	if log, _ := d.node.Files().Get(logPath); len(log) > 0 && log[len(log)-1] != logfile.End {
		d.world.Reach(sitTorn)
	}
	for _, name := range d.node.Files().Names() {
		if strings.HasSuffix(name, ".part") {
			d.world.Reach(sitResumed)
		}
	}
}

// await arranges for then to get the event that ends a command. Errors that a user
// can run into are let pass.
func (d *device) await(id transport.ID, err error, then func(suthsung.Event) error) error {
	d.look()
	for _, expected := range []error{transport.ErrFull, suthsung.ErrNotOpen, suthsung.ErrNotMember, suthsung.ErrNotAllowed, fs.ErrNotExist} {
		if errors.Is(err, expected) {
			d.node.Logf("refused: %v", err)
			return nil
		}
	}
	if err != nil {
		return fmt.Errorf("commands: %v: %w", d.node, err)
	}
	d.pending[id] = then
	return nil
}

// openAfter does what a user would to get the room open: open it, found it, or
// join it.
func (d *device) openAfter(delay time.Duration) {
	boots := d.node.Boots()
	d.world.After(delay, func() error {
		if d.node.Boots() != boots || !d.node.Up() {
			return nil // the next boot opens the room itself
		}
		ran := d.node.Do(d.openRoom)
		if !ran {
			d.openAfter(time.Second)
		}
		return nil
	})
}

// openRoom founds, opens or joins the room, whichever the device's files allow.
func (d *device) openRoom(now transport.Now) error {
	var (
		id  transport.ID
		err error
	)
	switch {
	case d.open || d.opening:
		return nil
	case d.room == suthsung.RoomID{} && d.node.Index() == 0:
		d.node.Files().Delete(logPath)
		d.node.Files().Delete(peersPath)
		id, err = d.machine.Create(now, folder, "Pianists")
	case len(d.stored()) > 0:
		return d.openStored(now)
	case d.invitation != suthsung.Invitation{}:
		return d.join(now)
	default:
		return nil
	}
	d.opening = err == nil
	return d.await(id, err, d.opened)
}

func (d *device) openStored(now transport.Now) error {
	contacts := d.storedContacts()
	id, err := d.machine.OpenRoom(now, folder)
	d.opening = err == nil
	return d.await(id, err, func(e suthsung.Event) error {
		if err := d.opened(e); err != nil || !d.open {
			return err
		}
		return d.checkRestored(contacts)
	})
}

func (d *device) opened(e suthsung.Event) error {
	opened := e.(suthsung.Opened)
	d.opening = false
	d.open = len(d.machine.Rooms()) > 0
	d.hasRoom = d.hasRoom || opened.Err == nil
	d.openings++
	d.fetching = make(map[suthsung.Hash]bool)
	d.node.Logf("opened: %v", opened.Err)
	switch {
	case !d.open && d.room == suthsung.RoomID{}:
		d.openAfter(time.Second)
	case !d.open && d.hasRoom && errors.Is(opened.Err, fs.ErrNotExist):
		return fmt.Errorf("durable: %v cannot open its room: %w", d.node, opened.Err)
	case d.open && d.room == suthsung.RoomID{}:
		d.room = opened.Room
		d.parser.Room = entry.Hash(opened.Room)
		return d.addFirstMembers(1)
	case d.open:
		return d.checkNothingLost()
	}
	return nil
}

// addFirstMembers adds the users from node i on, one after another.
func (d *device) addFirstMembers(i int) error {
	w := d.world
	if i == len(d.devices)-1 && w.Option(optLate) {
		i++
	}
	if i > len(d.devices) || (i == len(d.devices) && w.Option(optStranger)) {
		return nil
	}
	d.node.Do(func(now transport.Now) error {
		return d.invite(now, d.users[i], !w.Option(optGuests), func() error { return d.addFirstMembers(i + 1) })
	})
	return nil
}

// stored returns the entries in the device's log file, as it is now.
func (d *device) stored() (records []logfile.Record) {
	data, _ := d.node.Files().Get(logPath)
	for _, record := range new(logfile.Scanner).Scan(data) {
		if record.Tag == logfile.TagEntry {
			records = append(records, record)
		}
	}
	return records
}
