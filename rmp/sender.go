package rmp

import (
	"time"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/internal/pure/timer"
	"github.com/stepnet/stepnet/rmp/internal/congestion"
	"github.com/stepnet/stepnet/transport"
)

const (
	// maxProbeInterval keeps the back-off short: one small datagram at this rate
	// congests nothing, and a path that heals is noticed at once.
	maxProbeInterval = 250 * time.Millisecond
	// probesPerTimeout shortens it further under a short timeout, or a few
	// lost probes would be enough to give up a peer that is there.
	probesPerTimeout = 8
	// stepsToRestart is how many steps of the back-off mean that all that was learnt
	// of the path's capacity is void.
	stepsToRestart = 6
	// crowdedProbes is how many probes make one step in a queue that others keep full.
	crowdedProbes = 4
	// probesToMove is the probe at which a peer is sought where its last SACK came from.
	probesToMove = 2
	// udpOverhead is what the IP and UDP headers add to a datagram.
	udpOverhead = 28
)

// sender is the sending end of a windowed session. It cuts an outbox into segments,
// and sends each until it has arrived. Two windows hold it back: the receiver's
// (flow control), and its own estimate of what the path carries (congestion control).
type sender struct {
	env    *env
	outbox *outbox
	// peer gives the address to send to, and the SACK that a segment may carry.
	peer *peer
	// key is the nonce until the WELCOME comes, and then the session id.
	key uint64

	// segments holds those that were sent, from the first that is not acknowledged.
	segments fifo.Queue[segment]
	// first is the number of that segment.
	first uint64
	// edge is the number of the first segment that the receiver has no room for.
	edge uint64
	// alignedAt is a position in the stream at which a message is known to begin.
	alignedAt uint64
	// blocked means that only a SACK or a timer can let more out, so a new message
	// need not cause a Tick.
	blocked bool
	// receiverBusy means that the receiver is short of memory. Only probes leave.
	receiverBusy bool

	flight     flight
	rtt        rttEstimate
	congestion congestion.Controller
	mtu        pathMTU

	sentAt   transport.Time // of the last transmission
	probedAt transport.Time
	// probes counts the HELLOs or probes since the last useful answer.
	probes int
}

// segment is a numbered piece of the stream. Its bytes stay in the outbox.
type segment struct {
	position uint64
	stamp    uint64 // of its latest transmission
	size     int32
	aligned  bool // it begins with a message
}

func newSender(env *env, p *peer, outbox *outbox, nonce uint64) *sender {
	return &sender{
		env:        env,
		outbox:     outbox,
		peer:       p,
		key:        nonce,
		first:      firstNumber,
		flight:     newFlight(),
		congestion: congestion.New(),
		mtu:        newPathMTU(&env.sizes),
	}
}

// open takes in what the WELCOME says.
func (s *sender) open(now transport.Time, session uint64, window int) {
	// After a repeated HELLO, it is not known which one was answered (Karn's rule).
	if s.probes == 1 {
		s.rtt.sample(now.Sub(s.sentAt), 0)
		s.congestion.Open(s.rtt.smoothed)
	}
	s.key = session
	s.edge = firstNumber + uint64(min(window, maxWindow))
	s.probes = 0
	s.blocked = false
}

// next returns the number that the next new segment will get.
func (s *sender) next() uint64 { return s.first + uint64(s.segments.Len()) }

// segment returns one that has been sent and is not yet acknowledged.
func (s *sender) segment(seq uint64) *segment { return s.segments.At(int(seq - s.first)) }

// probeAt returns when silence calls for a probe. The silence began no earlier than
// heardAt. A SACK with no news does not break it: the timeout runs on, so if late
// duplicates could put off the probes, a peer would be given up without being asked.
func (s *sender) probeAt(heardAt transport.Time) transport.Time {
	first := max(s.rtt.timeout(), min(s.congestion.ProbeGap(), maxProbeInterval))
	interval := timer.Backoff(first, maxProbeInterval, s.probes/s.probesPerStep())
	// One huge round trip would put off the probes for too long. So would new segments that
	// leave at the slow pace which follows from it.
	latest := max(s.probedAt, heardAt).Add(s.env.cfg.Timeout / probesPerTimeout)
	return min(max(s.sentAt, heardAt).Add(interval), latest)
}

// probesPerStep returns how many probes go unanswered before their interval doubles. A short queue
// beside TCP turns most of them away, and a flow that soon waited long would lose its share.
func (s *sender) probesPerStep() int {
	if s.congestion.Crowded() {
		return crowdedProbes
	}
	return 1
}

// tick sends what an open session may send, and returns when it is next due.
func (s *sender) tick(now, heardAt transport.Time) transport.Time {
	s.congestion.Tick(s.env.unixNano)
	lossAt := s.tickLossDetection(now)
	sendAt := s.tickSending(now)
	switch {
	case now >= s.probeAt(heardAt):
		s.probe(now)
	case s.outbox.urgentSent():
		// The segment that somebody waits for has already left without the flag.
		s.transmit(now, noSegment, flagUrgent)
	}
	s.searchMTU(now)
	return min(lossAt, sendAt, s.probeAt(heardAt))
}

// tickSending sends lost segments and then new ones, as far as the windows allow.
// It returns when it can send more, or Never if that takes a SACK or a new message.
func (s *sender) tickSending(now transport.Time) transport.Time {
	s.blocked = true
	if s.receiverBusy {
		return transport.Never
	}
	for {
		s.skipArrivedLosses()
		repairing := s.flight.lost.Len() > 0
		switch {
		case !repairing && s.outbox.unsent() == 0:
			s.blocked = false
			return transport.Never
		case !repairing && s.next() >= s.edge:
			return transport.Never
		case s.env.out.full():
			return now
		}
		sendAt := s.congestion.Admit(now)
		switch {
		case sendAt > now:
			return sendAt
		case repairing:
			s.retransmit(now)
		default:
			s.sendNewSegment(now)
		}
	}
}

// sendNewSegment cuts the next segment from the stream.
func (s *sender) sendNewSegment(now transport.Time) {
	box := s.outbox
	seq := s.next()
	size := min(box.unsent(), s.mtu.segmentBytes())
	if size < box.unsent() && s.mtu.bytes < s.env.sizes.ceiling {
		s.mtu.needed = true
	}
	s.segments.Push(segment{position: box.sent, size: int32(size), aligned: box.sent == s.alignedAt})
	box.sent += uint64(size)
	if box.unsent() == 0 {
		s.alignedAt = box.sent
	}
	var flags byte
	if box.urgentSent() || (box.unsent() > 0 && s.congestion.NeedsPromptAcks()) {
		flags = flagUrgent
	}
	s.transmit(now, seq, flags)
}

// retransmit sends the oldest lost segment again.
func (s *sender) retransmit(now transport.Time) {
	seq, _ := s.flight.lost.Pop()
	if seq == s.first {
		s.suspectBlackHole(now)
	}
	s.transmit(now, seq, flagUrgent)
	// Everything behind the segment waits for it, so a flow with room to spare
	// pays for a second copy rather than risk another round trip.
	littleElseToSend := s.outbox.unsent() < s.mtu.segmentBytes() && s.flight.lost.Len() == 0
	if littleElseToSend && s.congestion.HasSpareRoom() {
		s.transmit(now, seq, flagUrgent)
	}
}

// probe breaks a silence. The answer shows what was lost, or that the receiver's
// window has opened. The probe carries the oldest unacknowledged segment, if there
// is one, since that is the one that holds up delivery.
func (s *sender) probe(now transport.Time) {
	s.probes++
	s.probedAt = now
	// Probes of a shut window or a busy receiver say nothing about the path.
	if s.probes == stepsToRestart*s.probesPerStep() && s.congestion.InFlight() > 0 && !s.receiverBusy {
		s.congestion.Restart()
	}
	if p := s.peer; s.probes >= probesToMove && p.sackFrom != "" && !p.followsSacks {
		p.followsSacks = true
		s.env.book.Add(transport.Note{Kind: notePeerMoved, Peer: p.addr, Name: string(p.sackFrom)})
	}
	seq := uint64(noSegment)
	if s.segments.Len() > 0 {
		seq = s.first
		s.suspectBlackHole(now)
	}
	s.transmit(now, seq, flagUrgent)
}

// transmit sends a segment, or an empty probe for noSegment, under a new stamp.
func (s *sender) transmit(now transport.Time, seq uint64, flags byte) {
	out := packet{kind: kindSegment, flags: flags, session: s.key, seq: uint32(seq), stamp: uint32(s.flight.nextStamp)}
	var head, tail []byte
	if seq != noSegment {
		seg := s.segment(seq)
		if seg.stamp != 0 {
			s.peer.resends++
			s.env.counts.resends++
		}
		seg.stamp = s.flight.nextStamp
		head, tail = s.outbox.span(seg.position, int(seg.size))
		if seg.aligned {
			out.flags |= flagAligned
		}
	}
	size := len(head) + len(tail)
	sackFits := size+sackHeader <= s.mtu.segmentBytes()
	if r := s.peer.receiver; r != nil && sackFits && r.canPiggyback() {
		out.flags |= flagSack
		out.sack = r.takeSack(now)
	}
	if flags&flagUrgent != 0 && s.outbox.urgentSent() {
		s.outbox.clearUrgent()
	}
	if size > s.mtu.segmentBytes() {
		s.sendPieces(seq)
	} else {
		s.env.out.sendWithBody(s.peer.path(), &out, head, tail)
		s.env.out.last().DontFragment = s.mtu.dontFragment()
	}

	cost := size + segmentHeader + udpOverhead
	s.congestion.Sent(now, s.flight.nextStamp, cost)
	s.flight.add(now, seq, cost)
	s.sentAt = now
}

// sackResult says what a SACK was worth.
type sackResult uint8

const (
	// sackImpossible acknowledges something that was never sent, and is ignored.
	sackImpossible sackResult = iota
	// sackStale was overtaken by a newer one, and is ignored.
	sackStale
	// sackRepeated is applied, but its numbers are those of the one before.
	sackRepeated
	// sackNew is applied, and shows that the peer is alive. A live peer always has
	// one to give, because it echoes the stamp of each probe.
	sackNew
)

// onSack takes in an acknowledgement, and moves the outbox's released position
// past the segments that have arrived in order.
func (s *sender) onSack(now transport.Time, ack *sack) sackResult {
	next := widen(ack.next, s.first)
	stamp := widen(ack.stamp, s.flight.nextStamp)
	if next > s.next() || stamp >= s.flight.nextStamp {
		return sackImpossible
	}
	if next < s.first || stamp < s.flight.echoed {
		return sackStale
	}
	edge := max(s.edge, next+uint64(min(ack.window, maxWindow)))
	result := sackRepeated
	if stamp > s.flight.echoed || next > s.first || edge > s.edge {
		result = sackNew
	}

	s.edge = edge
	s.receiverBusy = ack.flags&flagBusy != 0
	// While the receiver takes nothing, the probes keep slowing down.
	receiverHasRoom := !s.receiverBusy && edge > next
	if next > s.first || receiverHasRoom {
		s.probes = 0
	}
	for s.first < next {
		seg, _ := s.segments.Pop()
		s.outbox.released = seg.position + uint64(seg.size)
		s.first++
		s.mtu.repeats = 0
	}
	s.onEcho(now, stamp, ack)
	return result
}
