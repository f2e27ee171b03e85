package chatsim

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// A message is its sender's life, its number from one, and padding.
const labelBytes = 8

// utterance is the record of one message.
type utterance struct {
	size  int
	at    time.Duration
	first *view // where it was first delivered
}

// sizes are the lengths of padding that the command "say" picks from.
func sizes() []int { return []int{0, 0, 0, 0, 50, 50, 3000, 40_000} }

func (s *system) command(n *sim.Node, name string, args []int) error {
	l := s.seats[n.Index()].life
	switch name {
	case "say": // how many more than one, and which size
		return s.sayMany(l, 1+args[0], sizes()[args[1]])
	case "flood":
		return s.sayMany(l, 1+args[0], 500)
	case "chatter": // how many more than one, and how far apart
		return s.chatter(l, args[0], 4*time.Millisecond<<(2*args[1]))
	case "stop-reading": // for how many seconds more than one
		s.stopReading(l, time.Duration(1+args[0])*time.Second)
	case "join": // a latecomer, through this node
		for i := range s.seats {
			if seat := &s.seats[i]; s.w.Option(optionLatecomers) && i >= 3 && !seat.invited {
				seat.invited, seat.contact = true, n
				s.w.Node(i).Restart()
				break
			}
		}
	case "leave":
		l.leaving = true
		l.chat.Leave(n.Now())
	case "restart": // through which node; through itself, it founds a group
		s.w.After(0, func() error {
			s.seats[n.Index()].contact = s.w.Node(args[0] % len(s.seats))
			n.Restart()
			return nil
		})
	}
	return nil
}

func (s *system) sayMany(l *life, count, padding int) error {
	for range count {
		if err := s.say(l.node.Now(), l, padding); err != nil {
			return err
		}
	}
	return nil
}

func (s *system) say(now transport.Now, l *life, padding int) error {
	s.scratch = binary.BigEndian.AppendUint32(s.scratch[:0], uint32(l.id))
	s.scratch = binary.BigEndian.AppendUint32(s.scratch, uint32(len(l.said)+1))
	s.scratch = append(s.scratch, make([]byte, padding)...)
	err := l.chat.Say(now, s.scratch)
	spoil(s.scratch)
	switch {
	case err == nil:
		l.said = append(l.said, utterance{size: labelBytes + padding, at: s.w.Elapsed()})
	case errors.Is(err, transport.ErrFull):
		s.w.Reach(reachedFull)
	case !l.leaving && l.chat.Err() == nil:
		return err
	}
	return nil
}

// spoil proves that chat has its own copy of bytes that are the application's.
func spoil(data []byte) { data[0], data[len(data)-1] = 0xff, 0xff }

func (s *system) chatter(l *life, more int, gap time.Duration) error {
	if more > 0 {
		s.w.After(gap, func() error {
			if !l.stopped && !s.w.Calm() {
				l.node.Do(func(transport.Now) error { return s.chatter(l, more-1, gap) })
			}
			return nil
		})
	}
	return s.say(l.node.Now(), l, 0)
}

func (s *system) stopReading(l *life, d time.Duration) {
	l.readsAt = s.w.Elapsed() + d
	s.w.After(d, func() error {
		l.node.Do(func(transport.Now) error { return nil }) // to be observed again
		return nil
	})
}
