package chat

import (
	"errors"
	"fmt"

	"github.com/stepnet/stepnet/transport"
)

// join is the state of a node that has no view yet.
type join struct {
	attempts   int
	retryAt    transport.Time
	redirected bool  // in this attempt
	obstacle   error // the latest sign of what is wrong
}

func (n *Node) tickJoin() {
	j := &n.join
	switch {
	case n.now < j.retryAt:
	case j.attempts < n.cfg.JoinAttempts:
		j.attempts++
		j.retryAt, j.redirected = n.now.Add(n.cfg.Timeout/2), false
		n.apply(n.cfg.Contact, 0)
	default:
		if j.obstacle == nil {
			j.obstacle = transport.ErrUnreachable
		}
		n.stop(fmt.Errorf("%w through %s in %d attempts: %w", ErrJoinFailed, n.cfg.Contact, j.attempts, j.obstacle))
	}
}

func (n *Node) apply(to transport.Addr, ticket uint64) {
	n.send(to, 0, Message{kind: kindAddMe, nickname: n.cfg.Nickname, addr: to, ticket: ticket})
}

// onAnswer handles a reply to ADD_ME. It names the view that applied, so that a
// late one cannot be taken for the answer to another question.
func (n *Node) onAnswer(from transport.Addr, m *Message) bool {
	switch {
	case m.at.view != n.log.end().view:
		return false
	case m.kind == kindJoinNicknameFailure:
		n.stop(fmt.Errorf("%w: the group has another %q", ErrNicknameTaken, n.cfg.Nickname))
		return true
	case n.role == leading:
		return n.onMergeAnswer(from, m)
	case n.role != joining:
		return false
	}
	switch j := &n.join; {
	case m.kind == kindJoinChallenge:
		j.obstacle = errors.New("the leader answered, but did not finish the join")
		n.apply(from, m.ticket)
	case m.kind == kindJoinFailure && m.flags.has(flagFull):
		j.obstacle = errors.New("the group is full")
	case m.kind == kindJoinFailure:
		j.obstacle = errors.New("the group is electing a leader or changing its members")
	case !j.redirected:
		j.redirected, j.obstacle = true, fmt.Errorf("its leader, %q at %q, does not answer", m.nickname, m.addr)
		n.apply(m.addr, 0)
	}
	return true
}
