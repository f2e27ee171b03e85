package secure

import "github.com/stepnet/stepnet/transport"

// offerKey names a handshake, whatever address its HELLOs come from.
type offerKey struct {
	run runID
	id  sessionID // the initiator's
}

// turn decides which copy of a HELLO gets its one reply, while a handshake is
// unconfirmed. Nothing tells the original from a copy. If the first to arrive
// always won, a fast observer could keep the sender out; if latecomers always
// did, a slow one could. So once two addresses compete, every other HELLO is
// reserved for one that was passed over, drawn at random.
type turn struct {
	welcomed       transport.Addr // where the last WELCOME went
	welcomedSerial uint64

	rival  transport.Addr // one of those passed over
	passed uint64         // how many copies were
	// reserved is the serial of the newest HELLO if that is for rival alone, and
	// otherwise zero.
	reserved uint64
}

// admits reports whether this copy of a HELLO is the one to answer. Only the
// first copy is fresh.
func (t *turn) admits(from transport.Addr, serial uint64, fresh bool, rand transport.Rand) bool {
	switch {
	case fresh && t.passed == 0:
		t.reserved = 0
		return true
	case fresh:
		t.reserved, t.passed = serial, 0
	case t.reserved == 0:
		if from != t.welcomed {
			if t.passed++; rand.Uint64()%t.passed == 0 {
				t.rival = from
			}
		}
		return false
	}
	if serial != t.reserved || t.rival == "" || from != t.rival {
		return false
	}
	t.rival = ""
	return true
}
