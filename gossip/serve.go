package gossip

import (
	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

// snapshotServer gives snapshots to the peers that are catching up. Encoding one may take
// longer than a peer waits, so it serves every request that comes before the peer has had a part.
type snapshotServer struct {
	env     *replicaEnv
	state   *replicaState
	peers   *peerTable
	uploads *uploads
}

// onMore begins or continues a snapshot. Only a peer's current incarnation gets
// here, so its snapshot holds all that this replica ever reported to anyone in an
// earlier view.
func (s *snapshotServer) onMore(now transport.Time, p *peer, m *Message) {
	isFirstRequest := m.edition == 0
	if held := s.uploads.byID[m.id]; held != nil && p.hasSnapshot {
		held.to = p.addr // The peer may have moved.
	}
	held := s.uploads.renew(now, p.addr, m.id)
	unclaimed := s.uploads.byID[p.snapshotID]
	switch {
	case held != nil && (isFirstRequest || m.edition == held.head.edition):
		p.hasSnapshot = p.hasSnapshot && isFirstRequest
		s.uploads.sendParts(held, m.offset)
	case !isFirstRequest && m.offset >= m.size: // It only releases what is gone already.
	case !isFirstRequest || (m.id == p.snapshotID && !p.awaitsSnapshot):
		s.putOff(p, m, ReasonGone)
	case p.awaitsSnapshot:
		p.snapshotID = m.id
		s.putOff(p, m, ReasonBusy)
	case p.hasSnapshot && unclaimed != nil:
		s.offer(now, p, m.id, unclaimed.data)
	default:
		s.encode(now, p, m.id)
	}
}

// putOff says nothing to a peer of the first release, which runs out of tries and begins again.
func (s *snapshotServer) putOff(p *peer, request *Message, why Reason) {
	if p.features.hasValues() {
		s.env.send(p.addr, &Message{kind: MessageSnapshot, from: s.env.self, id: request.id, edition: request.edition, reason: why})
	}
}

func (s *snapshotServer) encode(now transport.Time, p *peer, id uuid.UUID) {
	s.uploads.remove(p.snapshotID)
	p.snapshotID = id
	p.awaitsSnapshot = true
	asker := p.origin
	s.state.run()
	s.state.encodeSnapshot(now, func(now transport.Time, snapshot rope, err error) {
		if s.peers.findOrigin(asker) != p || !p.awaitsSnapshot {
			return
		}
		p.awaitsSnapshot = false
		if err != nil {
			p.snapshotID = uuid.Nil
			s.env.warnOfType(noteNoSnapshot, p.addr, err)
			return
		}
		s.env.book.Add(transport.Note{Kind: noteServing, Peer: p.addr, Name: p.name, Number: uint64(snapshot.len())})
		s.offer(now, p, p.snapshotID, snapshot)
	})
}

func (s *snapshotServer) offer(now transport.Time, p *peer, id uuid.UUID, snapshot rope) {
	s.uploads.remove(p.snapshotID)
	p.snapshotID = id
	p.hasSnapshot = true
	s.uploads.hold(now.Add(unclaimedTimeout), p.addr, Message{kind: MessageSnapshot, from: s.env.self, id: id}, snapshot)
}
