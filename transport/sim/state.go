package sim

// This file hashes the state of a run, so that an exploration can tell that it
// has been there before. Things whose order does not matter are summed.

// state covers all that decides the future of a run, except the machines and the
// checks themselves, and the times at which the network would deliver.
func (w *World) state() uint64 {
	h := mix(uint64(w.now), uint64(w.workload))
	for _, n := range w.nodes {
		h = mix(h, n.state())
	}
	for _, c := range w.cuts {
		h += mix(hashString(0, c.String()), 0)
	}
	for _, next := range w.queue.entries() {
		h += next.state()
	}
	return h
}

func (n *Node) state() uint64 {
	h := hashFlags(uint64(n.random), n.Up(), n.killed)
	for _, v := range []int{n.boots, n.wipes, n.pauses, n.notes.Len(), n.files.full, int(n.lastLink), int(n.pendingCrash.Fault)} {
		h = mix(h, uint64(v))
	}
	h = mix(mix(h, uint64(n.monoShift)), uint64(n.clock.Offset))
	if n.rand != nil {
		state, _ := n.rand.MarshalBinary() // it cannot fail
		h = hashBytes(h, state)
	}
	for i := range n.inbox.Len() {
		h = mix(h, (*n.inbox.At(i)).hash())
	}
	for _, s := range n.streams {
		h += s.state()
	}
	if w := n.world; len(w.fates) > 0 || w.network.chancy() {
		for _, p := range n.paths {
			h += mix(uint64(p.to.index), uint64(p.packets))
		}
	}
	if n.nat != nil {
		h += n.nat.state()
	}
	return mix(h, n.diskState())
}

func (n *Node) diskState() (h uint64) {
	for _, record := range n.Records() {
		h += hashBytes(hashString(0, record.Key), record.Value)
	}
	for name, f := range n.files.byName {
		h += hashBytes(hashString(1+uint64(len(f.unsynced)), name), f.data)
	}
	return h
}

func (t *nat) state() uint64 {
	h := uint64(t.random)
	for _, m := range t.mappings {
		id := hashString(uint64(m.node.index), string(m.outer+" "+m.only))
		for from, until := range m.openings {
			h += mix(hashString(id, from), uint64(until))
		}
	}
	return h
}

func (s *stream) state() uint64 {
	h := hashString(mix(uint64(s.node.index), uint64(s.link.ID)), string(s.link.Peer))
	h = hashFlags(h, s.ended, s.full, s.silent)
	if s.remote != nil {
		h = hashFlags(mix(h, uint64(s.remote.link.ID)), s.remote.ended)
	}
	for i := range s.frames.Len() {
		f := s.frames.At(i)
		h = mix(h, uint64(f.kind))
		if f.message != nil {
			h = hashBytes(h, f.message.data)
		}
	}
	return h
}

func (next entry) state() uint64 {
	e := next.event
	h := mix(uint64(e.kind), 0)
	if e.node != nil {
		h = mix(h, uint64(e.node.index))
	}
	if e.stream != nil {
		h = mix(h, e.stream.state())
	}
	switch e.kind {
	case kindPacket:
		return mix(h, e.hash())
	case kindStream, kindInput:
		return h
	default:
		return mix(h, uint64(next.at))
	}
}

// hash identifies a message.
func (e *event) hash() uint64 {
	return hashBytes(hashString(hashString(0, string(e.from)), string(e.to)), e.data)
}

func hashFlags(h uint64, flags ...bool) uint64 {
	var bits uint64
	for _, flag := range flags {
		bits <<= 1
		if flag {
			bits++
		}
	}
	return mix(h, bits)
}
