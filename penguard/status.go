package penguard

import (
	"slices"
	"time"

	"github.com/stepnet/stepnet/transport"
)

// Status is a guardian's view of its group at one moment.
type Status struct {
	// Seq is the number of the group, which rises with every change.
	Seq int
	// Guardians are in order of name, and include this one.
	Guardians []GuardianStatus
	// Penguins are in order of MAC.
	Penguins []PenguinStatus
	// Requests names those who wait for Accept or Deny.
	Requests []string
	// Registered tells that the liaison answers and knows this guardian.
	Registered bool
	// LiaisonErr says why not, once that is known.
	LiaisonErr error
	// Committing tells that a change is being voted on.
	Committing bool
}

// GuardianStatus describes one member.
type GuardianStatus struct {
	Name string
	// Addr is where the liaison sees it. If that is on the liaison's own computer and we are
	// not, it has the liaison's IP address in place of loopback.
	Addr transport.Addr
	// Silence is the time since it was last heard or, if it has not been, since it
	// was listed or this guardian started.
	Silence time.Duration
	// Unreachable tells that it has been silent for GoneAfter.
	Unreachable bool
	// Relayed tells that no direct path to it is known to work.
	Relayed bool
	// Plain tells that it speaks only the published format, as the published app does.
	Plain bool
}

// PenguinStatus describes one penguin.
type PenguinStatus struct {
	Penguin
	// SeenBy names the reachable guardians that see it.
	SeenBy []string
	// Unseen is the time since anyone did or, failing that, since it was listed or
	// this guardian started.
	Unseen time.Duration
	// Missing tells that the alarm is on.
	Missing bool
}

// Status returns a copy of what the guardian knows.
func (g *Guardian) Status(now transport.Now) Status {
	g.setTime(now)
	s := Status{
		Seq:        int(g.group.set.seq),
		Requests:   g.requests.undecidedNames(),
		Registered: g.registration.state == registered,
		LiaisonErr: g.registration.err,
		Committing: g.commit.busy(),
	}
	s.Guardians = slices.Grow(s.Guardians, len(g.group.others)+1)
	for _, it := range g.group.items {
		switch {
		case it.penguin:
			s.Penguins = append(s.Penguins, g.alarms.status(it))
		case it.key == g.cfg.Name:
			s.Guardians = append(s.Guardians, GuardianStatus{Name: it.key, Addr: g.registration.addr})
		default:
			s.Guardians = append(s.Guardians, g.peers.status(g.peers.byName[it.key]))
		}
	}
	return s
}
