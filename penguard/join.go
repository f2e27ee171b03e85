package penguard

import (
	"errors"
	"fmt"
	"time"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

// joining is our request to join another group, until its GG_GRP_INFO comes.
type joining struct {
	change
	token         uint64
	sendAt, endAt transport.Time
	backoff       time.Duration
}

// Join asks the named user to merge its group with ours. If it accepts, both
// groups vote on the union of their guardians and penguins.
func (g *Guardian) Join(now transport.Now, name string) (transport.ID, error) {
	c := change{what: fmt.Sprintf("join %.100q", name), host: name}
	switch {
	case name == "" || len(name) > maxForeignName:
		return 0, checkName("user name", name)
	case name == g.cfg.Name:
		return 0, c.fail(errors.New("that is this guardian's own name"))
	case g.group.lists(name):
		return 0, c.fail(ErrExists)
	case g.account.standing == deregistered:
		return 0, c.fail(errors.New("this guardian has deregistered from the liaison"))
	case g.joining != nil:
		return 0, errFull("another join awaits its answer")
	}
	var err error
	if c.id, err = g.command(now); err == nil {
		g.joining = &joining{change: c, token: nonzero(g.cfg.Rand), endAt: g.now.Add(g.cfg.JoinTimeout), backoff: g.cfg.retry()}
	}
	return c.id, err
}

func (g *Guardian) tickJoining() {
	switch j := g.joining; {
	case j == nil:
	case g.group.lists(j.host): // the groups have merged in another way
		g.joining = nil
		g.conclude(j.id, nil, nil)
	case !g.due(j.endAt):
		if g.canRelay() && g.due(j.sendAt) {
			g.toLiaison(datagram{pgp.Message{Type: pgp.GSGroupReq, User: j.host}, addedFields{token: j.token, uuid: g.account.uuid}})
			// The published app buzzes at each repeat.
			j.sendAt, j.backoff = g.now.Add(j.backoff), 2*j.backoff
			g.due(j.sendAt)
		}
	case g.canRelay():
		g.joinRefused(fmt.Errorf("%w within %v", ErrTimeout, g.cfg.JoinTimeout))
	default:
		g.joinRefused(fmt.Errorf("not registered with the liaison at %s: %w", g.cfg.Liaison, transport.ErrUnreachable))
	}
}

func (g *Guardian) joinRefused(reason error) {
	if j := g.joining; j != nil {
		g.joining = nil
		g.conclude(j.id, nil, j.fail(reason))
	}
}

// answers reports whether a is the answer to our request. It must come through
// the liaison, which vouches for the name: the direct copy only opens a NAT.
func (j *joining) answers(a *arrival) bool {
	return j != nil && a.relayed && a.Name == j.host && (a.added.token == 0 || a.added.token == j.token)
}

func (g *Guardian) onDenial(a *arrival) bool {
	ok := g.joining.answers(a)
	if ok {
		g.joinRefused(ErrDenied)
	}
	return ok
}

func (g *Guardian) onGroupInfo(a *arrival) bool {
	if !g.joining.answers(a) {
		return false
	}
	items, ok := plainItems(a.datagram)
	theirs := a.added.ledger
	if theirs == nil {
		theirs = (&ledger{}).with(a.Seq, g.hearsayFor(items, a.Seq), nil)
	}
	if !ok || !holds(items, item{key: a.Name}) || !theirs.lists(a.Name) {
		return false
	}
	for _, name := range theirs.others(g.cfg.Name) {
		if p := g.peer(name); !g.group.lists(name) {
			p.setLife(theirs.lifeOf(name))
		}
	}
	host := g.peers[a.Name]
	if host.setLife(a.added.life); host.plain() {
		host.plainView = plainView{seq: a.Seq, items: items}
	}
	g.learnRoutes(a)
	c := g.joining.change
	c.build = func(seq int32) (*ledger, error) {
		union := g.unite(theirs, max(seq, after(theirs.seq)), c.host)
		return union, g.checkSize(union)
	}
	g.joining = nil
	g.queue.Push(c)
	return true
}

// unite builds the merged group. The two may have a past: the joiner and its host
// are in by consent even if the other side once removed them, and a removal
// must not cancel by its number alone what another group numbered.
func (g *Guardian) unite(theirs *ledger, seq int32, host string) *ledger {
	union := g.group.with(seq, theirs.entries, theirs.removals)
	var again []entry
	readmit := func(side *ledger, consenting string) {
		for _, e := range side.entries {
			if !union.cancelled(&e) {
				continue
			}
			if !union.hasRemoval(e.id) || e.item == (item{key: consenting}) {
				e.id, e.seq, e.contested = nonzero(g.cfg.Rand), seq, false
				again = append(again, e)
			}
		}
	}
	readmit(g.group, g.cfg.Name)
	readmit(theirs, host)
	return union.with(seq, again, nil)
}
