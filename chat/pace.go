package chat

import (
	"math"

	"github.com/stepnet/stepnet/transport"
)

// A member whose backlog is full is busy. The leader then orders one message for each event
// that the member reads, so the group moves steadily at its pace. To stop until the backlog
// has room again would leave the others without a message for as long as that takes.

const (
	// The pace counts messages, so a backlog still grows if they get longer, or when a member
	// that leaves is let through. These multiples of BacklogBytes bound the two.
	leaversBacklogs = 6
	mostBacklogs    = 8
	// From crowdedBacklogs on, each report of progress earns only one message. The room that
	// is left then lasts while the member works through the short messages at the front.
	crowdedBacklogs = 4
	// creditCeiling keeps sums of credit far from overflowing.
	creditCeiling = 1 << 30
)

// pace is how fast a leader may order.
type pace struct {
	limited  bool // a member is busy
	messages int  // how many may be ordered now, if limited
	roomy    bool // every backlog has room for the last messages of a member that leaves
}

// paceOf returns the pace of the slowest member of a leader's group.
func paceOf(r *replica) pace {
	pace := pace{messages: math.MaxInt, roomy: true}
	pace.allowFor(r.self.progress, r)
	for _, p := range r.peers {
		pace.allowFor(p.progress, r)
	}
	return pace
}

func (pace *pace) allowFor(p *progress, r *replica) {
	if !p.busy {
		return
	}
	backlogs := p.backlogs(r)
	pace.limited = true
	pace.roomy = pace.roomy && backlogs < leaversBacklogs
	pace.messages = min(pace.messages, int(min(p.credit, creditCeiling)))
	if backlogs >= crowdedBacklogs {
		pace.messages = min(pace.messages, 1)
	}
	// A member of the first release does not report its backlog, so nothing else would bound it.
	if backlogs >= mostBacklogs || !p.status.has(flagExtended) {
		pace.messages = 0
	}
}

// backlogs returns how many times BacklogBytes a busy member may have to read.
func (p *progress) backlogs(r *replica) uint64 {
	return (p.backlog + uint64(r.log.bytes)) / uint64(r.cfg.BacklogBytes)
}

// chargeReaders records that so many messages were ordered at a limited pace.
func chargeReaders(r *replica, messages int) {
	r.self.progress.charge(r, messages)
	for _, p := range r.peers {
		p.progress.charge(r, messages)
	}
}

func (p *progress) charge(r *replica, messages int) {
	p.credit -= int64(messages)
	if messages > 0 && p.backlogs(r) >= crowdedBacklogs {
		p.credit = min(p.credit, 0)
	}
}

// reading is a member's record of how its own application keeps up.
type reading struct {
	read   uint64         // the inbox's count, when the node was last called
	readAt transport.Time // when that last grew

	// busySince is when the backlog became full, or zero.
	busySince transport.Time
	caughtUp  bool // it has had room since the last Tick
	noted     bool // the log has been told of this spell
}

// restartSpell forgets for how long the backlog has been full.
func (r *reading) restartSpell() { *r = reading{read: r.read, readAt: r.readAt} }

// busy reports whether the application's backlog is full, or others wait for a snapshot that
// is overdue. One that is leaving may have stopped reading for good, and must not hold
// up its own last messages.
func (r *replica) busy() bool {
	return (r.inbox.backlog() >= r.cfg.BacklogBytes || (r.cfg.ShareState && r.sharing.overdue())) && !r.leaving
}

// stalled reports whether the application is busy, and has read nothing lately.
func (r *replica) stalled() bool { return r.busy() && r.now.Sub(r.reading.readAt) >= r.cfg.Timeout }

// reportedBacklog returns the backlog for an ACK. Only that of a busy member matters.
func (r *replica) reportedBacklog() uint64 {
	if !r.busy() {
		return 0
	}
	return uint64(max(r.inbox.backlog(), 0))
}

// noteReads dates the application's reads, which come without a time.
func (r *replica) noteReads() {
	if r.reading.read != r.inbox.read {
		r.reading.read = r.inbox.read
		r.reading.readAt = r.now
	}
}

// tickReading times a spell in which this member slows its group down, and returns when it
// will have lasted too long.
func (r *replica) tickReading() transport.Time {
	spell := &r.reading
	slows := r.busy() && !r.alone()
	if !slows && spell.busySince == 0 {
		return transport.Never
	}
	if !slows || spell.caughtUp {
		spell.restartSpell()
	}
	if !slows {
		return transport.Never
	}
	if spell.busySince == 0 {
		spell.busySince = r.now
	}
	if !spell.noted && r.now.Sub(spell.busySince) >= r.cfg.Timeout {
		spell.noted = true
		r.note(noteSlowReader, r.self, r.reportedBacklog(), nil)
	}
	if r.cfg.DropSlowAfter == 0 {
		return transport.Never
	}
	return spell.busySince.Add(r.cfg.DropSlowAfter)
}

// tooSlow reports whether the member must stop because of Config.DropSlowAfter.
func (r *replica) tooSlow() bool {
	return r.cfg.DropSlowAfter > 0 && r.reading.busySince != 0 && r.now.Sub(r.reading.busySince) >= r.cfg.DropSlowAfter
}
