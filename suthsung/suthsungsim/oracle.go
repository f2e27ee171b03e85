package suthsungsim

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"

	"github.com/stepnet/stepnet/suthsung"
	"github.com/stepnet/stepnet/suthsung/internal/entry"
)

// oracle knows every entry that was ever made, and judges logs by it.
type oracle struct {
	parser entry.Parser
	// facts, byBytes and made hold the same entries: by hash, by encoding and in order.
	facts   map[entry.Hash]*fact
	byBytes map[string]entry.Hash
	made    []*fact
	// forged are those that must enter no log.
	forged map[entry.Hash]bool
	// outcomes are by the checksum of the log.
	outcomes map[suthsung.Hash]outcome
}

// outcome is what a device made of a log.
type outcome struct {
	meta suthsung.Meta
	void []bool
}

// scannedLog is a copy of a log file, with the entries that were found in it.
type scannedLog struct {
	file   []byte
	hashes []entry.Hash
}

func newOracle() oracle {
	return oracle{
		facts: make(map[entry.Hash]*fact), byBytes: make(map[string]entry.Hash),
		forged: make(map[entry.Hash]bool), outcomes: make(map[suthsung.Hash]outcome),
	}
}

func (o *oracle) record(e *entry.Entry) {
	if o.facts[e.Hash] != nil {
		return
	}
	f := newFact(e)
	o.facts[e.Hash] = f
	o.made = append(o.made, f)
}

// learnStored learns the entries in a device's log file, and returns their hashes. An
// honest entry is there before anyone else can have it.
func (o *oracle) learnStored(d *device) (hashes []entry.Hash) {
	file, _ := d.node.Files().Get(logPath)
	if bytes.Equal(file, d.scanned.file) {
		return d.scanned.hashes
	}
	for _, record := range d.stored() {
		hash, ok := o.byBytes[string(record.Data)]
		if !ok {
			e, err := o.parser.Parse(record.Data)
			if err != nil {
				continue
			}
			o.record(e)
			hash = e.Hash
			o.byBytes[string(record.Data)] = e.Hash
		}
		hashes = append(hashes, hash)
	}
	d.scanned = scannedLog{append(d.scanned.file[:0], file...), hashes}
	return hashes
}

// checkLog judges a device's log. One that was judged before must only give the same outcome.
func (d *device) checkLog(status suthsung.Status) error {
	log := d.view.log
	meta, _ := d.machine.Meta(d.room) // the room is open
	v := outcome{meta: meta}
	for _, e := range log {
		v.void = append(v.void, e.Void)
	}
	if other, ok := d.outcomes[status.Checksum]; ok && len(other.void) == len(log) {
		if !reflect.DeepEqual(v, other) {
			return fmt.Errorf("function: %v makes %+v of a log that gave %+v before", d.node, v, other)
		}
		return nil
	}
	d.outcomes[status.Checksum] = v
	m := &model{present: make(map[entry.Hash]*fact)}
	var sum entry.Hash
	for i, e := range log {
		hash := entry.Hash(e.Hash)
		if d.forged[hash] {
			return fmt.Errorf("forgery: %v took in a forged %s", d.node, describe(e))
		}
		sum = sum.Add(hash)
		for i := 0; d.facts[hash] == nil; i++ {
			d.learnStored(d.devices[(d.node.Index()+i)%len(d.devices)])
			if i > len(d.devices) {
				return fmt.Errorf("durable: %v has %s, which its author never stored", d.node, describe(e))
			}
		}
		if suthsung.Hash(sum) != e.Checksum || (i > 0 && d.facts[hash].place() < d.facts[entry.Hash(log[i-1].Hash)].place()) {
			return fmt.Errorf("function: entry %d at %v is out of order or has a wrong checksum", i, d.node)
		}
		m.add(d.facts[hash])
	}
	return d.checkOutcomes(m, log, meta)
}

// checkOutcomes compares the void entries and the members with those of the model.
func (d *device) checkOutcomes(m *model, log []suthsung.Entry, meta suthsung.Meta) error {
	m.resolve()
	if len(m.vetoed) > 0 {
		d.world.Reach(sitLastAdmin)
	}
	for _, e := range log {
		f := m.present[entry.Hash(e.Hash)]
		switch right := m.inEffect(f); {
		case !right && !e.Void:
			return fmt.Errorf("authority: at %v, %s is in effect without the right", d.node, describe(e))
		case right && e.Void:
			return fmt.Errorf("authority: at %v, %s is void although its author had the right", d.node, describe(e))
		case !right && !f.Kind.IsAct() && len(m.about(f.Author.ID, entry.RemoveMember)) > 0:
			d.world.Reach(sitVoidPost)
		}
	}
	var admins []entry.UserID
	for _, admin := range meta.Admins {
		admins = append(admins, entry.UserID(admin.ID))
	}
	if len(admins) == 0 && meta.Name != "" {
		return fmt.Errorf("function: the room has no admin at %v", d.node)
	}
	if !slices.Equal(admins, m.admins()) {
		return fmt.Errorf("authority: the acts in effect give other admins than the META of %v", d.node)
	}
	for _, u := range d.users {
		if member := m.isMember(u.signer.ID); member != d.view.members[u.id()] {
			return fmt.Errorf("authority: at %v, the acts in effect make %s member=%t, but META differs", d.node, u.signer.Name, member)
		}
	}
	return nil
}
