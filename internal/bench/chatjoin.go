package main

import (
	"cmp"
	"errors"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/stepnet/stepnet/chat"
	"github.com/stepnet/stepnet/chat/chatnet"
)

const (
	// crowd is the size of the group once all but its founder have joined at once.
	crowd        = 256
	untilAllKnow = "ms until all know all"
	rejoinAfter  = 200 * time.Millisecond
)

func chatJoinRow() row {
	return row{
		name:       "chat-join",
		contenders: []contender{{ours, chatJoin}, {"memberlist", memberlistJoin}},
		goals: []goal{{
			work: "chat, 256 join at once", unit: untilAllKnow, ours: ours, peers: []string{"memberlist"}, ratio: 1.0 / 3, lower: true,
		}},
	}
}

// timeCrowd runs join for all members at once. Each returns when its member knows all the
// others, with a function that closes it. The time includes the opening of their sockets.
func timeCrowd(join func(i int) (closer func() error, _ error)) (figures, error) {
	began, closers, errs := time.Now(), make([]func() error, crowd), make([]error, crowd)
	_ = together(crowd, func(i int) error {
		closers[i], errs[i] = join(i)
		return nil // so that all have ended before any is closed
	})
	f := figures{untilAllKnow: time.Since(began).Seconds() * 1e3}
	_ = together(crowd, func(i int) error {
		if closers[i] != nil {
			_ = closers[i]() // the work has been checked already
		}
		return nil
	})
	return f, cmp.Or(errs...)
}

func chatJoin(s *session) (figures, error) {
	founder, err := openMember(s, 0, "", nil)
	if err != nil {
		return nil, err
	}
	return timeCrowd(func(i int) (func() error, error) {
		if i == 0 {
			return founder.Close, awaitCrowd(s, founder)
		}
		m, err := openMember(s, i, founder.Addr().String(), nil)
		if err != nil {
			return nil, err
		}
		return m.Close, awaitCrowd(s, m)
	})
}

func awaitCrowd(s *session, m *chatnet.Member) error {
	for {
		event, err := m.Next(s)
		if view, ok := event.(chat.View); err != nil || (ok && len(view.Members) == crowd) {
			return err
		}
	}
}

// headcount is a member of a memberlist, and the count of those that it knows.
type headcount struct {
	list  *memberlist.Memberlist
	known atomic.Int32
	all   chan struct{}
}

func (h *headcount) NotifyJoin(*memberlist.Node) {
	if h.known.Add(1) == crowd {
		close(h.all)
	}
}
func (*headcount) NotifyLeave(*memberlist.Node)  {}
func (*headcount) NotifyUpdate(*memberlist.Node) {}

func openHeadcount(i int) (h *headcount, err error) {
	h = &headcount{all: make(chan struct{})}
	cfg := memberlistConfig(i)
	cfg.Events, cfg.TCPTimeout = h, runLimit
	cfg.GossipInterval, cfg.PushPullInterval = 0, 0 // both off: see memberlistJoin
	h.list, err = memberlist.Create(cfg)
	return h, err
}

// await calls Join until the member knows all. A founder has no contacts, and only waits.
func (h *headcount) await(s *session, contacts []string) error {
	for {
		_, refusal := h.list.Join(contacts) // A member turns away all but 128 calls at a time.
		select {
		case <-h.all:
			return nil
		case <-time.After(rejoinAfter):
		case <-s.Done():
			return errors.Join(s.Err(), refusal)
		}
	}
}

// memberlistJoin has each member repeat its Join, which fetches the founder's whole list. That
// takes less than half as long as the best settings of memberlist's own gossip and exchanges.
func memberlistJoin(s *session) (figures, error) {
	founder, err := openHeadcount(0)
	if err != nil {
		return nil, err
	}
	contact := []string{founder.list.LocalNode().Address()}
	return timeCrowd(func(i int) (func() error, error) {
		if i == 0 {
			return founder.list.Shutdown, founder.await(s, nil)
		}
		h, err := openHeadcount(i)
		if err != nil {
			return nil, err
		}
		return h.list.Shutdown, h.await(s, contact)
	})
}
