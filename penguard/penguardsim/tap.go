package penguardsim

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/internal/pure/scope"
	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/penguard/internal/pieces"
	"github.com/stepnet/stepnet/transport"
)

// tap is a guardian that shows the rules all that it receives, reports and sends.
type tap struct {
	*penguard.Guardian
	run   *run
	phone *phone
	// in and out put pieces together, since the rules are about whole messages.
	in, out pieces.Assembler
}

// whole returns m or, if that is a piece, the message that it completes.
func (t *tap) whole(a *pieces.Assembler, peer transport.Addr, m penguard.Message) (_ penguard.Message, complete bool) {
	if m.Kind() != penguard.MessagePiece {
		return m, true
	}
	t.run.world.Reach(messageInPieces)
	fields, _ := pgp.Fields(penguard.Codec{}.Append(nil, m))
	var piece *pieces.Piece
	for r := wire.NewReader(fields); r.Next(); {
		if r.Field() == pieces.Field {
			piece = pieces.Read(&r, piece)
		}
	}
	data, _ := a.Add(t.phone.node.Now().Mono, pieces.Source{Addr: peer, Name: m.From()}, piece)
	m, err := penguard.Codec{}.Decode(data)
	return m, err == nil
}

// deferredCheck is a check of something that a guardian did at a given time. It waits
// until that step is durable, because a crash before then undoes the step.
type deferredCheck struct {
	at    time.Duration
	check func(at time.Duration) error
}

func (r *run) whenDurable(p *phone, check func(at time.Duration) error) {
	p.deferred = append(p.deferred, deferredCheck{r.world.Elapsed(), check})
}

// runDeferred runs the checks in the order in which the guardian acted.
func (r *run) runDeferred(p *phone) error {
	deferred := p.deferred
	p.deferred = nil
	for _, d := range deferred {
		if err := d.check(d.at); err != nil {
			return err
		}
	}
	return nil
}

func (t *tap) Step(in transport.Inbound[penguard.Message]) []transport.Outbound[penguard.Message] {
	r, p := t.run, t.phone
	droppedBefore := t.Dropped()
	out := t.Guardian.Step(in)
	var complete bool
	in.Msg, complete = t.whole(&t.in, in.From, in.Msg)
	if !complete {
		return out
	}
	if in.Msg.Kind() == penguard.MessageVoteYes {
		r.noteYes(p, in.Msg.From(), in.Msg.Seq()) // before the Outcome that it may bring
	}
	r.collectEvents(p)
	r.noteAppVote(p, in.Msg, t.Dropped() != droppedBefore)
	if in.Msg.Kind() >= penguard.MessageStatus {
		r.noteArrival(p, in)
		dropped := t.Dropped() != droppedBefore
		if in.Msg.Kind() == penguard.MessageStatus {
			r.noteStatusArrival(p, in.Msg, dropped)
		}
		if !dropped {
			m := in.Msg.Clone()
			r.whenDurable(p, func(at time.Duration) error {
				r.noteTaken(p, m, at)
				return nil
			})
		}
	}
	t.collectSent(out)
	return out
}

func (t *tap) Tick(now transport.Now) []transport.Outbound[penguard.Message] {
	out := t.Guardian.Tick(now)
	t.run.collectEvents(t.phone)
	t.collectSent(out)
	return out
}

// noteArrival records what p may have learnt from a message, whatever it did with it.
func (r *run) noteArrival(p *phone, in transport.Inbound[penguard.Message]) {
	m := in.Msg
	if m.Kind() == penguard.MessageVoteYes && in.From == r.world.Node(liaisonNode).Addr() {
		r.world.Reach(relayedVote)
	}
	if m.HasSet() {
		p.lastSetAt = r.world.Elapsed()
	}
	if sender := r.named(m.From()); sender != nil {
		p.arrivedAt[sender.name] = r.world.Elapsed()
		p.metApp = p.metApp || sender.metApp
		if m.HasSet() {
			p.noteSetFrom(sender, r.world.Elapsed())
		}
	}
}

func (r *run) noteYes(p *phone, voter string, seq int) {
	r.whenDurable(p, func(time.Duration) error {
		if seq == p.sent.proposed {
			p.sent.awaited = slices.DeleteFunc(p.sent.awaited, func(name string) bool { return name == voter })
		}
		return nil
	})
}

// noteTaken records a message that p did not drop.
func (r *run) noteTaken(p *phone, m penguard.Message, at time.Duration) {
	switch {
	case m.ToIncarnation() != 0 && m.ToIncarnation() != p.sent.incarnation:
		// It is for an incarnation that is over, and only gets a leave notice.
	case m.Kind() == penguard.MessageGroupInfo:
		for _, c := range p.open {
			if c.verb == "join" && c.name == m.From() && !c.invited {
				c.invited = true
				c.hostIncarnation = m.Incarnation()
			}
		}
	case m.Kind() == penguard.MessageStatus && !m.Left() && p.lists(m.From()):
		r.noteStatus(p, m, at)
		p.noteRemovalsIn(m, r.named(m.From()))
	}
}

// collectEvents takes the events of one call together, because the Conflict that
// explains a GroupChanged comes after it.
func (r *run) collectEvents(p *phone) {
	var batch []penguard.Event
	for e, ok := p.guardian.NextEvent(); ok; e, ok = p.guardian.NextEvent() {
		batch = append(batch, e)
	}
	for i, e := range batch {
		r.whenDurable(p, func(at time.Duration) error {
			p.node.Logf("%v", eventText{e})
			return r.onEvent(p, e, batch[i+1:], at)
		})
	}
}

// eventText formats an event for the trace, only if the trace is printed.
type eventText struct{ penguard.Event }

func (e eventText) String() string {
	return fmt.Sprintf("%T%+v", e.Event, e.Event)[len("penguard."):]
}

func (t *tap) collectSent(out []transport.Outbound[penguard.Message]) {
	if len(out) == 0 {
		return
	}
	r, p := t.run, t.phone
	sight := p.sight(r.world.Elapsed())
	for _, o := range out {
		m, complete := t.whole(&t.out, o.To, o.Msg)
		if !complete || m.Kind() < penguard.MessageStatus {
			continue
		}
		if p.leavesMidRound && m.Kind() == penguard.MessageStatus {
			r.leaveMidRound(p)
		}
		to, sent := o.To, m.Clone()
		r.history.noteIncarnation(sent.Incarnation(), r.world.Elapsed())
		r.whenDurable(p, func(at time.Duration) error {
			return cmp.Or(p.onSent(sent, sight, at), r.checkScope(p, to, sent), r.checkExchange(p, sent), r.checkForApp(p, sent, sight, at))
		})
	}
}

// checkScope checks that loopback is used and handed on only where it means the right computer,
// which is the liaison's.
func (r *run) checkScope(p *phone, to transport.Addr, m penguard.Message) error {
	liaison := r.world.Node(liaisonNode)
	besideLiaison := func(q *phone) bool { return scope.Local(q.node.AddrFor(liaison)) }
	if scope.Local(to) && !besideLiaison(p) {
		return fmt.Errorf("loopback: %s looks for %s at %s, on its own computer", p.name, m.To(), to)
	}
	if m.Kind() == penguard.MessageStatus && scope.Local(m.LocalAddr()) && !besideLiaison(r.named(m.To())) {
		return fmt.Errorf("loopback: %s tells %s, on another computer, to use %s", p.name, m.To(), m.LocalAddr())
	}
	return nil
}

// sent is what a guardian's own messages have shown, since its store was last empty.
type sent struct {
	incarnation uint64
	// serial is that of its last status.
	serial uint64
	// proposed is the number of its last proposal, and closed the highest that a
	// decision or a restart has used up.
	proposed, closed int
	// proposedAt is when that proposal first left, and votedAt when its last yes did.
	proposedAt, votedAt time.Duration
	// awaited names the voters on that proposal whose yes has not come.
	awaited []string
}

// onSent checks a message of p, which then had the given sight.
func (p *phone) onSent(m penguard.Message, seen sight, at time.Duration) error {
	if !m.Left() && m.Incarnation() != 0 {
		p.sent.incarnation = m.Incarnation()
	}
	switch kind := m.Kind(); {
	case kind == penguard.MessageStatus:
		return p.onStatusSent(m, seen)
	case kind == penguard.MessageVoteYes:
		p.sent.votedAt = at
	case kind == penguard.MessageCommit, kind == penguard.MessageAbort:
		p.sent.closed = max(p.sent.closed, m.Seq())
	case kind != penguard.MessageGroupChange:
	case m.Seq() <= p.sent.closed:
		return fmt.Errorf("numbering: %s proposes under number %d, but has used up those to %d", p.name, m.Seq(), p.sent.closed)
	case m.Seq() > p.sent.proposed:
		p.sent.proposed = m.Seq()
		p.sent.proposedAt = at
		p.sent.awaited = slices.DeleteFunc(m.Guardians(), func(name string) bool { return name == p.name })
	}
	return nil
}

// onStatusSent checks that a status reports just what p's scanner sees. One without a
// serial goes to a group that p has left, and may report less, or to an app, and may
// report what p saw lately.
func (p *phone) onStatusSent(m penguard.Message, seen sight) error {
	reported := m.Sightings()
	for _, penguin := range m.Penguins() {
		reports := slices.Contains(reported, penguin.MAC)
		tag := seen[slices.Index(macs[:], penguin.MAC)]
		sees := !m.Left() && (tag.sees || (tag.mayHaveSeenLately && m.Serial() == 0))
		if reports != sees && (reports || m.Serial() != 0) {
			return fmt.Errorf("false report: %s says seen=%v of %s", p.name, reports, penguin.Name)
		}
	}
	if !m.Left() {
		p.hasNews = false
	}
	if m.Serial() == 0 {
		return nil
	}
	if m.Serial() < p.sent.serial {
		return fmt.Errorf("numbering: %s's statuses go back from serial %#x to %#x", p.name, p.sent.serial, m.Serial())
	}
	p.sent.serial = m.Serial()
	return nil
}
