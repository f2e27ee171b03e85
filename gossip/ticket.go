package gossip

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// ticket admits a client to one run of one replica, for half a retry window.
//
// It proves the client's address, and it carries a reading of the replica's own
// monotonic clock. An update says how old it was when the ticket reached the
// client, so the replica can bound its age however long it was under way, and no
// two clocks need agree.
type ticket struct {
	cookie uuid.UUID
	issued transport.Time
}

func (r *replica) ticketFor(client transport.Addr, issued transport.Time) ticket {
	var buf [128]byte
	text := binary.BigEndian.AppendUint64(append(buf[:0], r.secret[:]...), uint64(issued))
	sum := sha256.Sum256(append(text, client...))
	return ticket{cookie: uuid.UUID(sum[:len(uuid.Nil)]), issued: issued}
}

func (r *replica) welcome(now transport.Time, client transport.Addr, id uuid.UUID) {
	r.out.send(client, &Message{
		kind: kindWelcome, id: id, cluster: r.cluster, clock: r.log.clock, ticket: r.ticketFor(client, now),
	})
}

// admit checks the ticket of a request, and offers a new one if it is no good.
func (r *replica) admit(now transport.Time, client transport.Addr, t ticket) bool {
	want := r.ticketFor(client, t.issued)
	if subtle.ConstantTimeCompare(t.cookie[:], want.cookie[:]) == 1 && now.Sub(t.issued) <= r.cfg.RetryWindow/2 {
		return true
	}
	r.welcome(now, client, t.cookie)
	return false
}
