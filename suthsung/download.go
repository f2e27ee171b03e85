package suthsung

import (
	"bytes"
	"errors"
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/transport"
)

const (
	// window is how many pieces are asked of one peer at a time.
	window = 8
	// maxPieces bounds the pieces on their way, and so the memory that they take.
	maxPieces = 64
)

func (f *file) isWanted() bool {
	return !f.whole && (f.wanted || f.room.node.now.Mono < f.relayUntil)
}

// ask sends FILE_REQUEST, if there is anything to get.
func (f *file) ask(p *peer, hops int) {
	if p.open && f.isWanted() && !f.probing {
		p.send(message.Message{Kind: message.FileRequest, File: f.hash, WantHashes: !f.known, Hops: hops})
	}
}

// askForRelay asks again, at a bounded rate, and lets those who lack the file
// fetch it on this device's behalf.
func (f *file) askForRelay(hops int) {
	n := f.room.node
	if f.relayedAt != 0 && !n.passed(f.relayedAt.Add(n.cfg.Timeout/5)) {
		return
	}
	f.relayedAt = n.now.Mono
	n.wakeBy(f.relayedAt.Add(n.cfg.Timeout / 5))
	for _, p := range f.room.peers {
		f.ask(p, hops)
	}
}

// relay wants a file for a while, for another member's sake. If a holder answers
// in that time, the download runs to its end.
func (f *file) relay(hops int) {
	if n := f.room.node; f.asked == 0 && (f.wanted || f.Size <= n.cfg.RelayBytes) {
		f.relayUntil = n.now.Mono.Add(n.cfg.Timeout)
		f.askForRelay(hops)
	}
}

func (p *peer) onMetadata(f *file, m *message.Message) error {
	if !f.known {
		if len(m.Data) == 0 || !f.isWanted() {
			return nil
		}
		if !f.learn(m.Data) {
			return p.ban(f)
		}
		// That stores the hashes, and finds any pieces that are already here. Peers
		// that answered before are then asked again.
		f.recheck()
	}
	offered, tags := pieceSet{bits: m.Held}, m.Tags
	var held pieceSet
	for i := range f.Pieces() {
		if !offered.has(i) {
			continue
		}
		if !bytes.HasPrefix(tags, f.pieceHash(i)[:tagBytes]) {
			return p.ban(f)
		}
		held.add(i)
		tags = tags[tagBytes:]
	}
	p.interest(f.hash).held = held
	return nil
}

// ban gives up on a device as a source of the file, while the room stays open.
func (p *peer) ban(f *file) error {
	if !slices.Contains(f.banned, p.device) {
		f.banned = append(f.banned[max(len(f.banned)-p.node.cfg.MaxChannels, 0):], p.device)
	}
	return ErrWrongPiece
}

// requestPieces fills every peer's window. It starts with a file and a peer at
// random, so that none is starved.
func (r *room) requestPieces() {
	n, m := r.node, &r.media
	m.downloading = slices.DeleteFunc(m.downloading, func(f *file) bool { return f.whole })
	if len(m.downloading) == 0 || len(r.peers) == 0 || !n.passed(m.retryAt) {
		return
	}
	peers, firstFile, firstPeer := r.peers, n.random(len(m.downloading)), n.random(len(r.peers))
	for i := range m.downloading {
		f := m.downloading[(firstFile+i)%len(m.downloading)]
		for j := 0; j < len(peers) && len(f.missing) > 0 && !f.probing; j++ {
			peers[(firstPeer+j)%len(peers)].request(f)
		}
	}
}

func (p *peer) request(f *file) {
	n, s := p.node, &p.swarm
	in := s.files[f.hash]
	if in == nil || in.held.count == 0 || slices.Contains(f.banned, p.device) ||
		(f.stalled == p.device && !n.passed(f.stalledUntil)) {
		return
	}
	for i := len(f.missing) - 1; i >= 0 && len(s.requests) < window && n.pieces < maxPieces && !p.gone; i-- {
		index := f.missing[i]
		if !in.held.has(index) {
			continue
		}
		if len(s.requests) == 0 {
			s.answerBy = n.now.Mono.Add(n.cfg.AnswerTimeout)
		}
		f.missing, s.requests = slices.Delete(f.missing, i, i+1), append(s.requests, pieceRef{f, index})
		n.pieces++
		f.asked++
		p.send(message.Message{Kind: message.PieceRequest, File: f.hash, Index: index})
	}
}

// release ends a request. Unless the piece is now held, it is asked for again.
func (f *file) release(index int) {
	f.room.node.pieces--
	f.busyAt = f.room.node.now.Mono
	if f.asked--; !f.held.has(index) {
		f.missing = append(f.missing, index)
	}
}

func (p *peer) returnRequests() {
	for _, request := range p.swarm.requests {
		request.file.release(request.index)
	}
	p.swarm.requests = nil
}

func (p *peer) onPiece(f *file, m *message.Message) error {
	n, s, index := p.node, &p.swarm, m.Index
	i := slices.Index(s.requests, pieceRef{f, index})
	if i < 0 {
		return errors.New("a piece that was not asked for")
	}
	if len(m.Data) > 0 && !f.isPiece(index, m.Data) {
		return p.ban(f)
	}
	s.requests, s.answerBy = slices.Delete(s.requests, i, i+1), n.now.Mono.Add(n.cfg.AnswerTimeout)
	if len(m.Data) == 0 {
		p.interest(f.hash).held.remove(index)
	}
	// A probe must not have the file change under it.
	if len(m.Data) == 0 || f.probing || f.held.has(index) {
		f.release(index)
		return nil
	}
	offset, _ := f.Piece(index)
	n.disk.do(writeAt(f.partPath(), offset, m.Data), func(result transport.FileResult) { f.stored(index, result.Err) })
	return nil
}

func (f *file) stored(index int, err error) {
	r := f.room
	if err != nil {
		f.release(index)
		f.writeFailed(err)
		return
	}
	r.media.err, f.progressAt = nil, r.node.now.Mono
	f.held.add(index)
	f.release(index)
	for _, p := range r.peers {
		if in := p.swarm.files[f.hash]; in != nil && in.asked && !in.held.has(index) {
			p.send(message.Message{Kind: message.PieceHave, File: f.hash, Index: index})
		}
	}
	for _, id := range f.fetches {
		r.node.notify(Progress{id, min(int64(f.held.count)*int64(f.PieceBytes), f.Size), f.Size})
	}
	if f.held.count == f.Pieces() {
		f.recheck()
	}
}
