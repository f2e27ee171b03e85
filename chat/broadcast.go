package chat

import "github.com/stepnet/stepnet/transport"

// framesPerTick bounds the work of one Tick, though every member gets a frame.
const framesPerTick = 64

// broadcaster is the part of a leader that sends the log to each member, in frames
// of one or more entries. After a loss it goes back to where the member stands
// (go-back-N).
type broadcaster struct {
	*env
	members *membership
	log     *log

	// stable is the index up to which every member has the log. No election can need
	// those entries, so the leader forgets them, and tells the members to do the same.
	stable uint64
	// heartbeat is what the next heartbeat says, apart from the position.
	heartbeat Message
}

// advanceStable takes account of the ACKs and evictions since the last Tick.
func (b *broadcaster) advanceStable() {
	b.stable = b.log.last()
	for _, p := range b.members.peers {
		b.stable = min(b.stable, p.progress.acked)
	}
	b.log.trim(b.stable)
}

// allStable reports whether every member has the whole log.
func (b *broadcaster) allStable() bool { return b.stable == b.log.last() }

// flush sends each member the entries that it has not been sent, and a heartbeat if
// one is due. It reports whether it held anything back until an ACK comes.
func (b *broadcaster) flush(heartbeat bool) (heldBack bool) {
	for _, p := range b.members.peers {
		if b.tooEarlyFor(p) {
			p.progress.restartTimeouts(b.now) // It has been sent nothing to answer.
			heldBack = true
			continue
		}
		heldFrame := b.sendFrames(p)
		heldBack = heldBack || heldFrame
		if heartbeat {
			// A heartbeat is small, and goes even on a full link.
			b.heartbeat.at = b.log.at(p.progress.cursor.sent)
			b.sendTo(p, b.heartbeat)
		}
	}
	return heldBack
}

// tooEarlyFor reports whether p is a newcomer, and some member lacks an entry from
// before its first view. A newcomer's log starts at that view. If it were let in and
// won an election, it could not help that member.
func (b *broadcaster) tooEarlyFor(p *peer) bool {
	return p.progress.newcomer && b.stable+1 < p.progress.firstView
}

// sendFrames sends p its share of this Tick's frames. It reports whether it held
// back the last one, which can still grow, until an ACK comes: see eagerFrames.
func (b *broadcaster) sendFrames(p *peer) (heldBack bool) {
	progress := p.progress
	for frames := 0; progress.cursor.sent < b.log.last() && !b.links.Full(p.route); frames++ {
		if frames > framesPerTick/len(b.members.peers) {
			b.wakeBy(transport.Due)
			return false
		}
		frame, end := b.log.frame(progress.cursor.sent)
		if end == b.log.last() && progress.manyFramesInFlight() {
			return true
		}
		progress.noteFrame(end)
		b.sendTo(p, frame)
	}
	return false
}

// sendTo adds what every message of a leader carries. A member answers once in each
// Heartbeat, so only a silence beyond that is reported to it as unheard.
func (b *broadcaster) sendTo(p *peer, m Message) {
	m.round = p.progress.cursor.round
	if m.at.view == b.members.view.id {
		// The index holds for the members of the present view. One that is still in an earlier
		// view would take it to cover those who were evicted since, and might leave on that.
		m.stable = b.stable
	}
	m.unheard = max(b.now.Sub(p.progress.heardAt)-b.cfg.Heartbeat, 0)
	b.send(p.route, p.id, m)
}

// onResend goes back to the first entry that the member lacks. One that is joining
// or merging names a position outside this log, and is sent its first view again.
func (b *broadcaster) onResend(p *peer, m *Message) {
	received := p.progress.acked
	if b.log.holds(m.at) {
		received = max(received, m.at.index)
	}
	if p.progress.cursor.mayRewind(b.now, m.round, received) {
		p.progress.cursor.rewind(received, b.now.Add(b.cfg.repeatInterval()))
		b.wakeBy(transport.Due)
	}
}
