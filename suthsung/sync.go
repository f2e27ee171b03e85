package suthsung

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/suthsung/internal/reconcile"
	"github.com/stepnet/stepnet/suthsung/internal/sumtree"
	"github.com/stepnet/stepnet/transport"
)

const (
	// syncDelay lets pushes that are under way arrive before logs are compared.
	syncDelay = 200 * time.Millisecond
	// feederPatience is how long the others wait for one peer's next page.
	feederPatience = 2 * time.Second
)

var errNobody = errors.New("no member's address is known")

// syncState is this end's asking on one channel. Answering needs no state.
type syncState struct {
	round    *reconcile.Round
	nextAt   transport.Time
	answerBy transport.Time
	// began is the two logs as this round found them, and before as the
	// previous one did.
	began, before logPair
	answers       int
	gave          bool
	waiting       []syncWait
}

type logPair struct{ ours, theirs sumtree.Summary }

// syncWait ties a call to a channel.
type syncWait struct {
	call *syncCall
	// rounds counts those begun since the call.
	rounds int
}

func (s *syncState) takeWaiting() []syncWait {
	waiting := s.waiting
	for i := range waiting {
		waiting[i].rounds = 0
	}
	s.waiting = nil
	return waiting
}

// syncCall is a sync with the whole room.
type syncCall struct {
	left, devices int
	err           error
	done          func(devices int, err error)
}

func (c *syncCall) end(err error) {
	if err == nil {
		c.devices++
	} else if !errors.Is(c.err, ErrNotMember) {
		c.err = err
	}
	if c.left--; c.left == 0 {
		c.done(c.devices, c.err)
	}
}

// Sync calls every device that is not connected, and compares logs with all that
// answer. It ends with [Synced] once each of them has what this device had, and
// this device what they had. It fails if there are other devices and none took
// part. An open room syncs by itself; this is for knowing when.
func (n *Node) Sync(now transport.Now, room RoomID) (transport.ID, error) {
	r, err := n.room(room)
	if err != nil {
		return 0, err
	}
	id, err := n.begin(now)
	if err != nil {
		return 0, err
	}
	r.syncAll(func(devices int, err error) {
		if devices > 0 || errors.Is(err, errNobody) {
			err = nil
		}
		n.finish(Synced{id, devices, wrap("no member could be reached", err)})
	})
	return id, nil
}

func (r *room) syncAll(done func(devices int, err error)) {
	for _, c := range r.book.contacts {
		if c.channels == 0 && r.trusts(c.Device) {
			r.call(c)
		}
	}
	if len(r.peers) == 0 {
		done(0, errNobody)
		return
	}
	call := &syncCall{left: len(r.peers), done: done}
	for _, p := range r.peers {
		p.sync.waiting, p.sync.nextAt = append(p.sync.waiting, syncWait{call: call}), transport.Due
	}
	r.node.wakeBy(transport.Due)
}

func (p *peer) syncSoon() {
	if p.open {
		p.sync.nextAt = min(p.sync.nextAt, p.node.now.Mono.Add(syncDelay))
		p.node.wakeBy(p.sync.nextAt)
	}
}

func (p *peer) onSync(m *message.Message) error {
	r, s := p.room, &p.sync
	switch m.Kind {
	case message.SyncRequest, message.SyncMore:
		p.send(reconcile.Answer(&r.log, m, p.node.cfg.PageBytes))
		return nil
	case message.Push:
		r.receive(r.check(m.Entries), p)
		return nil
	default:
	}
	if s.round == nil {
		return errOutOfPlace
	}
	if s.answers++; s.answers == 1 {
		s.began.theirs = m.Log
	}
	fresh := r.check(m.Entries)
	if len(fresh) > 0 && len(m.Ranges) > 0 && (r.feeder == nil || r.feeder == p || r.feederUntil <= p.node.now.Mono) {
		r.feeder, r.feederUntil = p, p.node.now.Mono.Add(feederPatience)
	}
	if r.receive(fresh, p); p.gone {
		return nil
	}
	if err := s.round.Take(m); err != nil {
		return err
	}
	if m.Kind == message.SyncUnnecessary {
		s.before = s.began
	}
	return nil
}

func (p *peer) tickSync() {
	n, s := p.node, &p.sync
	if s.round != nil && s.round.Waiting() && n.passed(s.answerBy) {
		p.drop(fmt.Errorf("sync: %w", errNoAnswer))
		return
	}
	// A round must not end before what it brought is in the log.
	if len(p.room.pace.entries) > 0 || p.yields() {
		return
	}
	if s.round != nil && !n.links.Full(p.addr) {
		if m, ok := s.round.Next(n.cfg.PageBytes); ok {
			s.gave, s.answerBy = s.gave || m.Kind == message.Push, n.now.Mono.Add(n.cfg.AnswerTimeout)
			p.send(m)
		}
	}
	if s.round != nil && s.round.Done() {
		p.endRound()
	}
	if s.round == nil && !p.gone && n.passed(s.nextAt) {
		p.beginRound()
	}
}

// yields lets one peer at a time supply a long stretch of the log, which all
// would otherwise send. A peer cannot hold up the others for long that way.
func (p *peer) yields() bool {
	r, s := p.room, &p.sync
	if r.feeder != nil && (r.feeder.gone || r.feeder.sync.round == nil) {
		r.feeder = nil
	}
	return r.feeder != nil && r.feeder != p && s.round != nil && !s.round.Done() &&
		!p.node.passed(min(r.feederUntil, s.answerBy))
}

func (p *peer) beginRound() {
	s := &p.sync
	round, request := reconcile.Begin(&p.room.log)
	s.round, s.began, s.answers, s.gave = round, logPair{ours: request.Log}, 0, false
	s.nextAt, s.answerBy = transport.Never, p.node.now.Mono.Add(p.node.cfg.AnswerTimeout)
	for i := range s.waiting {
		s.waiting[i].rounds++
	}
	p.send(request)
}

// endRound goes on until the logs agree or a round has changed neither, so an
// entry that one end refuses does not keep them talking.
func (p *peer) endRound() {
	s := &p.sync
	p.node.wakeBy(transport.Due) // for those that yield
	if s.round = nil; s.began != s.before {
		s.before = s.began
		p.syncSoon()
	}
	// Only the answer to a later question shows that pushed entries have arrived.
	var ended []*syncCall
	s.waiting = slices.DeleteFunc(s.waiting, func(w syncWait) bool {
		done := w.rounds > 1 || (w.rounds == 1 && !s.gave)
		if done {
			ended = append(ended, w.call)
		}
		return done
	})
	if len(s.waiting) > 0 {
		s.nextAt = transport.Due
	}
	for _, call := range ended {
		call.end(nil)
	}
}
