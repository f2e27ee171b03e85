package gossip

import (
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// A replica that joins is at first only a client of the cluster, with one request. It
// stores nothing until it is admitted, so a crash before that leaves an empty store.

func (r *replica) beginJoin() {
	cfg := &r.env.cfg
	r.joiner = new(client)
	r.joiner.init(ClientConfig{
		Rand: cfg.Rand, Replicas: cfg.Join, Names: r.env.joinNames, MaxPending: 1,
		RetryInterval: cfg.RetryInterval, Failover: 4 * cfg.RetryInterval, Timeout: 40 * cfg.RetryInterval,
	})
}

// tickJoin asks to be admitted. After a failure it pauses, and asks again.
func (r *replica) tickJoin(at transport.Now) []transport.Outbound[Message] {
	now := at.Mono
	if !r.joiner.requests.anyOpen() && r.joiner.requests.outcomes.Len() == 0 && now >= r.joinAt {
		cmd := command{join: member{id: r.env.member, name: r.env.cfg.Advertise}, cluster: r.env.cfg.Cluster}
		r.joiner.open(now, MessageManage, cmd.encode())
	}
	out := r.joiner.Tick(at)
	r.deadline = r.joiner.Deadline()
	result, ended := r.joiner.requests.outcomes.Pop()
	switch {
	case ended && result.err == nil:
		r.becomeMember(now, result.listing)
	case ended:
		r.joinAt = now.Add(r.env.longestPingPause())
		// The id may have been admitted, and retired for its silence. If not, it is replaced.
		r.env.member = newMemberID(r.env.cfg.Rand)
		r.env.notify(Joined{Err: fmt.Errorf("gossip: cannot join: %w", result.err)})
		r.env.book.Add(transport.Note{Kind: noteJoinFailed, Peer: r.joiner.contact.addr(), Cause: result.err})
	}
	if r.joiner != nil && !r.joiner.requests.anyOpen() {
		r.wakeBy(r.joinAt)
	}
	return out
}

// becomeMember takes the listing as its first record. So the replica knows whom to wait
// for before it has any of the log, and never takes itself for the whole cluster.
func (r *replica) becomeMember(now transport.Time, l *listing) {
	env := &r.env
	env.cluster = r.joiner.session.cluster
	env.cfg.Cluster = l.cluster
	env.listed = l.listed
	for _, addr := range l.remembered {
		r.retirement.remember(addr)
	}
	r.state.log.clock = r.joiner.session.clock
	r.state.marks.fence = l.fence
	r.clock.inform(now, r.joiner.clock.runTo(now))
	env.book.Add(transport.Note{Kind: noteJoined, Peer: r.joiner.contact.addr()})
	env.notify(Joined{})
	r.joiner = nil

	members := []member{{id: env.member, name: env.cfg.Advertise, renames: 1}}
	for _, m := range l.members {
		members = append(members, m.member)
	}
	r.state.changeRoster(now, nil, members...)
	r.followRoster(now)
	r.router.takeHints(l.members)
	r.wakeBy(transport.Due)
}
