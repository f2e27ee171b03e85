package suthsung

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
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
	// feederPages is how many of that peer's pages may wait for their signatures to be
	// checked. With several, the cores have work while the next one travels.
	feederPages = 4
)

var errNobody = errors.New("no member's address is known")

// syncer keeps a room's log equal to those of its peers. It pushes this device's new
// entries at once, and runs anti-entropy for all the others: rounds of range-based
// set reconciliation (package reconcile), one at a time on each channel.
//
// Rounds are not periodic. One begins when a channel opens, when the log has grown by
// another peer's entries, or when Sync asks for it, so an idle room sends nothing.
type syncer struct {
	*roomEnv
	replica  *replica
	verifier *verifier
	pace     *pace
	peers    *peerTable
	dialer   *dialer

	// feeder is the peer that is supplying page after page. The rounds with all the
	// others pause until feederUntil, or each would send the same stretch of the log.
	feeder      *peer
	feederUntil transport.Time
}

// syncState is this end's asking on one channel. Answering needs no state.
type syncState struct {
	// round is nil between rounds. The next begins at nextAt.
	round    *reconcile.Round
	nextAt   transport.Time
	answerBy transport.Time
	beganAt  transport.Time
	// answers counts those in this round, and fetched the new entries in them. Pushed means
	// that it has sent entries.
	answers, fetched int
	pushed           bool
	// unchecked counts the answers whose entries are still with the verifier.
	unchecked int
	// thisRound is the two logs as this round found them, and lastRound as the
	// previous one did.
	thisRound, lastRound logPair
	waiting              []syncWait
}

// logPair sums up the logs at the two ends of a channel.
type logPair struct{ ours, theirs sumtree.Summary }

// syncCall is a sync with the whole room, for a Sync or a Join.
type syncCall struct {
	// left counts the channels that it waits for.
	left int
	// synced has each device that succeeded once, although it may have several channels.
	synced []entry.Device
	// err is the most telling failure.
	err error
	// These are the addresses at which this device was refused, and at which a link closed.
	refusedAt, closedAt []transport.Addr
	done                func(devices int, err error)
}

// endOne notes the outcome on one channel.
func (c *syncCall) endOne(p *peer, err error) {
	switch {
	case err == nil:
		if !slices.Contains(c.synced, p.device) {
			c.synced = append(c.synced, p.device)
		}
	case p.purpose == forCopy:
		// Nobody was known to be there.
	default:
		c.noteFailure(p, err)
	}
	c.left--
	if c.left == 0 {
		c.done(len(c.synced), cmp.Or(c.err, errNobody))
	}
}

func (c *syncCall) noteFailure(p *peer, err error) {
	switch {
	case errors.Is(err, ErrNotMember):
		c.refusedAt = append(c.refusedAt, p.addr)
	case errors.Is(err, transport.ErrLinkClosed):
		c.closedAt = append(c.closedAt, p.addr)
	}
	// Of all errors a refusal tells the user most, so no later one replaces it.
	if !errors.Is(c.err, ErrNotMember) {
		c.err = fmt.Errorf("%s: %w", p.place(), err)
	}
}

// wasCutShort reports whether a link closed under a device that has not refused this one.
func (c *syncCall) wasCutShort() bool {
	return slices.ContainsFunc(c.closedAt, func(addr transport.Addr) bool { return !slices.Contains(c.refusedAt, addr) })
}

// syncWait ties a call to a channel.
type syncWait struct {
	call *syncCall
	// rounds counts those begun since the call. An earlier one does not cover the log
	// as the call found it.
	rounds int
}

// takeWaiting removes the calls, which start afresh on whichever channel gets them.
func (s *syncState) takeWaiting() []syncWait {
	waiting := s.waiting
	for i := range waiting {
		waiting[i].rounds = 0
	}
	s.waiting = nil
	return waiting
}

// takeOver moves the calls here from a channel that this one replaces.
func (s *syncState) takeOver(old *syncState) { s.waiting = append(s.waiting, old.takeWaiting()...) }

// syncAll calls the absent devices, and then waits for a round on every channel, or
// for the channel's end.
func (s *syncer) syncAll(call *syncCall) {
	s.dialer.callAll()
	for _, p := range s.peers.list {
		if p.purpose != inBackground {
			s.include(p, call)
		}
	}
	if call.left == 0 {
		call.done(0, errNobody)
	}
}

// include has a call wait for a round on a channel, unless it does already.
func (s *syncer) include(p *peer, call *syncCall) {
	if slices.ContainsFunc(p.sync.waiting, func(w syncWait) bool { return w.call == call }) {
		return
	}
	call.left++
	p.sync.waiting = append(p.sync.waiting, syncWait{call: call})
	p.sync.nextAt = transport.Due
	s.wakeBy(transport.Due)
}

// syncSoon plans a round with a peer whose log may differ from ours.
func (s *syncer) syncSoon(p *peer) {
	if p.isOpen() {
		p.sync.nextAt = min(p.sync.nextAt, s.after(syncDelay))
		s.wakeBy(p.sync.nextAt)
	}
}

// push sends this device's new entries to all peers. A peer whose link is full gets
// them in a round instead, which waits for the link (flow control).
func (s *syncer) push(drafts []draft) {
	for page := range pages(len(drafts), s.cfg.PageBytes, func(i int) []byte { return drafts[i].Raw }) {
		for _, p := range s.peers.list {
			if !p.isOpen() {
				continue
			}
			if s.links.Full(p.addr) {
				s.syncSoon(p)
			} else {
				p.send(message.Message{Kind: message.Push, Entries: page})
				p.contact.entries += len(page)
			}
		}
	}
}

// pages groups count entries into messages of about pageBytes each.
func pages(count, pageBytes int, raw func(i int) []byte) iter.Seq[[][]byte] {
	return func(yield func([][]byte) bool) {
		for i := 0; i < count; {
			var page [][]byte
			for size := 0; i < count && size < pageBytes && len(page) < message.MaxEntries; i++ {
				page = append(page, raw(i))
				size += len(raw(i))
			}
			if !yield(page) {
				return
			}
		}
	}
}

// onOpen plans the first round. One round teaches both ends, so only the end that
// dialled begins it, unless a call at the other end needs a round of its own.
func (s *syncer) onOpen(p *peer) {
	if p.channel.Initiator() || len(p.sync.waiting) > 0 {
		p.sync.nextAt = transport.Due
	}
}

func (s *syncer) onEnd(p *peer, cause error) {
	for _, w := range p.sync.takeWaiting() {
		w.call.endOne(p, cause)
	}
}

func (s *syncer) onMessage(p *peer, m *message.Message) error {
	switch m.Kind {
	case message.SyncRequest, message.SyncMore:
		// An answer tells the peer that what it pushed before has arrived.
		question := message.Message{Kind: m.Kind, Log: m.Log, Latest: m.Latest, Ranges: m.Ranges}
		s.verifier.inTurn(p, func() { s.answer(p, &question) })
		return nil
	case message.Push:
		s.verifier.check(m.Entries, p, func(fresh []*entry.Entry) {
			p.contact.entries += len(fresh)
			s.pace.receive(fresh, p)
		})
		return nil
	default:
		return s.onAnswer(p, m)
	}
}

func (s *syncer) answer(p *peer, question *message.Message) {
	if question.Kind == message.SyncRequest {
		p.contact.entries = question.Log.Count
	}
	p.send(reconcile.Answer(&s.replica.log, question, s.cfg.PageBytes))
}

// onAnswer lets the round compare an answer's ranges while its entries are checked. Those
// lie outside the ranges, so the round does not ask for them again.
func (s *syncer) onAnswer(p *peer, m *message.Message) error {
	state := &p.sync
	if state.round == nil {
		return errOutOfPlace
	}
	state.answers++
	if state.answers == 1 {
		state.thisRound.theirs = m.Log
		p.contact.entries = m.Log.Count
		p.contact.noteRoundTrip(s.now.Mono.Sub(state.beganAt))
	}
	state.unchecked++
	hasMore := len(m.Ranges) > 0
	s.verifier.check(m.Entries, p, func(fresh []*entry.Entry) { s.onFetched(p, fresh, hasMore) })
	if p.isClosed() {
		// The entries have put their own sender out.
		return nil
	}
	if err := state.round.Take(m); err != nil {
		return err
	}
	if m.Kind == message.SyncUnnecessary {
		// The logs agree, so no further round has to confirm it.
		state.lastRound = state.thisRound
		p.contact.entries = state.thisRound.ours.Count
	}
	return nil
}

// onFetched takes in the new entries of an answer, once they are checked.
func (s *syncer) onFetched(p *peer, fresh []*entry.Entry, hasMore bool) {
	p.sync.unchecked--
	p.sync.fetched += len(fresh)
	// A peer stays the feeder only while it delivers entries that are new, so it cannot
	// hold up the others for long.
	mayFeed := s.feeder == nil || s.feeder == p || s.feederUntil <= s.now.Mono
	if len(fresh) > 0 && hasMore && mayFeed {
		s.feeder = p
		s.feederUntil = s.after(feederPatience)
	}
	s.pace.receive(fresh, p)
}

// tick does what is due on one open channel.
func (s *syncer) tick(p *peer) transport.Time {
	state := &p.sync
	answerBy := transport.Never
	if state.round != nil && state.round.Waiting() {
		answerBy = state.answerBy
	}
	if answerBy <= s.now.Mono {
		p.drop(fmt.Errorf("sync: %w", errNoAnswer))
		return transport.Never
	}
	// A round must not end before what it brought is in the log.
	if s.pace.holdsEntries() {
		return answerBy
	}
	return min(answerBy, s.tickRound(p))
}

// tickRound continues, ends or begins a round, unless it must make way for the feeder.
func (s *syncer) tickRound(p *peer) transport.Time {
	state := &p.sync
	if s.feeder != nil && (s.feeder.isClosed() || s.feeder.sync.round == nil) {
		s.feeder = nil
	}
	if state.round != nil {
		otherFeeds := s.feeder != nil && s.feeder != p
		resumeAt := min(s.feederUntil, state.answerBy)
		if otherFeeds && !state.round.Done() && s.now.Mono < resumeAt {
			return resumeAt
		}
		s.continueRound(p)
	}
	if state.round != nil || p.isClosed() {
		return transport.Never
	}
	if s.now.Mono < state.nextAt {
		return state.nextAt
	}
	s.beginRound(p)
	return transport.Never
}

func (s *syncer) beginRound(p *peer) {
	state := &p.sync
	round, request := reconcile.Begin(&s.replica.log)
	state.round = round
	state.thisRound = logPair{ours: request.Log}
	state.beganAt = s.now.Mono
	state.answers = 0
	state.fetched = 0
	state.pushed = false
	state.nextAt = transport.Never
	state.answerBy = s.after(s.cfg.AnswerTimeout)
	for i := range state.waiting {
		state.waiting[i].rounds++
	}
	p.send(request)
}

// continueRound sends at most one message. Sending asks for another Tick, and by then
// the driver has said whether the link is full.
func (s *syncer) continueRound(p *peer) {
	state := &p.sync
	// Only the feeder is asked ahead, since any other may be sending the same entries.
	mayAsk := state.unchecked == 0 || (s.feeder == p && state.unchecked < feederPages)
	if mayAsk && !s.links.Full(p.addr) {
		m, ok := state.round.Next(s.cfg.PageBytes)
		if ok {
			state.pushed = state.pushed || m.Kind == message.Push
			state.answerBy = s.after(s.cfg.AnswerTimeout)
			p.send(m)
		}
	}
	if state.round.Done() && state.unchecked == 0 {
		s.endRound(p)
	}
}

// endRound plans another, until the logs agree or a round has changed neither. So an
// entry that one end refuses does not keep them talking.
func (s *syncer) endRound(p *peer) {
	state := &p.sync
	state.round = nil
	if state.fetched > 0 {
		s.note(noteCaughtUp, p.view(), uint64(state.fetched), nil)
	}
	// If this peer was the feeder, the other rounds can go on.
	s.wakeBy(transport.Due)
	if state.thisRound != state.lastRound {
		state.lastRound = state.thisRound
		s.syncSoon(p)
	}
	var served []*syncCall
	unserved := state.waiting[:0]
	for _, w := range state.waiting {
		// Only the answer to a later question shows that pushed entries have arrived.
		if w.rounds > 1 || (w.rounds == 1 && !state.pushed) {
			served = append(served, w.call)
		} else {
			unserved = append(unserved, w)
		}
	}
	state.waiting = unserved
	if len(unserved) > 0 {
		state.nextAt = transport.Due
	}
	// This comes last, since the end of a Join can close the room or begin another call.
	for _, call := range served {
		call.endOne(p, nil)
	}
}
