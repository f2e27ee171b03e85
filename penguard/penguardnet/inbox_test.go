package penguardnet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/transport/host"
)

const keysMAC, bagMAC = "02:00:5E:10:00:01", "02:00:5E:10:00:02"

func TestAlarmsOutliveDiscardedEvents(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cfg := configFor(openLiaison(t, LiaisonConfig{}), "nico")
	cfg.Protocol.Interval, cfg.Protocol.GoneAfter = 10*time.Millisecond, 30*time.Millisecond
	g := must.Get(OpenGuardian(ctx, cfg))
	must.Get(g.Add(ctx, "keys", keysMAC))
	must.Get(g.awaitStatus(ctx, func(s penguard.Status) bool { return s.Penguins[0].Missing }))
	must.Do(t, g.See(ctx, keysMAC))
	must.Do(t, g.See(ctx, bagMAC))
	const rounds, outcomes = 600, 3 + 2*600 // Each Outcome goes to its call, and Close makes two calls.
	for range rounds {
		must.Get(g.Add(ctx, "bag", bagMAC))
		must.Get(g.Remove(ctx, bagMAC))
	}
	must.Do(t, g.Close())

	if _, err := g.Next(ctx); !errors.Is(err, host.ErrEventsLost) || g.Stats().EventsLost == 0 {
		t.Fatalf("got %v, with %+v", err, g.Stats())
	}
	var kinds []string
	for event, err := g.Next(ctx); err == nil; event, err = g.Next(ctx) {
		kinds = append(kinds, fmt.Sprintf("%T", event))
	}
	want := []string{"penguard.PenguinMissing", "penguard.PenguinFound", "penguard.GroupChanged"}
	if len(kinds) != 2+1024 || !slices.Equal(kinds[:3], want) {
		t.Errorf("%d events, beginning with %v", len(kinds), kinds[:3])
	}
	if lost, total := g.Stats().EventsLost, g.events.alarms.count-outcomes; lost+uint64(len(kinds)) != total {
		t.Errorf("of %d events, %d were delivered and %d count as lost", total, len(kinds), lost)
	}
}

type queuedEvents struct{ fifo.Queue[penguard.Event] }

func (q *queuedEvents) NextEvent() (penguard.Event, bool) { return q.Pop() }

func TestUnreadAlarmsAreBoundedAndKeepThePresentOnes(t *testing.T) {
	var events queuedEvents
	log := alarmLog{source: &events}
	keys := penguard.PenguinMissing{Penguin: penguard.Penguin{Name: "keys", MAC: keysMAC}}
	events.Push(keys)
	events.Push(penguard.GroupChanged{Removed: []penguard.Penguin{keys.Penguin}, Added: []penguard.Penguin{{Name: "wallet", MAC: keysMAC}}})
	for i := range maxAlarms / 2 {
		bag, visitor := penguard.Penguin{MAC: bagMAC}, penguard.Penguin{MAC: fmt.Sprint(i)}
		events.Push(penguard.PenguinMissing{Penguin: bag})
		events.Push(penguard.PenguinFound{Penguin: bag})
		events.Push(penguard.PenguinMissing{Penguin: visitor})
		events.Push(penguard.GroupChanged{Removed: []penguard.Penguin{visitor}})
	}
	total, lost := events.Len(), 0
	for event, ok := log.NextEvent(); ok; event, ok = log.NextEvent() {
		if log.onDiscard(event) {
			lost++
		}
	}
	if lost != total-len(log.unread) {
		t.Errorf("%d of %d count as lost, and %d are kept", lost, total, len(log.unread))
	}
	if len(log.unread) != maxAlarms || log.unread[0].Event != keys {
		t.Errorf("%d are kept, beginning with %+v", len(log.unread), log.unread[0])
	}
}
