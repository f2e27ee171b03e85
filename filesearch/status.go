package filesearch

import (
	"cmp"
	"maps"
	"slices"

	"github.com/stepnet/stepnet/transport"
)

// Status is the state of a node at one moment.
type Status struct {
	// Neighbours has their addresses, the oldest first.
	Neighbours []transport.Addr
	// Files counts those that are shared or announced.
	Files int
	// Leaving is true from the call of Leave on.
	Leaving bool
}

// Status returns the node's state.
func (n *Node) Status() Status {
	status := Status{Files: len(n.index.byName), Leaving: n.leave.state != leaveStaying}
	neighbours := n.neighbourhood.neighbours()
	status.Neighbours = slices.Grow(status.Neighbours, len(neighbours))
	for _, p := range neighbours {
		status.Neighbours = append(status.Neighbours, p.addr)
	}
	return status
}

// Files returns the files that are shared or announced, in order of name.
func (n *Node) Files() []File {
	files := make([]File, 0, len(n.index.byName))
	for _, e := range n.index.byName {
		f := e.File
		f.Keywords = slices.Clone(f.Keywords)
		files = append(files, f)
	}
	slices.SortFunc(files, func(a, b File) int { return cmp.Compare(a.Name, b.Name) })
	return files
}

// ListPeers implements transport.PeerLister. A peer's role is "neighbour", "joining",
// "parting", "visitor" if it only has a link, as for a fetch, or "lost" if it is a neighbour
// that has vanished and is still dialled.
func (n *Node) ListPeers(now transport.Now) []transport.PeerStatus {
	roles := [...]string{peerStranger: "visitor", peerJoining: "joining", peerNeighbour: "neighbour", peerParting: "parting"}
	byAddr := make(map[transport.Addr]transport.PeerStatus)
	for _, p := range n.peers.ordered {
		// A neighbour's ping may just miss one round. A visitor has no reason to speak.
		overdue := p.state != peerStranger && p.silentRounds > 2
		byAddr[p.addr] = transport.PeerStatus{
			Addr: p.addr, Role: roles[p.state], Reachable: p.heardAt != 0 && !overdue, LastHeard: now.Wall(p.heardAt),
		}
	}
	for _, l := range n.repair.losses {
		if addr := l.addr; !l.dead && !byAddr[addr].Reachable {
			byAddr[addr] = transport.PeerStatus{Addr: addr, Role: "lost", LastHeard: now.Wall(l.heardAt)}
		}
	}
	list := slices.AppendSeq(make([]transport.PeerStatus, 0, len(byAddr)), maps.Values(byAddr))
	slices.SortFunc(list, func(a, b transport.PeerStatus) int { return cmp.Compare(a.Addr, b.Addr) })
	return list
}

// counters are the figures that only grow.
type counters struct {
	searchesBegun, searchesAnswered uint64
	fetchesDone, fetchesFailed      uint64
	bytesFetched, bytesServed       uint64
	neighboursLost                  uint64
}

// AppendMetrics implements transport.Meter.
func (n *Node) AppendMetrics(dst []transport.Metric) []transport.Metric {
	const prefix = "stepnet_filesearch_"
	gauge := func(name string, value int, help string) transport.Metric {
		return transport.Metric{Name: prefix + name, Help: help, Value: float64(value)}
	}
	counter := func(name string, value uint64, help string) transport.Metric {
		return transport.Metric{Name: prefix + name, Help: help, Counter: true, Value: float64(value)}
	}
	return append(dst,
		gauge("neighbours", len(n.neighbourhood.neighbours()), "Neighbours in the overlay."),
		gauge("repairs", len(n.repair.losses), "Vanished neighbours around which the overlay is being repaired."),
		gauge("shared_files", len(n.index.byName), "Files that searches can find."),
		gauge("known_searches", len(n.searches.known), "Searches that the node remembers, its own and those it relays."),
		gauge("active_fetches", len(n.fetches.active), "Fetches that are under way."),
		counter("neighbours_lost_total", n.counts.neighboursLost, "Neighbours that went without a goodbye."),
		counter("searches_total", n.counts.searchesBegun, "Searches that this node began."),
		counter("search_answers_total", n.counts.searchesAnswered, "Rings of other nodes' searches that matched files here."),
		counter("fetches_total", n.counts.fetchesDone, "Fetches that succeeded."),
		counter("fetch_failures_total", n.counts.fetchesFailed, "Fetches that failed, other than by being cancelled."),
		counter("fetched_bytes_total", n.counts.bytesFetched, "Bytes of files received from holders."),
		counter("served_bytes_total", n.counts.bytesServed, "Bytes of files sent to peers."),
	)
}

// Dropped implements transport.DropCounter.
func (n *Node) Dropped() uint64 { return n.drops.Total() }

// Drops implements transport.DropExplainer.
func (n *Node) Drops() transport.Drops { return n.drops }
