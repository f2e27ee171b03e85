package suthsungsim

import (
	"errors"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/suthsung"
	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

func (s *system) observe(n *sim.Node) error {
	d := s.deviceAt(n)
	if d == nil {
		return nil
	}
	for e, ok := d.machine.NextEvent(); ok; e, ok = d.machine.NextEvent() {
		if err := d.onEvent(e); err != nil {
			return err
		}
	}
	return d.checkToldOfRemoval()
}

// status is zero while the room is not open.
func (d *device) status() suthsung.Status {
	if rooms := d.machine.Rooms(); len(rooms) > 0 && rooms[0].Room == d.room {
		return rooms[0]
	}
	return suthsung.Status{}
}

func (d *device) log() []suthsung.Entry {
	log := make([]suthsung.Entry, 0, d.status().Entries)
	return slices.AppendSeq(log, d.machine.Log(d.room, suthsung.Entry{}))
}

// onEvent hands an event that ends a command to the function that awaits it.
func (d *device) onEvent(event suthsung.Event) error {
	var id transport.ID
	switch e := event.(type) {
	case suthsung.Opened:
		id = e.ID
	case suthsung.Closed:
		id = e.ID
	case suthsung.Confirmed:
		id = e.ID
	case suthsung.Synced:
		d.node.Logf("synced with %d: %v", e.Devices, e.Err)
		id = e.ID
	case suthsung.Fetched:
		id = e.ID
	default:
		return d.onNotice(event)
	}
	then, ok := d.pending[id]
	if !ok {
		return fmt.Errorf("commands: %v ended command %d twice: %+v", d.node, id, event)
	}
	delete(d.pending, id)
	if then == nil {
		return nil
	}
	return then(event)
}

// onNotice records the situations that the other events show, and judges the files rule.
func (d *device) onNotice(event suthsung.Event) error {
	switch e := event.(type) {
	case suthsung.Voided:
		d.node.Logf("voided %s", describe(e.Entry))
		d.world.Reach(sitVoided)
	case suthsung.Restored:
		d.node.Logf("a removed member is restored")
		d.world.Reach(sitRestored)
	case suthsung.Damaged:
		if errors.Is(e.Err, sim.ErrDiskFull) || errors.Is(e.Err, errSyncFailed) {
			break
		}
		d.node.Logf("damaged: %v", e.Err)
		if e.Path == logPath {
			d.world.Reach(sitDamagedLog)
		} else {
			d.world.Reach(sitDamaged)
		}
	case suthsung.Removed:
		d.node.Logf("removed by %s", e.Entry.AuthorName)
		d.toldOfRemoval = true
	case suthsung.WrongClock:
		d.node.Logf("the clock of %s is %v ahead", e.Peer.Name, e.Ahead)
		d.wrongClocks[e.Peer.User] = true
	case suthsung.SessionRenewed:
		d.node.Logf("took a new session")
		d.world.Reach(sitRenewed)
		d.storedSession = e.Session
		d.sharedUntil = d.world.Elapsed()
	case suthsung.Connected:
		d.onConnected(e.Peer)
	case suthsung.Disconnected:
		peer := d.connected[e.Peer.Addr]
		d.onDisconnected(e.Peer)
		if !errors.Is(e.Err, suthsung.ErrWrongPiece) {
			break
		}
		d.node.Logf("dropped %s: %v", e.Peer.Name, e.Err)
		if peer != nil {
			return fmt.Errorf("files: %v served a wrong piece to %v", peer.node, d.node)
		}
		d.world.Reach(sitWrongPiece)
	}
	return nil
}

func (d *device) checkStored(e suthsung.Entry) error {
	if !slices.Contains(d.learnStored(d), entry.Hash(e.Hash)) {
		return fmt.Errorf("durable: %v confirmed %s, which is not in its log file", d.node, describe(e))
	}
	return nil
}

// checkEffect judges what an honest device names in its entries: if no other has
// arrived since the command, the entry does what was asked and voids nothing.
func (d *device) checkEffect(e suthsung.Entry, before []suthsung.Entry) error {
	others := slices.DeleteFunc(d.log(), func(o suthsung.Entry) bool { return o.Hash == e.Hash })
	if len(others) != len(before) || len(others) == 0 {
		d.world.Excused(ruleEffect)
		return nil
	}
	d.world.Checked(ruleEffect)
	for i, other := range others {
		if other.Void && !before[i].Void {
			return fmt.Errorf("authority: at %v, an honest %s voided %s", d.node, describe(e), describe(other))
		}
	}
	meta, _ := d.machine.Meta(d.room) // the room is open
	admin := slices.ContainsFunc(meta.Admins, func(m suthsung.Member) bool { return m.ID == e.Target })
	member, done := d.view.members[e.Target], true
	switch e.Kind {
	case suthsung.KindAddGuest, suthsung.KindDemoteAdmin:
		done = member && !admin
	case suthsung.KindAddAdmin, suthsung.KindPromoteGuest:
		done = member && admin
	case suthsung.KindRemoveMember:
		done = !member
	default:
	}
	if e.Void || !done {
		return fmt.Errorf("authority: at %v, an honest %s had no effect", d.node, describe(e))
	}
	return nil
}

func (d *device) checkNothingLost() error {
	log := d.log()
	for _, mine := range d.confirmed {
		if !slices.ContainsFunc(log, func(e suthsung.Entry) bool { return e.Hash == mine.Hash }) {
			return fmt.Errorf("durable: %v has lost %s, which it had confirmed", d.node, describe(mine))
		}
	}
	return nil
}
