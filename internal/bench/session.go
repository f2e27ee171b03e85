package main

import (
	"context"
	"os"
	"slices"
	"sync"
	"time"
)

// runLimit ends a contender that hangs.
const runLimit = 3 * time.Minute

// session is the life of one run of one contender.
type session struct {
	context.Context
	mu      sync.Mutex
	closers []func() error
}

func runOnce(c contender) (figures, error) {
	ctx, cancel := context.WithTimeout(context.Background(), runLimit)
	defer cancel()
	s := &session{Context: ctx}
	defer func() {
		s.mu.Lock()
		closers := s.closers
		s.mu.Unlock()
		for _, f := range slices.Backward(closers) {
			_ = f() // the work has been checked already
		}
	}()
	return c.run(s)
}

// onClose calls f after the run, or to unblock it once its time is up.
func (s *session) onClose(f func() error) {
	stop := context.AfterFunc(s.Context, func() { _ = f() })
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closers = append(s.closers, func() error {
		if stop() {
			return f()
		}
		return nil
	})
}

func (s *session) tempDir() (string, error) {
	dir, err := os.MkdirTemp("", "stepnet-bench-")
	if err == nil {
		s.onClose(func() error { return os.RemoveAll(dir) })
	}
	return dir, err
}

// together runs n functions at once. It returns at the first error.
func together(n int, run func(i int) error) error {
	done := make(chan error, n)
	for i := range n {
		go func() { done <- run(i) }()
	}
	for range n {
		if err := <-done; err != nil {
			return err
		}
	}
	return nil
}

func rate(unit string, count int, since time.Time) figures {
	return figures{unit: float64(count) / time.Since(since).Seconds()}
}

func throughput(bytes int, since time.Time) figures {
	return figures{megabytes: float64(bytes) / 1e6 / time.Since(since).Seconds()}
}
