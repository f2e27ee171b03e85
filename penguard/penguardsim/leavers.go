package penguardsim

import (
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/penguard"
)

// parting is a Leave, and the members that its Outcome counts as told. A leaver may
// exit on the strength of that, so they have to be rid of it without its help.
type parting struct {
	leaver *phone
	began  time.Duration
	// members each have the number of disks that they had lost by then.
	members map[*phone]int
	ended   bool
}

func (r *run) beginParting(p *phone, status penguard.Status) *parting {
	leave := &parting{leaver: p, began: r.world.Elapsed(), members: make(map[*phone]int)}
	for _, q := range r.phones[1:] {
		if q != p && slices.Contains(snapshotOf(status).guardians, q.name) {
			leave.members[q] = q.node.Wipes()
		}
	}
	r.history.partings = append(r.history.partings, leave)
	return leave
}

func (r *run) endParting(leave *parting, absent []string) error {
	leave.ended = true
	for _, q := range r.phones[1:] {
		if slices.Contains(absent, q.name) {
			delete(leave.members, q)
		}
		if err := r.checkLeavers(q); err != nil {
			return err
		}
	}
	return nil
}

// checkLeavers binds q only while it is in the group in which it was told, and the
// leaver has not tried to come back.
func (r *run) checkLeavers(q *phone) error {
	if r.mixed || !q.node.Up() || q.amnesic {
		return nil
	}
	for _, leave := range r.history.partings {
		wipes, told := leave.members[q]
		_, listed := q.guardians[leave.leaver.name]
		if !listed || !told || !leave.ended || wipes != q.wipes || q.born >= leave.began {
			continue
		}
		since := func(c *command) bool { return c.by == leave.leaver && (c.ended == 0 || c.ended >= leave.began) }
		if !r.history.has("join", since) && !r.history.has("accept", since) {
			return fmt.Errorf("ghost: %s lists %s, whose leave reported it as told", q.name, leave.leaver.name)
		}
	}
	return nil
}
