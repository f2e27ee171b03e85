package host

import (
	"context"
	"errors"
	"fmt"
	"runtime"

	"github.com/stepnet/stepnet/transport"
)

const (
	// maxHeldBytes is how much output may wait for the end of a batch of input.
	maxHeldBytes = 1 << 20
	// longInput is how much input is fed before its answers leave and the application has
	// a turn, so that neither they nor the disk idle while the rest is hashed or decrypted.
	longInput = 256 << 10
)

func (h *Host) runTimer() {
	for {
		fired := false
		select {
		case <-h.kick:
		case <-h.timer.C:
			fired = true
		case <-h.done:
			return
		}
		if h.lock(context.Background()) != nil {
			return
		}
		if fired {
			h.armed = transport.Never
		}
		if fired || h.kicked || h.files.finished.Load() || h.jobs.finished.Load() {
			h.flush()
		}
		h.mu.Unlock()
	}
}

func (h *Host) runReader() {
	for {
		batch, err := h.cfg.Transport.Receive()
		if h.lock(context.Background()) != nil {
			return
		}
		if err != nil {
			h.stop(fmt.Errorf("receive: %w", err))
		} else {
			h.feed(batch)
		}
		h.mu.Unlock()
	}
}

func (h *Host) feed(batch []transport.Packet) {
	now := h.now()
	for i := range batch {
		p := &batch[i]
		if p.Notice != nil {
			h.notify(now, *p.Notice)
			continue
		}
		if len(h.held.bytes) > maxHeldBytes || h.hooks.Paused() || (h.fed >= longInput && h.durable()) {
			h.interruptInput()
			if h.err != nil {
				return
			}
			now = h.now()
		}
		h.fed += len(p.Data)
		h.stats.PacketsIn++
		h.stats.BytesIn += uint64(len(p.Data))
		if h.cfg.Recorder != nil {
			h.record(now.Mono, EntryReceived, p.From, p.Data)
		}
		h.held.addPackets(h.machine.Step(transport.Inbound[[]byte]{Now: now, From: p.From, Msg: p.Data}))
		h.startJobs()
	}
	if !h.durable() {
		// Leave the commit to the timer goroutine, so that input which is
		// already waiting can share it.
		h.wake()
		return
	}
	h.flush()
}

// interruptInput sends what the input so far has led to, and returns when the machine takes
// more or the host has stopped.
//
// While a peer keeps the socket full, the reader never blocks. The application would then
// wait for a whole receive window, which is far more than the processor's cache holds.
func (h *Host) interruptInput() {
	h.flush()
	if h.fed >= longInput {
		h.fed = 0
		h.mu.Unlock()
		runtime.Gosched()
		h.mu.Lock()
	}
	for h.err == nil && (h.committing || h.hooks.Paused()) {
		_ = h.sleep(context.Background()) // fails only by h.err
	}
}

func (h *Host) notify(now transport.Now, n transport.LinkNotice) {
	h.cfg.Logger.Debug("link changed", "peer", n.Peer, "link", n.ID, "change", n.Change, "err", n.Err)
	if n.Change == transport.LinkDown && !errors.Is(n.Err, transport.ErrLinkClosed) {
		h.book.Add(transport.Note{Kind: noteLinkFailed, Peer: n.Peer, Cause: n.Err})
	}
	if n.Change == transport.LinkDown && h.links != nil {
		h.held.closes = append(h.held.closes, h.hooks.LinkCloses()...)
		h.held.forget(n.Peer)
		h.links.ForgetLink(n.Link)
	}
	h.hooks.LinkChanged(now, n)
}

// flush ticks the machine if it is due, commits, sends, tells the application
// and sets the timer. One tick at a time lets input and commands in between.
func (h *Host) flush() {
	h.kicked, h.burst = false, false
	h.reportFiles()
	h.reportJobs()
	var out []transport.Outbound[[]byte]
	if now := h.now(); h.machine.Deadline() <= now.Mono {
		h.stats.Ticks++
		out = h.machine.Tick(now)
	}
	h.startJobs()
	if !h.durable() {
		h.held.addPackets(out)
		out = nil
		if !h.commit() {
			return
		}
	}
	h.send(h.held.packets)
	h.send(out)
	h.closeLinks()
	h.queueFileRequests()
	h.reportFull(out)
	h.held.reset()
	// A notice of a full link may have led to a write, which comes first. It cannot
	// be left to the timer goroutine, which may itself be waiting to be told.
	for ; !h.durable(); h.held.reset() {
		if !h.commit() {
			return
		}
	}
	h.tell()
	h.startJobs()
	h.drainNotes()
	h.arm()
}

// durable collects the machine's writes, and reports whether none awaits a commit.
func (h *Host) durable() bool {
	if writes := h.hooks.Writes(); h.cfg.Store != nil {
		h.held.addWrites(writes)
	}
	return len(h.held.writes) == 0
}

// commit gives up the lock meanwhile, so that a slow disk does not keep callers
// from being cancelled.
func (h *Host) commit() bool {
	h.committing = true
	h.mu.Unlock()
	err := h.cfg.Store.Commit(h.held.writes)
	h.mu.Lock()
	h.committing = false
	h.stats.Commits++
	if err != nil {
		h.stop(fmt.Errorf("write to the store: %w", err))
	}
	return err == nil
}

func (h *Host) send(batch []transport.Outbound[[]byte]) {
	if len(batch) == 0 {
		return
	}
	h.stats.PacketsOut += uint64(len(batch))
	for i := range batch {
		h.stats.BytesOut += uint64(len(batch[i].Msg))
	}
	// This reading is from before the packets left, so none seems to arrive before it was sent.
	sentAt := h.lastNow.Mono
	if err := h.cfg.Transport.Send(batch); err != nil && !errors.Is(err, transport.ErrClosed) {
		h.stats.SendErrors++
		h.book.Add(transport.Note{Kind: noteSendFailed, Peer: onlyPeer(batch), Cause: err})
	}
	if h.cfg.Recorder != nil {
		for _, p := range batch {
			h.record(sentAt, EntrySent, p.To, p.Msg)
		}
	}
}

// onlyPeer returns the address to which a whole batch goes, if there is one. Otherwise
// only the transport's error can say which packet it refused.
func onlyPeer(batch []transport.Outbound[[]byte]) transport.Addr {
	for _, p := range batch {
		if p.To != batch[0].To {
			return ""
		}
	}
	return batch[0].To
}

func (h *Host) closeLinks() {
	h.held.closes = append(h.held.closes, h.hooks.LinkCloses()...)
	if h.links == nil {
		return
	}
	for _, link := range h.held.closes {
		h.links.CloseLink(link)
	}
}

// reportFull tells the machine which links the held packets and out have filled.
func (h *Host) reportFull(out []transport.Outbound[[]byte]) {
	if h.links == nil {
		return
	}
	// Read all of out before calling the machine that lent it.
	var full []transport.Link
	for _, batch := range [][]transport.Outbound[[]byte]{h.held.packets, out} {
		for i := range batch {
			if i > 0 && batch[i].To == batch[i-1].To {
				continue
			}
			if id, ok := h.links.Full(batch[i].To); ok {
				full = append(full, transport.Link{Peer: batch[i].To, ID: id})
			}
		}
	}
	for _, link := range full {
		h.hooks.LinkChanged(h.now(), transport.LinkNotice{Link: link, Change: transport.LinkFull})
		h.wake() // it may close the link or ask for a file, without being due
	}
}

// arm moves the timer only forwards in time: firing early is harmless, and
// cheaper than resetting it after every packet.
func (h *Host) arm() {
	deadline := h.machine.Deadline()
	if deadline >= h.armed {
		return
	}
	if deadline == transport.Due {
		h.wake()
		return
	}
	h.armed = deadline
	h.timer.Reset(deadline.Sub(h.now().Mono))
}
