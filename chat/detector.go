package chat

// failureDetector is the part of a leader that judges who has failed. A member fails
// by being silent, or by being stuck: alive, but holding the group up. The judgement
// may be wrong. A live member that is evicted goes on alone, and merges back.
type failureDetector struct {
	*env
	replica *replica
}

// noteProgress credits the members that have nothing to catch up on, which would
// otherwise look stuck in a quiet group. The leader judges itself as it does them.
func (d *failureDetector) noteProgress() {
	self := d.replica.self.progress
	self.advancedAt = max(self.advancedAt, d.replica.reading.readAt)
	if !d.replica.busy() || d.replica.alone() {
		self.advancedAt = d.now
	}
	for _, p := range d.replica.peers {
		if !p.progress.busy && p.progress.acked == d.replica.log.last() {
			p.progress.advancedAt = d.now
		}
	}
}

func (d *failureDetector) failed(p *peer) bool { return d.silent(p) || d.stuck(p) }

func (d *failureDetector) silent(p *peer) bool { return d.now.Sub(p.progress.heardAt) >= d.cfg.Timeout }

// stuck allows at least a Timeout whatever the Patience, because a member shows that
// it reads only in answer to a heartbeat.
func (d *failureDetector) stuck(p *peer) bool {
	return d.now.Sub(p.progress.advancedAt) >= max(d.cfg.Patience, d.cfg.Timeout)
}

// moreAboutToFail reports whether an eviction should wait a heartbeat or two. Members that
// die together were last heard at slightly different times, and should go in one view.
func (d *failureDetector) moreAboutToFail() bool {
	overdue := func(p *peer) bool {
		return d.stuck(p) || d.now.Sub(p.progress.heardAt) >= d.cfg.Timeout+2*d.cfg.Heartbeat
	}
	fading := func(p *peer) bool { return !p.left && !d.failed(p) && !d.heardLately(p) }
	return d.replica.anyPeer(fading) && !d.replica.anyPeer(overdue)
}

func (d *failureDetector) heardLately(p *peer) bool {
	return d.now.Sub(p.progress.heardAt) < d.cfg.Timeout/2
}

// leaderAtFault reports whether the trouble is here: the leader's own application
// does not read, or a member has failed and no member has been heard lately. It is
// then likelier that the leader cannot hear than that all the others are dead.
func (d *failureDetector) leaderAtFault() bool {
	if d.stuck(d.replica.self) {
		return true
	}
	return d.replica.anyPeer(d.failed) && !d.replica.anyPeer(d.heardLately)
}

// restartTimeouts is for a leader that was frozen, and so could hear nobody.
func (d *failureDetector) restartTimeouts() {
	d.replica.self.progress.restartTimeouts(d.now)
	for _, p := range d.replica.peers {
		p.progress.restartTimeouts(d.now)
	}
}
