package main

import (
	"errors"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/stepnet/stepnet/chat"
)

const (
	medianDelay = "µs at the median"
	tailDelay   = "µs at p99"

	// The first pacedWarmUp of pacedMessages are not timed.
	pacedMessages = 2100
	pacedWarmUp   = 100
	pacedGap      = time.Millisecond
)

func chatLatencyRow() row {
	const work = "chat, say to delivery at 1,000 messages/s, "
	peers := []string{"NATS, callback", "NATS, channel"}
	return row{
		name:       "chat-latency",
		contenders: []contender{{ours, chatLatency}, {peers[0], natsCallbackLatency}, {peers[1], natsChannelLatency}},
		goals: []goal{
			{work: work + "median", unit: medianDelay, ours: ours, peers: peers, ratio: 0.8, lower: true},
			{work: work + "p99", unit: tailDelay, ours: ours, peers: peers, ratio: 0.8, lower: true},
		},
	}
}

// arrivals is when one receiver got each message.
type arrivals struct {
	counter
	at   [pacedMessages]time.Time
	done chan struct{}
}

func newArrivals() *arrivals { return &arrivals{done: make(chan struct{})} }

func (a *arrivals) note(msg []byte) {
	a.at[a.next] = time.Now()
	a.take(msg)
	if a.next == pacedMessages {
		close(a.done)
	}
}

// timeDeliveries sends at a steady pace, and times each message from the call that sends it
// until the last receiver has it. An earlier one would favour chat, whose leader is a receiver.
func timeDeliveries(s *session, send func(msg []byte) error, all []*arrivals) (figures, error) {
	began, msg, sentAt := time.Now(), numbered(64), make([]time.Time, pacedMessages)
	for i := range sentAt {
		time.Sleep(time.Until(began.Add(time.Duration(i) * pacedGap)))
		sentAt[i] = time.Now()
		if err := send(msg.number(i)); err != nil {
			return nil, err
		}
	}
	delays := make([]time.Duration, pacedMessages)
	for _, a := range all {
		select {
		case <-a.done:
		case <-s.Done():
			return nil, s.Err()
		}
		if a.err != nil {
			return nil, a.err
		}
		for i, at := range a.at {
			delays[i] = max(delays[i], at.Sub(sentAt[i]))
		}
	}
	delays = delays[pacedWarmUp:]
	slices.Sort(delays)
	micros := func(percentile int) float64 { return delays[len(delays)*percentile/100].Seconds() * 1e6 }
	return figures{medianDelay: micros(50), tailDelay: micros(99)}, nil
}

func chatLatency(s *session) (figures, error) {
	members, err := openBus(s, noRecorder)
	if err != nil {
		return nil, err
	}
	var all []*arrivals
	for i, m := range members {
		a := newArrivals()
		if i != speaker { // It must read too, but NATS's sender gets nothing back.
			all = append(all, a)
		}
		go func() {
			for event, err := m.Next(s); err == nil; event, err = m.Next(s) {
				if said, ok := event.(chat.Said); ok {
					a.note(said.Data)
				}
			}
		}()
	}
	return timeDeliveries(s, func(msg []byte) error { return members[speaker].Say(s, msg) }, all)
}

func natsCallbackLatency(s *session) (figures, error) {
	return natsLatency(s, func(conn *nats.Conn, a *arrivals) error {
		_, err := conn.Subscribe("b", func(m *nats.Msg) { a.note(m.Data) })
		return err
	})
}

func natsChannelLatency(s *session) (figures, error) {
	return natsLatency(s, func(conn *nats.Conn, a *arrivals) error {
		messages := make(chan *nats.Msg, pacedMessages)
		go func() {
			for range pacedMessages {
				a.note((<-messages).Data)
			}
		}()
		_, err := conn.ChanSubscribe("b", messages)
		return err
	})
}

func natsLatency(s *session, subscribe func(*nats.Conn, *arrivals) error) (figures, error) {
	conns, err := openBroker(s)
	if err != nil {
		return nil, err
	}
	var all []*arrivals
	for _, conn := range conns[:receivers] {
		a := newArrivals()
		if err := errors.Join(subscribe(conn, a), conn.Flush()); err != nil {
			return nil, err
		}
		all = append(all, a)
	}
	return timeDeliveries(s, func(msg []byte) error { return conns[receivers].Publish("b", msg) }, all)
}
