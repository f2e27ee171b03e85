package chat

import "github.com/stepnet/stepnet/transport"

// pause is the state of a process that was frozen for so long that the group may
// have gone on without it. What it said or ordered in its old view would reach
// nobody, so it is wary of both until it knows where it stands. Safety does not
// depend on this.
type pause struct {
	wary  bool
	ended transport.Time
}

// noticePause compares the time with that of the call before, which
// pauseDeadline keeps close.
func (n *Node) noticePause(before transport.Time) {
	if n.pause.wary && n.now >= n.waryUntil() {
		n.pause.wary, n.due = false, true
	}
	if len(n.peers) == 0 || n.role == stopped || n.now.Sub(before) <= n.cfg.Timeout*2/3 {
		return
	}
	// The silence was this node's own, so it is no reason to suspect others.
	n.pause = pause{wary: true, ended: n.now}
	n.source.heard = n.now
	n.election.until = n.now.Add(n.cfg.Timeout / 2)
	for _, p := range n.byID {
		p.progress.heard, p.progress.moved = n.now, n.now
	}
}

// confirmMembership is called on word from the leader or, on the leader, from a
// member. Word that comes right after a pause may have been waiting since before.
func (n *Node) confirmMembership() {
	if n.pause.wary && n.now.Sub(n.pause.ended) > n.cfg.Timeout/3 {
		n.pause.wary, n.due = false, true
	}
}

// waryUntil allows for a timeout, an election and a merge.
func (n *Node) waryUntil() transport.Time { return n.pause.ended.Add(3 * n.cfg.Timeout) }

func (n *Node) pauseDeadline() transport.Time {
	deadline := transport.Never
	if len(n.peers) > 0 {
		deadline = n.now.Add(n.cfg.Timeout / 2)
	}
	if n.pause.wary {
		deadline = min(deadline, n.waryUntil())
	}
	return deadline
}
