package lab

import (
	"os"
	"sync"
	"time"

	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/internal/testkit/netns"
)

// startRelay makes the link out of two tunnel interfaces, and carries packets between them after a delay.
func (l *Link) startRelay(delay time.Duration) {
	l.t.Helper()
	var workers sync.WaitGroup
	l.t.Cleanup(workers.Wait)
	inner, outer := l.tunnel(l.inner.router), l.tunnel(l.outer.router)
	workers.Go(func() { netns.Relay(inner, outer, delay, 0) })
	workers.Go(func() { netns.Relay(outer, inner, delay, 0) })
}

func (l *Link) tunnel(router *Host) *os.File {
	l.t.Helper()
	tunnel, err := router.ns.Tunnel(l.device)
	must.Do(l.t, err)
	l.t.Cleanup(func() { _ = tunnel.Close() })
	return tunnel
}
