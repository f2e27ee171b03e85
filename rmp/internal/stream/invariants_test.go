package stream

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// This file checks the invariants that the package's doc lists.

// The rules that have excuses. The other invariants have none.
const (
	ruleNoNeedlessFailure = "no needless failure"
	ruleDeathIsNoticed    = "a death is noticed in time"
)

const (
	timeout = 10 * time.Second
	linger  = 11 * time.Second
	// noticeTime allows for a keep-alive, rmp's timeout, and a packet that comes late.
	noticeTime = keepAlive + timeout + 6*time.Second
	// staleLinkTime is how long a link to a dead process can last: idle, and then unanswered.
	staleLinkTime = 20*time.Second + timeout
	// usualProbe is how soon rmp repeats a packet on a path with a short round trip.
	usualProbe = 250 * time.Millisecond
)

// connection is what the checks know of one Dial.
type connection struct {
	number    int
	from, to  int
	dialledAt time.Duration
	ends      [2]*end // the dialling one, and the accepted one or nil
	failed    bool    // an end has failed, and that was judged
}

// end is one end of a connection, with what its application has done.
type end struct {
	conn   *connection
	side   int
	node   *sim.Node
	boots  int
	stream *Stream

	toWrite, written, read int
	stalled                bool // it does not read
	finished               bool // it has called CloseWrite or Close
	closed, ended, sawEOF  bool
	// delivered means that it has closed, and heard that all its bytes have arrived.
	delivered bool
	// held is what it had read or could read when it closed.
	held int
}

func (e *end) String() string { return fmt.Sprintf("connection %d at %v", e.conn.number, e.node) }

func (e *end) other() *end { return e.conn.ends[1-e.side] }

func (e *end) alive() bool { return e.node.Up() && e.node.Boots() == e.boots }

// content returns bytes that depend on the connection, the direction and their place.
func (c *connection) content(side, from, size int) []byte {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(uint32(from+i+(2*c.number+side)*7919) * 2654435761 >> 24)
	}
	return data
}

// checkRead judges the result of one Read, and records it.
func (e *end) checkRead(data []byte, err error) error {
	writer := e.other()
	if len(data) > 0 {
		if writer == nil || e.read+len(data) > writer.written || !bytes.Equal(data, e.conn.content(writer.side, e.read, len(data))) {
			return fmt.Errorf("prefix: %v read %d bytes at %d that were not written there", e, len(data), e.read)
		}
		e.read += len(data)
	}
	if errors.Is(err, io.EOF) {
		e.sawEOF = true
		if writer == nil || !writer.finished || e.read != writer.written {
			return fmt.Errorf("false EOF: %v, after %d bytes", e, e.read)
		}
	}
	return nil
}

// checkConfirmed holds the writer's count of confirmed bytes against its reader, which
// must have been accepted.
func (e *end) checkConfirmed() error {
	reader := e.other()
	held := reader.held
	if !reader.closed {
		held = reader.read + reader.stream.in.buffer.Len()
	}
	if confirmed := e.written - int(e.stream.Unconfirmed()); confirmed > held {
		return fmt.Errorf("false confirmation: %v counts %d bytes, but its peer got %d", e, confirmed, held)
	}
	return nil
}

func (e *end) checkBounds() error {
	s := e.stream
	window := min(firstWindowBytes+e.read, s.node.cfg.WindowBytes)
	if s.in.buffer.Len() > window || s.out.buffer.Len() > sendBufferBytes {
		return fmt.Errorf("bounds: %v holds %d bytes to read and %d to send", e, s.in.buffer.Len(), s.out.buffer.Len())
	}
	return nil
}

// checkEnd judges why a stream has ended.
func (s *system) checkEnd(e *end) error {
	err, peer, listener := e.stream.Err(), e.other(), s.apps[e.conn.to]
	mayRefuse := listener.refusing || listener.refusingUntil >= e.conn.dialledAt
	switch {
	case errors.Is(err, ErrClosed) && e.closed && !e.stream.Opened():
		return nil
	case errors.Is(err, ErrPeerClosed):
		return s.checkCleanEnd(e, peer)
	case errors.Is(err, ErrRefused) && !errors.Is(err, errNoStreams) && mayRefuse:
		s.world.Reach(reachRefused)
		return nil
	case errors.Is(err, ErrReset) && peer == nil && listener.stoppedAt >= e.conn.dialledAt:
		s.world.Reach(reachBacklogReset)
		return nil
	case errors.Is(err, errOutOfPlace):
		return fmt.Errorf("protocol: %v: %w", e, err)
	case e.conn.failed:
		return nil // it follows from the failure of the other end
	}
	e.conn.failed = true
	if !s.mayFail(e.conn) && !s.timedOutOnSlowPath(e) {
		s.world.Checked(ruleNoNeedlessFailure)
		return fmt.Errorf("needless failure: %v: %w", e, err)
	}
	s.world.Excused(ruleNoNeedlessFailure)
	if errors.Is(err, transport.ErrUnreachable) {
		s.world.Reach(reachTimeout)
	} else {
		s.world.Reach(reachReset)
	}
	return nil
}

// checkCleanEnd judges a stream that ended by an exchange of CLOSEs.
func (s *system) checkCleanEnd(e, peer *end) error {
	peerClosed := peer != nil && peer.closed
	switch {
	case !e.closed && !peerClosed:
		return fmt.Errorf("false close: %v ended, though neither end has closed", e)
	case e.stream.Unconfirmed() > 0 && !peerClosed:
		return fmt.Errorf("close lost data: %v left %d bytes unconfirmed", e, e.stream.Unconfirmed())
	case e.stream.Unconfirmed() > 0:
		s.world.Reach(reachDiscarded)
	}
	if s.mayFail(e.conn) {
		s.world.Excused(ruleNoNeedlessFailure)
	} else {
		s.world.Checked(ruleNoNeedlessFailure)
	}
	return nil
}

// mayFail reports whether a fault can explain the failure of c. These cannot: a reader
// that stalls, idleness, short outages, scattered loss, and a restart of the dialling
// node before it dialled.
func (s *system) mayFail(c *connection) bool {
	w := s.world
	now, earlier := w.Elapsed(), c.dialledAt-staleLinkTime
	return w.Touched(sim.CrashFaults, c.dialledAt, now, c.from) ||
		w.Touched(sim.CrashFaults, earlier, now, c.to) ||
		w.Touched(sim.Rebind, earlier, now, c.from) ||
		longOutage(w.Incidents(sim.LinkFaults|sim.Pause|sim.Loss|sim.Corruption, c.dialledAt-timeout, now, c.from, c.to), usualProbe)
}

// timedOutOnSlowPath reports whether e has run out of Linger, or of the time for its handshake,
// while packets were held up for long. Those limits hold even on a path that moves. Long delays
// also lengthen rmp's estimate of the round trip, so that each loss takes longer to mend.
func (s *system) timedOutOnSlowPath(e *end) bool {
	const longDelay, slowestProbe = time.Second, time.Second
	lingered := e.closed && errors.Is(e.stream.Err(), ErrTimeout)
	// Another stream with the peer shows that it is a listener, and the dial then has to wait.
	accompanied := slices.ContainsFunc(s.apps[e.node.Index()].ends, func(o *end) bool {
		return o.stream.Peer() == e.stream.Peer() && o.stream.Opened() && !o.ended
	})
	if !lingered && (e.stream.Opened() || accompanied) {
		return false
	}
	now := s.world.Elapsed()
	incidents := s.world.Incidents(sim.Reordering|sim.Loss|sim.Corruption, now-linger, now, e.conn.from, e.conn.to)
	incidents = slices.DeleteFunc(incidents, func(i sim.Incident) bool { return i.Fault == sim.Reordering && i.To-i.From < longDelay })
	isSlow := slices.ContainsFunc(incidents, func(i sim.Incident) bool { return i.Fault == sim.Reordering })
	return isSlow && longOutage(incidents, slowestProbe)
}

// longOutage reports whether the incidents take up half of any period as long as the
// timeout. Each lasts until rmp's next probe, even if it is the loss of one packet.
func longOutage(incidents []sim.Incident, probeInterval time.Duration) bool {
	type span struct{ from, to time.Duration }
	var outages []span // in order, and with no overlap
	for _, i := range incidents {
		if last := len(outages) - 1; last >= 0 && i.From <= outages[last].to {
			outages[last].to = max(outages[last].to, i.To+probeInterval)
		} else {
			outages = append(outages, span{i.From, i.To + probeInterval})
		}
	}
	for i, first := range outages {
		var total time.Duration
		for _, o := range outages[i:] {
			total += max(min(o.to, first.from+timeout)-o.from, 0)
		}
		if total >= timeout/2 {
			return true
		}
	}
	return false
}

// stopped has the peers of a crashed node checked when they must have noticed.
func (s *system) stopped(n *sim.Node) {
	diedAt := s.world.Elapsed()
	for _, dead := range s.apps[n.Index()].ends {
		survivor := dead.other()
		if survivor == nil || survivor.ended {
			continue
		}
		s.watches++
		s.world.After(noticeTime, func() error {
			s.watches--
			if !survivor.alive() || s.world.Touched(sim.Pause, diedAt, s.world.Elapsed(), survivor.node.Index()) {
				s.world.Excused(ruleDeathIsNoticed)
				return nil
			}
			s.world.Checked(ruleDeathIsNoticed)
			if !survivor.ended {
				return fmt.Errorf("unnoticed death: %v is open %v after its peer crashed", survivor, noticeTime)
			}
			return nil
		})
	}
}

// checkQuiet says why e is not yet at rest. It is at rest once it has ended, or once its
// peer is there and has read all that there is to read, unless that peer has stalled.
func (e *end) checkQuiet() error {
	peer := e.other()
	switch {
	case !e.alive(), e.ended && !e.delivered:
		return nil
	case e.ended && (peer == nil || !peer.alive()):
		return nil
	case peer == nil || !peer.alive() || e.closed != e.delivered || (peer.ended && !e.ended):
		return fmt.Errorf("stall: %v has neither ended nor a peer", e)
	case peer.stalled || peer.closed:
		return nil
	case e.toWrite > 0 || peer.read < e.written || (e.finished && !peer.sawEOF):
		return fmt.Errorf("stall: %v has %d bytes to write, and %d of %d were read", e, e.toWrite, peer.read, e.written)
	}
	return nil
}
