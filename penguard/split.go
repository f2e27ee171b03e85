package penguard

import (
	"errors"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/penguard/internal/pieces"
)

const (
	// safeDatagram is what UDP carries on any path: IPv6's least MTU of 1,280 bytes, less the headers.
	safeDatagram = 1232
	// relayBytes bounds the fields that ask the liaison to relay a message.
	relayBytes = 64
)

// pieceSupport is whether a peer can put pieces together.
type pieceSupport uint8

const (
	// mayTakePieces means that it has not said, and so gets both forms of a large message.
	// We cannot wait for its word, because all that it sends may be too large to arrive.
	mayTakePieces pieceSupport = iota
	takesPieces
	takesNoPieces
)

// pieceSupport returns what a message that names our incarnation says of its sender.
func (a *arrival) pieceSupport() pieceSupport {
	if a.added.takesPieces {
		return takesPieces
	}
	return takesNoPieces
}

// splitter keeps large messages out of IP fragments, which many paths drop. Pieces go from
// guardian to guardian, and any liaison relays them like other messages.
type splitter struct {
	*env
	// maxWhole is the largest message that is sent in one datagram, once the layers below have taken theirs.
	maxWhole  int
	assembler pieces.Assembler
	scratch   []byte
}

// forms returns the datagrams in which an addressed message travels.
func (s *splitter) forms(m datagram, support pieceSupport) []datagram {
	if support == takesNoPieces {
		return []datagram{m}
	}
	s.scratch = appendDatagram(s.scratch[:0], &m)
	switch {
	case len(s.scratch)+relayBytes <= s.maxWhole:
		return []datagram{m}
	case support == takesPieces:
		return s.split(m)
	}
	return append(s.split(m), m)
}

// split returns the pieces of m. Each is small enough for the published app, which may get
// those of an invitation.
func (s *splitter) split(m datagram) (all []datagram) {
	const pieceHeader = 32
	carrier := datagram{pgp.Message{Type: pgp.GGVoteNo, Name: m.Name}, addedFields{to: m.added.to, toIncarnation: m.added.toIncarnation}}
	room := pgp.MaxAppBytes - encodedSize(carrier) - relayBytes - pieceHeader
	s.scratch = appendDatagram(s.scratch[:0], &m)
	for _, piece := range pieces.Split(s.scratch, room) {
		carrier.added.piece = &piece
		all = append(all, carrier)
	}
	return all
}

// onPiece handles a piece, and then the message that it completes.
func (g *Guardian) onPiece(a *arrival) bool {
	trusted := a.added.toIncarnation == g.group.incarnation || g.joiner.answeredBy(a)
	data, err := g.splitter.assembler.Add(g.now, pieces.Source{Addr: a.from, Name: a.Name, Trusted: trusted}, a.added.piece)
	switch {
	case errors.Is(err, pieces.ErrFull):
		return g.refuse(overflow)
	case err != nil:
		return g.refuse(invalid)
	case data == nil:
		return true
	}
	// The liaison has vouched for the name on the pieces, and has not seen the one inside.
	var whole datagram
	if readDatagram(data, &whole) != nil || whole.Name != a.Name || whole.Type < pgp.GGStatus || whole.added.piece != nil {
		return g.refuse(invalid)
	}
	a.datagram = whole
	return g.receive(a)
}
