package penguard

import (
	"github.com/stepnet/stepnet/penguard/internal/pgp"
)

// Message is one datagram of the protocol. Only a machine or [Codec] makes one.
type Message struct{ d datagram }

// String describes the message on one line. It leaves out secrets.
func (m Message) String() string { return m.d.String() }

// datagram is the content of a Message.
type datagram struct {
	pgp.Message
	added addedFields
}

// addedFields are those from 100 up, which penguard.proto describes. A message
// without them is called plain, and so is a peer that sends none.
type addedFields struct {
	to           string
	life, toLife uint64
	serial       uint64
	digest       uint64
	ledger       *ledger
	local        string
	token        uint64
	ended        bool
	uuid         string
	// later are those that a later release added, as they came, for the liaison to
	// pass on.
	later string
}

// bare returns m with no added fields yet.
func bare(m pgp.Message) datagram { return datagram{Message: m} }

func (d datagram) String() string {
	if d.added.ended {
		return d.Describe(d.added.to) + " left=true"
	}
	return d.Describe(d.added.to)
}
