package rmp

import (
	"math"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// receiver is the receiving end of an open windowed session. It puts segments back
// in order, and writes the SACKs that say what it has and how much more it takes.
type receiver struct {
	env     *env
	pool    *receivePool
	session *session
	peer    *peer

	// path is where the newest segment came from, and so where replies go.
	path transport.Addr
	// movedTo is its key in the sessionTable's map of that name. A link that times out resets path alone.
	movedTo transport.Addr
	heardAt transport.Time
	// dataAt is when the last segment came, and dataGap how long after the one before.
	dataAt  transport.Time
	dataGap time.Duration

	inbox    *inbox        // the stream below next
	early    reorderBuffer // the segments above next
	next     uint64        // the first segment that has not arrived
	edge     uint64        // the first segment that the sender may not send
	partials []partial     // the segments that lack pieces, in order

	stamp   uint64 // the highest that has arrived
	stampAt transport.Time

	// These describe the next SACK.
	sackAt         transport.Time // when it is due, or Never if none is owed
	unacknowledged int            // transmissions since the last one
	extraSacks     int            // further copies to send
	flags          byte
}

func newReceiver(env *env, pool *receivePool, p *peer, s *session) *receiver {
	r := &receiver{
		env:     env,
		pool:    pool,
		session: s,
		peer:    p,
		path:    p.addr,
		inbox:   pool.newInbox(p.addr),
		next:    firstNumber,
		edge:    firstNumber + windowFor(env.windowBytes),
		stamp:   firstNumber - 1,
		sackAt:  transport.Never,
	}
	r.inbox.receiver = r
	return r
}

// windowFor returns how many segments of the largest size fit in so many bytes.
func windowFor(bytes int) uint64 { return uint64(min(max(bytes, 0)/MaxDatagramBytes, maxWindow)) }

// possibleEdge returns the edge that the unread messages leave room for. This is the
// flow control. A message that is not yet whole does not count, or one longer than
// the window could never arrive.
func (r *receiver) possibleEdge() uint64 {
	return r.next + windowFor(r.env.windowBytes-r.inbox.unread())
}

// windowOpened reports whether reading has made enough room to tell a sender that may
// be waiting for it: half of the window is used, and a quarter more can be offered.
func (r *receiver) windowOpened() bool {
	whole := windowFor(r.env.windowBytes)
	return r.edge-r.next <= whole/2 && r.possibleEdge() > r.edge+whole/4
}

func (r *receiver) has(seq uint64) bool { return seq < r.next || r.early.has(seq-r.next) }

// noteTransmission records the stamp and source of a segment or probe. It returns
// whether the stamp directly follows the highest so far.
func (r *receiver) noteTransmission(now transport.Time, from transport.Addr, p *packet) (inTurn bool) {
	r.heardAt = now
	r.flags &^= flagBusy
	if len(p.payload) > 0 {
		if r.dataAt != 0 {
			r.dataGap = now.Sub(r.dataAt)
		}
		r.dataAt = now
	}
	// A sender has no use for this flag until its segments are long, or it asks with a probe.
	if len(p.payload) == 0 || len(p.payload) > maxPieceBytes {
		r.flags |= flagDiscovers
	}
	stamp := widen(p.stamp, r.stamp)
	inTurn = stamp == r.stamp+1
	switch {
	case stamp > r.stamp:
		r.stamp = stamp
		r.stampAt = now
		// Only the newest may move the path, or an old duplicate would undo the move.
		r.follow(from)
	case len(p.payload) > 0 && !r.has(widen(p.seq, r.next)):
		// It was overtaken, and it is not a duplicate.
		r.flags |= flagReordered
	}
	return inTurn
}

// follow sends all that is for the peer, in both directions, to where its newest segment came from.
func (r *receiver) follow(from transport.Addr) {
	r.peer.forgetSackSource()
	if from != r.path {
		r.path = from
		r.env.book.Add(transport.Note{Kind: notePeerMoved, Peer: r.peer.addr, Name: string(from)})
	}
}

// appendInOrder adds segment next to the stream, and then the early segments that
// waited for it. It returns false if the stream is malformed.
func (r *receiver) appendInOrder(payload []byte) bool {
	ok := r.pool.appendStream(r.inbox, payload)
	r.early.shift()
	r.next++
	for ok && r.early.has(0) {
		buf := r.early.shift()
		ok = r.pool.appendStream(r.inbox, buf)
		r.pool.putBuffer(buf)
		r.next++
	}
	if r.early.empty() && r.pool.scarce() {
		r.early.discard(r.pool)
	}
	return ok
}

// canPiggyback reports whether a SACK is owed that a segment could carry. Such a SACK
// has no bitmap and is sent once.
func (r *receiver) canPiggyback() bool {
	return r.sackAt != transport.Never && r.early.empty() && r.extraSacks == 0
}

// takeSack returns the SACK that is owed, without its bitmap. The caller must send it.
func (r *receiver) takeSack(now transport.Time) sack {
	// The edge never moves back, since the sender may already have used it.
	r.edge = max(r.edge, r.possibleEdge())
	r.unacknowledged = 0
	r.sackAt = transport.Never
	return sack{
		session: r.session.id,
		next:    uint32(r.next),
		stamp:   uint32(r.stamp),
		window:  uint16(r.edge - r.next),
		delay:   uint16(min(now.Sub(r.stampAt)/delayUnit, math.MaxUint16)),
		flags:   r.flags,
	}
}

// sendSack sends a SACK in a datagram of its own.
func (r *receiver) sendSack(now transport.Time) {
	var space [maxWindow / 8]byte
	bitmap := r.early.bitmap(&space)
	p := packet{kind: kindSack, sack: r.takeSack(now)}
	for range 1 + r.extraSacks {
		r.env.out.sendWithBody(r.path, &p, bitmap, nil)
	}
	r.extraSacks = 0
}
