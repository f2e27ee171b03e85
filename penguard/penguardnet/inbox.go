package penguardnet

import (
	"cmp"
	"context"
	"slices"

	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/host"
)

// maxAlarms is how many unread alarm events are kept before any that is outdated goes.
const maxAlarms = 4096

// inbox hands a guardian's events to Next. Guarding must go on when nobody reads them, since a
// pause would look like absence, so its mailbox discards the oldest. The inbox keeps a copy of
// each event that concerns an alarm, and puts those back in their places.
type inbox struct {
	host    *host.Host
	mailbox *host.Mailbox[numbered]
	// alarms is guarded by the host's lock.
	alarms alarmLog
	// turn lets one reader in at a time. It passes on the event that has left the mailbox and
	// waits behind older alarms, if there is one.
	turn chan *numbered
}

// numbered is an event with its place among all.
type numbered struct {
	penguard.Event
	number uint64
}

func newInbox(h *host.Host, source transport.EventSource[penguard.Event]) *inbox {
	in := &inbox{host: h, alarms: alarmLog{source: source}, turn: make(chan *numbered, 1)}
	in.turn <- nil
	in.mailbox = host.NewMailbox(h, &in.alarms, host.MailboxConfig[numbered]{Route: route, DropOldest: true, Lost: in.alarms.onDiscard})
	return in
}

// route sends an Outcome to the call that waits for it, rather than to Next.
func route(event numbered) (transport.ID, bool) {
	outcome, ok := event.Event.(penguard.Outcome)
	return outcome.ID, ok
}

func (in *inbox) next(ctx context.Context) (penguard.Event, error) {
	waiting, err := in.awaitTurn(ctx)
	if err != nil {
		return nil, err
	}
	defer func() { in.turn <- waiting }()
	if waiting == nil {
		event, err := in.mailbox.Next(ctx)
		if err != nil {
			return nil, err
		}
		waiting = &event
	}
	var first numbered
	in.host.Inspect(func() { first = in.alarms.takeFirst(*waiting) })
	if first.number == waiting.number {
		waiting = nil
	}
	return first.Event, nil
}

// awaitTurn prefers the turn to a context that has ended, so that such a call still gets an event that is ready.
func (in *inbox) awaitTurn(ctx context.Context) (*numbered, error) {
	select {
	case waiting := <-in.turn:
		return waiting, nil
	default:
	}
	select {
	case waiting := <-in.turn:
		return waiting, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// alarmLog numbers a guardian's events as they pass, and keeps the unread ones that concern alarms.
type alarmLog struct {
	source transport.EventSource[penguard.Event]
	count  uint64
	// unread is oldest first. All but two for each penguin, and one Kicked, are outdated.
	unread []alarm
}

type alarm struct {
	numbered
	// mac is empty for a Kicked.
	mac string
	// outdated means that the penguin has since gone missing again, or has been removed.
	outdated bool
}

// NextEvent implements transport.EventSource.
func (l *alarmLog) NextEvent() (numbered, bool) {
	next, ok := l.source.NextEvent()
	if !ok {
		return numbered{}, false
	}
	l.count++
	event := numbered{next, l.count}
	switch e := next.(type) {
	case penguard.PenguinMissing:
		l.outdate(e.MAC)
		l.keep(event, e.MAC)
	case penguard.PenguinFound:
		l.keep(event, e.MAC)
	case penguard.Kicked:
		l.outdate("")
		l.keep(event, "")
	case penguard.GroupChanged:
		for _, removed := range e.Removed {
			renamed := slices.ContainsFunc(e.Added, func(added penguard.Penguin) bool { return added.MAC == removed.MAC })
			if !renamed {
				l.outdate(removed.MAC)
			}
		}
	}
	return event, true
}

func (l *alarmLog) outdate(mac string) {
	for i := range l.unread {
		if l.unread[i].mac == mac {
			l.unread[i].outdated = true
		}
	}
}

func (l *alarmLog) keep(event numbered, mac string) {
	l.unread = append(l.unread, alarm{numbered: event, mac: mac})
}

// onDiscard reports whether an event is lost as the mailbox discards one. An alarm is not, but
// beyond maxAlarms it takes the place of an outdated one that the mailbox no longer has either.
func (l *alarmLog) onDiscard(event numbered) (lost bool) {
	place, isAlarm := slices.BinarySearchFunc(l.unread, event.number, func(a alarm, number uint64) int {
		return cmp.Compare(a.number, number)
	})
	if !isAlarm {
		return true
	}
	if len(l.unread) <= maxAlarms {
		return false
	}
	i := slices.IndexFunc(l.unread[:place+1], func(a alarm) bool { return a.outdated })
	if i >= 0 {
		l.unread = slices.Delete(l.unread, i, i+1)
	}
	return i >= 0
}

// takeFirst returns the oldest alarm that the mailbox discarded before next, or else next itself.
func (l *alarmLog) takeFirst(next numbered) numbered {
	if len(l.unread) == 0 || l.unread[0].number > next.number {
		return next
	}
	first := l.unread[0].numbered
	l.unread = l.unread[1:]
	return first
}
