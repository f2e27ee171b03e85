package gossip

import (
	"errors"

	"github.com/stepnet/stepnet/transport"
)

// These count retry intervals.
const (
	// digestQuiet is how long the value must be unchanged before it is summed up. While updates
	// flow, two replicas are seldom at the same timestamp, so the work would be wasted.
	digestQuiet = 4
	// digestPause is the least time between two digests.
	digestPause = 20
)

// digest sums up a value. Its key sums up the records that made the value, and the Type's version.
// The key is zero if there is no digest.
type digest struct{ key, sum uint64 }

func (d digest) contradicts(other digest) bool {
	return d.key != 0 && d.key == other.key && d.sum != other.sum
}

// auditor warns if a peer has made another value out of the same records.
type auditor struct {
	env   *replicaEnv
	state *replicaState
	peers *peerTable

	own digest
	// revision is that of the value when it was last looked at, and summed when it was last summed up.
	revision, summed uint64
	dueAt            transport.Time
	isSumming        bool
	// hasGivenUp means that the value has no digest, and that the operator has been told.
	hasGivenUp bool
}

// describe leaves the digest out once p is known to agree, unless p has asked for it.
func (a *auditor) describe(p *peer, status *Message) {
	if p.digest != a.own || p.owedDigest {
		status.digest = a.own
	}
	p.owedDigest = false
}

func (a *auditor) onStatus(p *peer, m *Message) {
	if m.digest.key == 0 {
		return
	}
	p.owedDigest = p.owedDigest || m.ping != 0
	if m.digest != p.digest {
		p.digest = m.digest
		a.compare(p)
	}
}

func (a *auditor) compare(p *peer) {
	if p.digest.key == a.own.key {
		p.hasDiverged = a.own.contradicts(p.digest)
	}
	if a.own.contradicts(p.digest) {
		a.env.warn(noteValuesDiffer, p.addr, errValuesDiffer)
	}
}

var errValuesDiffer = errors.New(
	"does Apply depend on the order of its calls, or has it changed? Mend that, and replace the wrong replica by an empty one")

func (a *auditor) tick(now transport.Time) transport.Time {
	log := &a.state.log
	if a.revision != a.state.revision {
		a.revision = a.state.revision
		a.dueAt = max(a.dueAt, now.Add(digestQuiet*a.env.cfg.RetryInterval))
	}
	isWhole := log.waiting == 0 && len(log.stable) == 0 && len(log.setAside) == 0
	if a.summed == a.revision || a.isSumming || !isWhole || len(a.peers.all) == 0 || a.hasGivenUp {
		return transport.Never
	}
	switch {
	case a.state.value.digestKind() == 0:
		a.giveUp()
	case now < a.dueAt:
		return a.dueAt
	default:
		a.sumUp(now)
	}
	return transport.Never
}

func (a *auditor) giveUp() {
	a.hasGivenUp = true
	a.env.book.Add(transport.Note{Kind: noteNoDigest})
}

func (a *auditor) sumUp(now transport.Time) {
	log := &a.state.log
	a.summed = a.revision
	a.dueAt = now.Add(digestPause * a.env.cfg.RetryInterval)
	a.isSumming = true
	result := digest{key: mix(log.replicaStamp().digest()+log.floor.digest(), a.state.value.digestKind()) | 1}
	sum := a.state.value.digester()
	var ok bool
	a.env.jobs.start(now, func() { result.sum, ok = sum() }, func(transport.Time) {
		a.isSumming = false
		if !ok {
			a.giveUp()
			return
		}
		a.own = result
		for _, p := range a.peers.all {
			a.compare(p)
			p.owedDigest = true
			p.owedStatus = p.owedStatus || p.isReachable()
		}
	})
}
