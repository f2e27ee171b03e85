package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/stepnet/stepnet/chat"
	"github.com/stepnet/stepnet/chat/chatnet"
	"github.com/stepnet/stepnet/internal/pure/fifo"
	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/host"
)

const (
	receivers = 3
	// speaker is a follower, so that messages pass through a middle as with NATS.
	speaker  = 1
	recorded = "stepnet, recorded"
)

func chatRows() []row {
	var rows []row
	for _, nodes := range []int{3, 5} {
		for _, batch := range []int{1, 256} {
			count := min(batch, 8) * 25_600
			rows = append(rows, row{
				name: fmt.Sprintf("chat-machines-%d-%d", nodes, batch),
				contenders: []contender{
					{ours, func(*session) (figures, error) { return chatMachines(nodes, batch, 10*count) }},
					{"raft", func(*session) (figures, error) { return raftMachines(nodes, batch, count) }},
				},
				goals: []goal{{
					work: fmt.Sprintf("chat machines, %d nodes, batches of %d", nodes, batch),
					unit: perSecond, ours: ours, peers: []string{"raft"}, ratio: 3,
				}},
			})
		}
	}
	return append(rows, row{
		name:       "chat-net",
		contenders: []contender{{ours, chatBus}, {"NATS", natsBus}},
		goals:      []goal{{work: "chatnet, three receivers, 64 B", unit: perSecond, ours: ours, peers: []string{"NATS"}, ratio: 2}},
	}, row{
		name:       "recorder",
		contenders: []contender{{ours, chatBus}, {recorded, recordedChatBus}},
		goals:      []goal{{work: "chatnet with a flight recorder on each member", unit: perSecond, ours: recorded, peers: []string{ours}}},
	})
}

// counter checks that numbered messages come once and in order.
type counter struct {
	next int
	err  error
}

func (c *counter) take(msg []byte) {
	if len(msg) != 64 || binary.LittleEndian.Uint64(msg) != uint64(c.next) {
		c.err = fmt.Errorf("message %d is missing or damaged", c.next)
	}
	c.next++
}

func checkAll(counters []counter, count int) error {
	for _, c := range counters {
		if c.err != nil || c.next != count {
			return errors.Join(c.err, fmt.Errorf("%d of %d messages arrived", c.next, count))
		}
	}
	return nil
}

func (m message) number(i int) message {
	binary.LittleEndian.PutUint64(m, uint64(i))
	return m
}

// board joins machines with no network: a packet is copied and arrives at once.
type board struct {
	now      transport.Now
	addrs    []transport.Addr
	machines map[transport.Addr]transport.Machine[[]byte]
	queue    fifo.Queue[letter]
	bytes    []byte
}

type letter struct {
	from, to transport.Addr
	data     []byte
}

func (b *board) add(m transport.Machine[[]byte]) {
	if b.machines == nil {
		b.now.Mono, b.machines = 1, make(map[transport.Addr]transport.Machine[[]byte])
	}
	addr := transport.Addr(fmt.Sprint("node", len(b.addrs)))
	b.addrs, b.machines[addr] = append(b.addrs, addr), m
}

func (b *board) runUntilIdle() {
	for busy := true; busy; b.bytes = b.bytes[:0] {
		busy = false
		for _, addr := range b.addrs {
			if m := b.machines[addr]; m.Deadline() <= b.now.Mono {
				b.post(addr, m.Tick(b.now))
				busy = true
			}
		}
		for l, ok := b.queue.Pop(); ok; l, ok = b.queue.Pop() {
			b.post(l.to, b.machines[l.to].Step(transport.Inbound[[]byte]{Now: b.now, From: l.from, Msg: l.data}))
		}
	}
}

func (b *board) post(from transport.Addr, out []transport.Outbound[[]byte]) {
	for _, p := range out {
		b.bytes = append(b.bytes, p.Msg...)
		b.queue.Push(letter{from, p.To, b.bytes[len(b.bytes)-len(p.Msg):]})
	}
}

// chatMachines has the leader speak, as raftMachines does.
func chatMachines(size, batch, count int) (figures, error) {
	var b board
	nodes, counters, msg := make([]*chat.Node, size), make([]counter, size), numbered(64)
	for i := range nodes {
		cfg := chat.Config{Nickname: fmt.Sprint("m", i), Rand: host.NewRand()}
		if i > 0 {
			cfg.Contact = b.addrs[0]
		}
		var err error
		if nodes[i], err = chat.New(cfg); err != nil {
			return nil, err
		}
		b.add(transport.Encode(nodes[i], chat.Codec{}))
		b.runUntilIdle()
	}
	began := time.Now()
	for sent := 0; sent < count; sent += batch {
		for i := range batch {
			if err := nodes[0].Say(b.now, msg.number(sent+i)); err != nil {
				return nil, err
			}
		}
		b.runUntilIdle()
		for i, n := range nodes {
			for event, ok := n.NextEvent(); ok; event, ok = n.NextEvent() {
				if said, ok := event.(chat.Said); ok {
					counters[i].take(said.Data)
				}
			}
		}
	}
	return rate(perSecond, count, began), checkAll(counters, count)
}

const busMessages = 2_000_000

func chatBus(s *session) (figures, error) {
	return runChatBus(s, noRecorder)
}

func noRecorder() *host.Recorder { return nil }

func recordedChatBus(s *session) (figures, error) {
	return runChatBus(s, func() *host.Recorder { return host.NewRecorder(0) })
}

// openMember starts the i-th member of a group. The first has no contact.
func openMember(s *session, i int, contact string, recorder *host.Recorder) (*chatnet.Member, error) {
	return chatnet.Open(s, chatnet.Config{Contact: contact, Recorder: recorder, Protocol: chat.Config{Nickname: fmt.Sprint("m", i)}})
}

// openBus returns a group in which all but the speaker are receivers.
func openBus(s *session, recorder func() *host.Recorder) (members []*chatnet.Member, _ error) {
	contact := ""
	for i := range 1 + receivers {
		m, err := openMember(s, i, contact, recorder())
		if err != nil {
			return nil, err
		}
		s.onClose(m.Close)
		members = append(members, m)
		contact = members[0].Addr().String()
	}
	return members, nil
}

func runChatBus(s *session, recorder func() *host.Recorder) (figures, error) {
	members, err := openBus(s, recorder)
	if err != nil {
		return nil, err
	}
	began, counters, msg := time.Now(), make([]counter, len(members)), numbered(64)
	err = together(1+len(members), func(i int) (err error) {
		if i < len(members) {
			counters[i], err = readChat(s.Context, members[i])
			return err
		}
		for n := 0; n < busMessages && err == nil; n++ {
			err = members[speaker].Say(s.Context, msg.number(n))
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return rate(perSecond, busMessages, began), checkAll(counters, busMessages)
}

func readChat(ctx context.Context, m *chatnet.Member) (c counter, _ error) {
	for c.next < busMessages {
		event, err := m.Next(ctx)
		if err != nil {
			return c, err
		}
		if said, ok := event.(chat.Said); ok {
			c.take(said.Data)
		}
	}
	return c, nil
}

// openBroker returns a connection for each receiver, and a last one for the sender.
func openBroker(s *session) ([]*nats.Conn, error) {
	broker, err := server.NewServer(&server.Options{Host: "127.0.0.1", Port: -1, NoLog: true, NoSigs: true, MaxPending: 1 << 30})
	if err != nil {
		return nil, err
	}
	broker.Start()
	s.onClose(func() error { broker.Shutdown(); return nil })
	if !broker.ReadyForConnections(time.Minute) {
		return nil, errors.New("the server did not start")
	}
	conns := make([]*nats.Conn, receivers+1)
	for i := range conns {
		if conns[i], err = nats.Connect(broker.ClientURL(), nats.NoReconnect()); err != nil {
			return nil, err
		}
		s.onClose(func() error { conns[i].Close(); return nil })
	}
	return conns, nil
}

func natsBus(s *session) (figures, error) {
	conns, err := openBroker(s)
	if err != nil {
		return nil, err
	}
	counters, done := make([]counter, receivers), make(chan struct{}, receivers)
	for i := range counters {
		var c counter
		sub, err := conns[i].Subscribe("b", func(m *nats.Msg) {
			if c.take(m.Data); c.next == busMessages {
				counters[i] = c
				done <- struct{}{}
			}
		})
		if err != nil {
			return nil, err
		}
		if err := errors.Join(sub.SetPendingLimits(-1, -1), conns[i].Flush()); err != nil {
			return nil, err
		}
	}
	began, msg := time.Now(), numbered(64)
	for n := range busMessages {
		if err := conns[receivers].Publish("b", msg.number(n)); err != nil {
			return nil, err
		}
	}
	for range receivers {
		select {
		case <-done:
		case <-s.Done():
			return nil, s.Err()
		}
	}
	return rate(perSecond, busMessages, began), checkAll(counters, busMessages)
}
