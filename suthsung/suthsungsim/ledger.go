package suthsungsim

import (
	"bytes"
	"cmp"
	"fmt"
	"reflect"
	"slices"

	"github.com/stepnet/stepnet/suthsung"
	"github.com/stepnet/stepnet/suthsung/internal/entry"
)

// ledger knows every entry that was ever made, and judges logs by it. It works
// from the rules as they are stated, by brute force, and shares no logic with the
// machine: it takes the machine's verdicts and checks that each is justified by
// the others.
type ledger struct {
	parser   entry.Parser
	facts    map[entry.Hash]*fact
	byBytes  map[string]entry.Hash
	made     []*fact
	forged   map[entry.Hash]bool
	verdicts map[suthsung.Hash]verdict
}

type fact struct {
	*entry.Entry
	body entry.Body
	// past holds the acts that it saw, and depth the longest way through them.
	past  map[entry.Hash]bool
	depth int
	// groundless means that it is an act, and nothing that it saw even tried to
	// make its author an admin. Whatever names it has no known past.
	groundless bool
}

// verdict is what a device made of a log.
type verdict struct {
	meta suthsung.Meta
	void []bool
}

func newLedger() ledger {
	return ledger{
		facts: make(map[entry.Hash]*fact), byBytes: make(map[string]entry.Hash),
		forged: make(map[entry.Hash]bool), verdicts: make(map[suthsung.Hash]verdict),
	}
}

func (l *ledger) record(e *entry.Entry) {
	if l.facts[e.Hash] != nil {
		return
	}
	f := &fact{Entry: e, body: e.Body(), past: make(map[entry.Hash]bool)}
	for _, hash := range f.body.Seen {
		if f.past[hash] = true; l.facts[hash] != nil {
			f.depth = max(f.depth, l.facts[hash].depth+1)
			for earlier := range l.facts[hash].past {
				f.past[earlier] = true
			}
		}
	}
	if e.Kind == entry.CreateRoom {
		f.body.Target = e.Author.ID
	}
	f.groundless = e.Kind.IsAct() && e.Kind != entry.CreateRoom && !slices.ContainsFunc(l.made, func(o *fact) bool {
		return f.saw(o) && o.body.Target == e.Author.ID && o.is(entry.CreateRoom, entry.AddAdmin, entry.PromoteGuest)
	})
	l.facts[e.Hash], l.made = f, append(l.made, f)
}

// harvest learns the entries in a device's log file, and returns their hashes. An
// honest entry is there before anyone else can have it.
func (l *ledger) harvest(d *device) (hashes []entry.Hash) {
	for _, record := range d.stored() {
		hash, ok := l.byBytes[string(record.Data)]
		if !ok {
			e, err := l.parser.Parse(record.Data)
			if err != nil {
				continue
			}
			l.record(e)
			hash, l.byBytes[string(record.Data)] = e.Hash, e.Hash
		}
		hashes = append(hashes, hash)
	}
	return hashes
}

func (d *device) checkLog(status suthsung.Status) error {
	log := d.log()
	meta, _ := d.machine.Meta(d.room) // the room is open
	v := verdict{meta: meta}
	for _, e := range log {
		v.void = append(v.void, e.Void)
	}
	if other, ok := d.verdicts[status.Checksum]; ok && len(other.void) == len(log) {
		if !reflect.DeepEqual(v, other) {
			return fmt.Errorf("function: %v makes %+v of a log that gave %+v before", d.node, v, other)
		}
		return nil
	}
	d.verdicts[status.Checksum] = v
	t := trial{device: d, present: make(map[entry.Hash]*fact)}
	var sum entry.Hash
	for i, e := range log {
		hash := entry.Hash(e.Hash)
		if d.forged[hash] {
			return fmt.Errorf("forgery: %v took in a forged %s", d.node, describe(e))
		}
		if sum = sum.Add(hash); suthsung.Hash(sum) != e.Checksum || (i > 0 && e.Stamp < log[i-1].Stamp) {
			return fmt.Errorf("function: entry %d at %v is out of order or has a wrong checksum", i, d.node)
		}
		for i := 0; d.facts[hash] == nil; i++ {
			d.harvest(d.devices[(d.node.Index()+i)%len(d.devices)])
			if i > len(d.devices) {
				return fmt.Errorf("durable: %v has %s, which its author never stored", d.node, describe(e))
			}
		}
		if t.present[hash] = d.facts[hash]; !e.Void && d.facts[hash].Kind.IsAct() {
			t.acts = append(t.acts, d.facts[hash])
		}
	}
	return cmp.Or(t.checkEntries(log), t.checkMembers(meta))
}

// trial is the judging of one log.
type trial struct {
	*device
	present map[entry.Hash]*fact
	acts    []*fact // those said to be in effect
}

func (f *fact) saw(o *fact) bool { return f.past[o.Hash] }

func (f *fact) is(kinds ...entry.Kind) bool { return slices.Contains(kinds, f.Kind) }

func (f *fact) revokes() bool { return f.is(entry.DemoteAdmin, entry.RemoveMember) }

func (f *fact) resigns() bool { return f.revokes() && f.body.Target == f.Author.ID }

func (f *fact) outranks(o *fact) bool {
	return cmp.Or(cmp.Compare(f.depth, o.depth), bytes.Compare(f.Hash[:], o.Hash[:])) < 0
}

// about returns the acts in effect, of these kinds, whose target is id.
func (t *trial) about(id entry.UserID, kinds ...entry.Kind) (acts []*fact) {
	for _, a := range t.acts {
		if a.body.Target == id && a.is(kinds...) {
			acts = append(acts, a)
		}
	}
	return acts
}

func (t *trial) terms(id entry.UserID) []*fact {
	return t.about(id, entry.CreateRoom, entry.AddAdmin, entry.PromoteGuest)
}

func (t *trial) admissions(id entry.UserID) []*fact {
	return t.about(id, entry.CreateRoom, entry.AddAdmin, entry.AddGuest)
}

// ends returns the revocations that a term had not seen.
func (t *trial) ends(term *fact) []*fact {
	return slices.DeleteFunc(t.about(term.body.Target, entry.DemoteAdmin, entry.RemoveMember), term.saw)
}

func (t *trial) removals(admission *fact) []*fact {
	return slices.DeleteFunc(t.about(admission.body.Target, entry.RemoveMember), admission.saw)
}

// whole reports whether the log has all that f saw.
func (t *trial) whole(f *fact) bool {
	for hash := range f.past {
		if t.present[hash] == nil || t.present[hash].groundless {
			return false
		}
	}
	return true
}

func (t *trial) mayAct(f *fact) bool {
	if f.is(entry.PromoteGuest) && !slices.ContainsFunc(t.admissions(f.body.Target), func(m *fact) bool {
		return f.saw(m) && !slices.ContainsFunc(t.removals(m), f.saw)
	}) {
		return false
	}
	return f.is(entry.CreateRoom) || slices.ContainsFunc(t.terms(f.Author.ID), func(term *fact) bool {
		unseen := slices.ContainsFunc(t.ends(term), func(end *fact) bool {
			if f.resigns() && !f.saw(end) && !slices.ContainsFunc(t.terms(end.Author.ID), func(other *fact) bool {
				return end.saw(other) && other.outranks(term) && !end.resigns()
			}) {
				return false // only a senior can void a resignation by not seeing it
			}
			return !end.saw(f)
		})
		senior := f.revokes() && slices.ContainsFunc(t.terms(f.body.Target), func(other *fact) bool {
			return other.outranks(term) && !slices.ContainsFunc(t.ends(other), f.saw)
		})
		return f.saw(term) && !unseen && !senior
	})
}

func (t *trial) mayPost(f *fact) bool {
	return slices.ContainsFunc(t.admissions(f.Author.ID), func(m *fact) bool {
		return f.saw(m) && !slices.ContainsFunc(t.removals(m), func(r *fact) bool { return !t.kept(r, f) })
	})
}

func (t *trial) kept(removal, post *fact) bool {
	for _, hash := range removal.body.Kept {
		for f := t.present[hash]; f != nil; f = t.present[f.body.Prev] {
			if f == post {
				return true
			}
		}
	}
	return false
}

func (t *trial) checkEntries(log []suthsung.Entry) error {
	for _, e := range log {
		f := t.facts[entry.Hash(e.Hash)]
		may := t.mayPost
		if f.Kind.IsAct() {
			may = t.mayAct
		}
		switch right := may(f); {
		case !right && !e.Void:
			return fmt.Errorf("authority: at %v, %s is in effect without the right", t.node, describe(e))
		case !right && !f.Kind.IsAct() && len(t.about(f.Author.ID, entry.RemoveMember)) > 0:
			t.world.Reach(sitVoidPost)
		case !right || !e.Void || !t.whole(f):
		case f.resigns():
			t.world.Reach(sitLastAdmin)
		default:
			return fmt.Errorf("authority: at %v, %s is void although its author had the right", t.node, describe(e))
		}
	}
	return nil
}

func (t *trial) checkMembers(meta suthsung.Meta) error {
	if len(t.acts) > 0 && len(meta.Admins) == 0 {
		return fmt.Errorf("function: the room has no admin at %v", t.node)
	}
	for _, u := range t.users {
		id := u.signer.ID
		admin := slices.ContainsFunc(t.terms(id), func(term *fact) bool { return len(t.ends(term)) == 0 })
		member := slices.ContainsFunc(t.admissions(id), func(m *fact) bool { return len(t.removals(m)) == 0 })
		listed := slices.ContainsFunc(meta.Admins, func(m suthsung.Member) bool { return m.ID == u.id() })
		if admin != listed || member != t.members[u.id()] {
			return fmt.Errorf("authority: at %v, the acts in effect make %s admin=%t member=%t, but META differs",
				t.node, u.signer.Name, admin, member)
		}
	}
	return nil
}
