package chat

// handover is the part of a leader that names, in a view, the source of the state and the
// members that fetch it. It goes by what the members say in their ACKs: see [sharing].
type handover struct {
	replica *replica
	// anyOrphan is set while a member may be waiting for a source.
	anyOrphan bool
}

func orphaned(p *peer) bool { return p.progress.inView() && p.progress.status.has(flagOrphan) }

func holdsState(p *peer) bool {
	return p.progress.inView() && p.progress.status.has(flagShares) && !p.progress.status.has(flagAwaiting)
}

// mayHoldState reports whether p may have the state, although it has not said so.
func mayHoldState(p *peer) bool {
	return !p.progress.inView() || (p.progress.status.has(flagAwaiting) && !orphaned(p))
}

func (h *handover) noteStatus(p *peer) { h.anyOrphan = h.anyOrphan || orphaned(p) }

// wanted reports whether a view is needed just to name a source.
func (h *handover) wanted() bool {
	h.anyOrphan = orphaned(h.replica.self) || h.replica.anyPeer(orphaned)
	return h.anyOrphan
}

// appoint completes the draft of a view, in which those who enter have traitFetches if they
// may want the state.
func (h *handover) appoint(next *roster) {
	var orphans, entering []*member
	var source *peer
	undecided := next.isMerge() // Nothing is known yet of the members of another group.
	for i := range next.members {
		m := &next.members[i]
		switch p := h.replica.byID[m.id]; {
		case p == nil && m.traits.has(traitFetches):
			m.traits &^= traitFetches
			entering = append(entering, m)
		case p == nil:
		case orphaned(p):
			orphans = append(orphans, m)
		case holdsState(p) && (source == nil || h.fitness(p) > h.fitness(source)):
			source = p
		case mayHoldState(p):
			undecided = true
		}
	}
	needy := append(orphans, entering...) //nolint:gocritic // orphans is done with
	switch {
	case len(needy) == 0, source == nil && undecided:
		return
	case source != nil:
		next.source = source.id
	default:
		// Nobody has the state, and an orphan cannot come by it any more. So one of them starts anew.
		next.source = needy[0].id
		needy = needy[1:]
	}
	for _, m := range needy {
		m.traits |= traitFetches
	}
}

// fitness ranks a member as a source. Above all it must read soon and stay. The leader is
// the one member that all others are sure to reach.
func (h *handover) fitness(p *peer) int {
	fitness := 0
	if !p.progress.status.has(flagBusy | flagLeaving) {
		fitness += 2
	}
	if p == h.replica.self {
		fitness++
	}
	return fitness
}

// noteAppointments records the transfers that the view at index has begun.
func (h *handover) noteAppointments(index uint64) {
	h.anyOrphan = false
	for _, m := range h.replica.view.members {
		p := h.replica.byID[m.id]
		startsAnew := m.id == h.replica.view.source && !holdsState(p)
		if m.traits.has(traitFetches) || startsAnew {
			p.progress.fetchesAt = index
			p.progress.status = p.progress.status&^flagOrphan | flagAwaiting
		}
		h.noteStatus(p)
	}
}

// oldestFetched returns the index of the oldest view whose snapshot is being fetched, or zero.
func (h *handover) oldestFetched() (index uint64) {
	for _, m := range h.replica.view.members {
		p := h.replica.byID[m.id].progress
		if p.status.has(flagAwaiting) && p.fetchesAt != 0 && (index == 0 || p.fetchesAt < index) {
			index = p.fetchesAt
		}
	}
	return index
}
