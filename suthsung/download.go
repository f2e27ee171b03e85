package suthsung

import (
	"bytes"
	"slices"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/transport"
)

const (
	// window is how many pieces are asked of one peer at a time.
	window = 8
	// maxPiecesInFlight bounds the pieces on their way, and so the memory that they take.
	maxPiecesInFlight = 64
)

// downloader gets the missing pieces of wanted files, from all the peers that offer
// them. fetch.go has the half of it that serves Fetch and looks for relays.
type downloader struct {
	*roomEnv
	catalog *catalog
	peers   *peerTable
	prober  *prober

	// downloading are the files with pieces to ask for, and fetching those that a
	// command waits for.
	downloading, fetching []*file
}

// downloadState is what the downloader keeps for one file.
type downloadState struct {
	// missing are the pieces that are neither held nor asked for, in random order.
	missing []int
	// inFlight counts the pieces that were asked for and are not yet on disk.
	inFlight int
	// busyAt is when pieces were last on their way, and progressAt when one last
	// arrived or a probe ended.
	busyAt, progressAt transport.Time

	// banned are the devices that have sent something false about the file.
	banned []entry.Device
	// stalled is the last device to leave a request unanswered. It is not asked until
	// the time given, so that others get the chance to relay the file.
	stalled      entry.Device
	stalledUntil transport.Time

	// fetches are the Fetch commands that wait for the file.
	fetches []transport.ID
	// relayUntil is how long the file is wanted for another member's sake.
	relayUntil transport.Time
	// relayAskedAt is when this device last asked its peers to relay the file, or zero.
	relayAskedAt transport.Time
}

func (d *downloader) needs(f *file) bool {
	return !f.whole && (f.wanted || d.now.Mono < f.download.relayUntil)
}

// ask sends FILE_REQUEST, if there is anything to get. With hops above zero, it also
// asks the peer to relay the file.
func (d *downloader) ask(p *peer, f *file, hops int) {
	if p.isOpen() && d.needs(f) && !f.probe.pending {
		p.send(message.Message{Kind: message.FileRequest, File: f.hash, WantHashes: !f.known, Hops: hops})
	}
}

func (d *downloader) onOpen(p *peer) {
	for _, f := range d.catalog.files {
		d.ask(p, f, 0)
	}
}

// onEnd frees the pieces that were asked of a peer, for others to supply.
func (d *downloader) onEnd(p *peer) {
	// A peer that never delivers has stalled, whatever ended the channel before its
	// requests could time out.
	if !p.swarm.hasDelivered {
		d.noteStalled(p)
	}
	for _, request := range p.swarm.requests {
		d.endRequest(request.file, request.index)
	}
	p.swarm.requests = nil
}

// onProbed starts the download afresh from what the disk holds.
func (d *downloader) onProbed(f *file) {
	f.download.busyAt = d.now.Mono
	f.download.progressAt = d.now.Mono
	if f.whole {
		d.endFetches(f, nil)
	}
	f.download.missing = d.shuffledMissing(f)
	if f.known && !f.whole && !slices.Contains(d.downloading, f) {
		d.downloading = append(d.downloading, f)
	}
}

// shuffledMissing lists the pieces that are still to be asked for. The order is
// random, so that downloaders soon have different ones to give each other.
func (d *downloader) shuffledMissing(f *file) (missing []int) {
	if !f.known {
		return nil
	}
	var requested pieceSet
	for _, p := range d.peers.list {
		for _, request := range p.swarm.requests {
			if request.file == f {
				requested.add(request.index)
			}
		}
	}
	for i := range f.Pieces() {
		if f.held.has(i) || requested.has(i) {
			continue
		}
		missing = append(missing, i)
		last, other := len(missing)-1, d.random(len(missing))
		missing[last], missing[other] = missing[other], missing[last]
	}
	return missing
}

// onMetadata learns which pieces a peer offers, and their hashes if need be.
func (d *downloader) onMetadata(p *peer, f *file, m *message.Message) error {
	if !f.known {
		if len(m.Data) == 0 || !d.needs(f) {
			return nil
		}
		f.learn(m.Data)
		if !f.known {
			d.ban(p, f)
			return ErrWrongPiece
		}
		// The probe stores the hashes, and finds any pieces that are already here. Peers
		// that answered before are then asked again.
		d.prober.scheduleThorough(f)
	}
	// The bitmap is copied bit by bit, since it is lent and may be of any length.
	claimed := pieceSet{bits: m.Held}
	tags := m.Tags
	var offered pieceSet
	for i := range f.Pieces() {
		if !claimed.has(i) {
			continue
		}
		if !bytes.HasPrefix(tags, f.pieceTag(i)) {
			d.ban(p, f)
			return ErrWrongPiece
		}
		offered.add(i)
		tags = tags[tagBytes:]
	}
	d.catalog.interest(p, f.hash).held = offered
	return nil
}

func (d *downloader) onPieceHave(p *peer, f *file, index int) {
	if index < f.Pieces() {
		d.catalog.interest(p, f.hash).held.add(index)
	}
}

// ban gives up on a device as a source of the file, while the room stays open. A
// member can invent any number of devices, so the oldest bans are forgotten.
func (d *downloader) ban(p *peer, f *file) {
	state := &f.download
	if slices.Contains(state.banned, p.device) {
		return
	}
	excess := max(len(state.banned)-d.cfg.MaxChannels, 0)
	state.banned = append(state.banned[excess:], p.device)
}

// tickRequests fills every peer's window. It starts with a file and a peer at
// random, so that none is starved.
func (d *downloader) tickRequests() transport.Time {
	d.downloading = slices.DeleteFunc(d.downloading, func(f *file) bool { return f.whole })
	peers := d.peers.list
	if len(d.downloading) == 0 || len(peers) == 0 {
		return transport.Never
	}
	if d.now.Mono < d.catalog.retryAt {
		return d.catalog.retryAt
	}
	firstFile := d.random(len(d.downloading))
	firstPeer := d.random(len(peers))
	next := transport.Never
	for i := range d.downloading {
		f := d.downloading[(firstFile+i)%len(d.downloading)]
		for j := 0; j < len(peers) && len(f.download.missing) > 0 && !f.probe.pending; j++ {
			next = min(next, d.tickSource(peers[(firstPeer+j)%len(peers)], f))
		}
	}
	return next
}

// tickSource asks one peer for as many pieces of a file as it offers and the limits allow.
func (d *downloader) tickSource(p *peer, f *file) transport.Time {
	state := &f.download
	in := p.swarm.interests[f.hash]
	if in == nil || in.held.count == 0 || slices.Contains(state.banned, p.device) {
		return transport.Never
	}
	if state.stalled == p.device && d.now.Mono < state.stalledUntil {
		return state.stalledUntil
	}
	for i := len(state.missing) - 1; i >= 0 && d.mayRequest(p); i-- {
		if index := state.missing[i]; in.held.has(index) {
			state.missing = slices.Delete(state.missing, i, i+1)
			d.request(p, f, index)
		}
	}
	return transport.Never
}

func (d *downloader) mayRequest(p *peer) bool {
	return !p.isClosed() && len(p.swarm.requests) < window && d.piecesInFlight < maxPiecesInFlight
}

func (d *downloader) request(p *peer, f *file, index int) {
	if len(p.swarm.requests) == 0 {
		p.swarm.answerBy = d.after(d.cfg.AnswerTimeout)
	}
	p.swarm.requests = append(p.swarm.requests, pieceRef{f, index})
	d.piecesInFlight++
	f.download.inFlight++
	p.send(message.Message{Kind: message.PieceRequest, File: f.hash, Index: index})
}

// endRequest undoes the counts of request. Unless the piece is now held, it is asked
// for again.
func (d *downloader) endRequest(f *file, index int) {
	d.piecesInFlight--
	f.download.inFlight--
	f.download.busyAt = d.now.Mono
	if !f.held.has(index) {
		f.download.missing = append(f.download.missing, index)
	}
}

// tickChannel drops a peer that has let a request time out.
func (d *downloader) tickChannel(p *peer) transport.Time {
	if p.isClosed() || len(p.swarm.requests) == 0 {
		return transport.Never
	}
	if d.now.Mono < p.swarm.answerBy {
		return p.swarm.answerBy
	}
	d.noteStalled(p)
	p.drop(errNoAnswer)
	return transport.Never
}

// noteStalled passes a peer over for a while, for each file of which it owes pieces.
func (d *downloader) noteStalled(p *peer) {
	for _, request := range p.swarm.requests {
		state := &request.file.download
		state.stalled = p.device
		state.stalledUntil = d.after(d.cfg.Timeout / 2)
	}
}

// onPiece has a piece hashed, which frees its place in the peer's window. It counts as in
// flight until it is stored. A null says that the peer no longer has it.
func (d *downloader) onPiece(p *peer, f *file, m *message.Message) error {
	index := m.Index
	i := slices.Index(p.swarm.requests, pieceRef{f, index})
	if i < 0 {
		return errUnaskedPiece
	}
	p.swarm.requests = slices.Delete(p.swarm.requests, i, i+1)
	p.swarm.answerBy = d.after(d.cfg.AnswerTimeout)
	if len(m.Data) == 0 {
		d.catalog.interest(p, f.hash).held.remove(index)
		d.endRequest(f, index)
		return nil
	}
	if _, length := f.Piece(index); len(m.Data) != length {
		// No job gets more than a piece to hold.
		d.onWrongPiece(p, f, index)
		return nil
	}
	d.digestCopy(m.Data, func(data []byte, sum digest) { d.onHashed(p, f, index, data, sum) })
	return nil
}

// onHashed stores a good piece, even if its channel has ended meanwhile.
func (d *downloader) onHashed(p *peer, f *file, index int, data []byte, sum digest) {
	good := f.accept(index, sum)
	if !good {
		d.onWrongPiece(p, f, index)
		return
	}
	p.swarm.hasDelivered = true
	// A probe must not have the file change under it, and the folder of a room that has
	// closed may be another's by now.
	if f.probe.pending || f.held.has(index) || d.state != roomOpen {
		d.endRequest(f, index)
		return
	}
	offset, _ := f.Piece(index)
	write := writeAt(f.partPath(), offset, data)
	write.Kept = true
	d.disk.do(write, func(result transport.FileResult) {
		d.jobs.recycle(data)
		d.onStored(f, index, result.Err)
	})
}

func (d *downloader) onWrongPiece(p *peer, f *file, index int) {
	d.endRequest(f, index)
	d.ban(p, f)
	p.dropForMisbehaving(ErrWrongPiece)
}

// onStored offers a new piece to the peers that lack it. It needs no sync of the disk,
// since a probe checks every piece after a crash.
func (d *downloader) onStored(f *file, index int, err error) {
	if err != nil {
		d.endRequest(f, index)
		d.onWriteFailed(f, err)
		return
	}
	d.catalog.writeErr = nil
	f.download.progressAt = d.now.Mono
	f.held.add(index)
	d.endRequest(f, index)
	for _, p := range d.peers.list {
		if in := p.swarm.interests[f.hash]; in != nil && in.subscribed && !in.held.has(index) {
			p.send(message.Message{Kind: message.PieceHave, File: f.hash, Index: index})
		}
	}
	stored := min(int64(f.held.count)*int64(f.PieceBytes), f.Size)
	for _, id := range f.download.fetches {
		d.events.notify(Progress{id, stored, f.Size})
	}
	if f.holdsAll() {
		d.prober.scheduleThorough(f)
	}
}

// onWriteFailed pauses all downloads, and tells whoever waits for this one.
func (d *downloader) onWriteFailed(f *file, err error) {
	d.catalog.retryAt = d.after(diskRetry)
	d.noteWrite(f.path(), &d.catalog.writeErr, err)
	d.endFetches(f, wrap("store the file", err))
}
