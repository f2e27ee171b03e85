package penguard

import (
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/penguard/internal/pgp"
	"github.com/stepnet/stepnet/transport"
)

type answer uint8

const (
	undecided answer = iota
	accepted
	denied
	closed // kept only so that a repeat is not taken for a new request
)

// request is another user's wish to join us.
type request struct {
	name   string
	addr   transport.Addr
	token  uint64 // zero from the published app, or through the published liaison
	answer answer
	endAt  transport.Time

	id     transport.ID
	sendAt transport.Time
	// proposed means that it has our GG_GRP_INFO, for it has proposed the merge.
	proposed bool
	// returning means that we list it still, though it has lost the group.
	returning bool
}

func (g *Guardian) request(name string) *request {
	if i := slices.IndexFunc(g.requests, func(r *request) bool { return r.name == name }); i >= 0 {
		return g.requests[i]
	}
	return nil
}

func (g *Guardian) invited(name string) bool {
	r := g.request(name)
	return r != nil && r.answer == accepted
}

func (g *Guardian) onMergeRequest(m *datagram) bool {
	if m.User == g.cfg.Name || !(item{key: m.User}).valid() {
		return false
	}
	r := g.request(m.User)
	if r == nil && len(g.requests) >= g.cfg.MaxPending {
		g.forgetClosedRequest()
	}
	switch {
	case r == nil && len(g.requests) >= g.cfg.MaxPending:
		return false // the joiner repeats its request, or times out
	case r == nil:
		r = &request{}
		g.requests = append(g.requests, r)
	case r.token == m.added.token && (r.token != 0 || r.answer != closed):
		if r.answer == denied {
			r.sendAt = g.now
		}
		return true
	case r.answer == accepted:
		g.closeRequest(r, fmt.Errorf("%w: it has asked anew", ErrAborted))
	}
	*r = request{name: m.User, addr: joinAddr(m.IP, m.Port), token: m.added.token, endAt: g.now.Add(g.cfg.JoinTimeout)}
	g.events.Push(JoinRequested{Name: r.name})
	return true
}

// forgetClosedRequest drops the oldest, whose repeats are the least likely.
func (g *Guardian) forgetClosedRequest() {
	if i := slices.IndexFunc(g.requests, func(r *request) bool { return r.answer == closed }); i >= 0 {
		g.requests = slices.Delete(g.requests, i, i+1)
	}
}

func (g *Guardian) openRequest(verb, name string) (*request, error) {
	if r := g.request(name); r != nil && r.answer == undecided {
		return r, nil
	}
	return nil, fmt.Errorf("penguard: %s %.100q: request %w: none came in the last %v, or it has been answered",
		verb, name, ErrNotFound, g.cfg.JoinTimeout)
}

// Accept grants a request that JoinRequested reported. The Outcome comes when the
// groups have merged.
func (g *Guardian) Accept(now transport.Now, name string) (transport.ID, error) {
	r, err := g.openRequest("accept", name)
	if err != nil {
		return 0, err
	}
	if r.id, err = g.command(now); err != nil {
		return 0, err
	}
	r.answer, r.returning, r.endAt = accepted, g.group.lists(name), g.now.Add(g.cfg.JoinTimeout)
	p := g.peer(name)
	if p.public, p.directUntil = r.addr, 0; !r.returning {
		p.setLife(0)
	}
	return r.id, nil
}

// Deny turns down a request that JoinRequested reported. The published app has
// no message for that, and is left to time out.
func (g *Guardian) Deny(now transport.Now, name string) error {
	r, err := g.openRequest("deny", name)
	if err == nil {
		g.enter(now)
		r.answer, g.deadline = denied, transport.Due
	}
	return err
}

func (g *Guardian) closeRequest(r *request, err error) {
	if r.answer = closed; err != nil {
		err = fmt.Errorf("penguard: accept %q: %w", r.name, err)
	}
	g.conclude(r.id, nil, err)
}

func (g *Guardian) joinerDecided(name string, verdict pgp.Type) {
	switch r := g.request(name); {
	case !g.invited(name):
	case verdict == pgp.GGAbort:
		g.closeRequest(r, fmt.Errorf("%w by the joiner", ErrAborted))
	default:
		r.returning = false
	}
}

func (g *Guardian) tickRequests() {
	g.requests = slices.DeleteFunc(g.requests, func(r *request) bool {
		expired := g.due(r.endAt)
		if r.answer == accepted {
			g.tickAccepted(r, expired)
		} else if r.answer == denied && r.token != 0 && g.due(r.sendAt) {
			r.sendAt = transport.Never
			g.relay(r.addr, datagram{pgp.Message{Type: pgp.GGAbort, Name: g.cfg.Name}, addedFields{to: r.name, token: r.token}})
		}
		return expired
	})
}

func (g *Guardian) tickAccepted(r *request, expired bool) {
	listed := g.group.lists(r.name)
	r.returning = r.returning && listed
	switch {
	case listed && !r.returning:
		g.closeRequest(r, nil)
	case expired:
		g.closeRequest(r, fmt.Errorf("%w within %v", ErrTimeout, g.cfg.JoinTimeout))
	case !r.proposed && g.repeat(&r.sendAt):
		m := g.describe(pgp.GGGroupInfo, g.group)
		m.Name = g.cfg.Name
		m.RecipientIP, m.RecipientPort = splitAddr(r.addr)
		m.added = addedFields{to: r.name, life: g.life, token: r.token, ledger: g.group}
		if r.token == 0 && encodedSize(m) > pgp.MaxAppBytes {
			m.added.ledger = nil // the joiner may be the published app
		}
		if g.emit(g.cfg.Liaison, m); r.addr != "" {
			g.emit(r.addr, m)
		}
	}
}
