package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/stepnet/stepnet/filesearch"
	"github.com/stepnet/stepnet/rmp/rmpnet"
)

const (
	unitsRate = "units/s"
	unitBytes = "bytes allocated a unit"
	idleCPU   = "of a core while idle"
)

// job does work of some size, and says how many units that was, and how many a second.
type job func(s *session, size int) (units int, speed float64, err error)

// scaleRows run each job at a usual size and at ten times that. A job that scales
// keeps its speed and its memory for each unit of work.
func scaleRows() []row {
	return []row{
		scaled("peers", "a peer served by one rmp socket", 1000, func(s *session, n int) (int, float64, error) {
			began := time.Now()
			err := servePeers(s, n)
			return n, rate(unitsRate, n, began)[unitsRate], err
		}),
		scaled("members", "a delivery to one chat member", 5, func(_ *session, n int) (int, float64, error) {
			const count = 256 * 1000
			f, err := chatMachines(n, 256, count)
			return n * count, f[perSecond] * float64(n), err
		}),
		scaled("replicas", "an update sent to one gossip replica", 5, func(s *session, n int) (int, float64, error) {
			f, err := gossipSpread(s, n)
			return (n - 1) * spreadUpdates, float64((n-1)*spreadUpdates) / f[untilAll] * 1e3, err
		}),
		scaled("entries", "a suthsung entry caught up", 10_000, func(s *session, n int) (int, float64, error) {
			f, err := catchUp(s, n)
			return n, f[entriesRate], err
		}),
		scaled("files", "a file indexed, with a search for every second one", 10_000, indexFiles),
		scaledNodes(),
		{
			name:       "scale-idle",
			contenders: []contender{{ours, idle}},
			goals:      []goal{{work: "rmp, 10,000 idle peers", unit: idleCPU, ours: ours, limit: 1, ratio: 0.01, lower: true}},
		},
	}
}

func scaledNodes() row {
	r := scaled("nodes", "a simulated message", 2*pairs, func(_ *session, n int) (int, float64, error) {
		const hits = 400
		f, err := simulatedPingPong(n/2, hits)
		return n / 2 * hits, f[perSecond], err
	})
	r.goals[0].ratio = 0.8 // of the speed
	return r
}

func scaled(things, unit string, size int, do job) row {
	at := func(size int) contender {
		return contender{fmt.Sprint(size, " ", things), func(s *session) (figures, error) {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			units, speed, err := do(s, size)
			runtime.ReadMemStats(&after)
			return figures{unitsRate: speed, unitBytes: float64(after.TotalAlloc-before.TotalAlloc) / float64(units)}, err
		}}
	}
	usual, large := at(size), at(10*size)
	return row{"scale-" + things, []contender{usual, large}, []goal{
		{work: "speed of " + unit, unit: unitsRate, ours: large.name, peers: []string{usual.name}},
		{work: "memory for " + unit, unit: unitBytes, ours: large.name, peers: []string{usual.name}},
	}}
}

// servePeers leaves a socket with sessions from n addresses of loopback. The
// peers have gone by then, so that only the socket's own cost is left.
func servePeers(s *session, n int) error {
	server, err := rmpnet.Open(s, rmpnet.Config{})
	if err != nil {
		return err
	}
	s.onClose(server.Close)
	for i := range n {
		peer, err := rmpnet.Open(s, rmpnet.Config{Listen: fmt.Sprintf("127.1.%d.%d:0", i/250, 1+i%250)})
		if err != nil {
			return err
		}
		_, err = peer.Send(s, server.Addr(), numbered(64))
		if err = errors.Join(err, peer.Close()); err == nil {
			_, _, err = server.Receive(s, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func idle(s *session) (figures, error) {
	const watch = 3 * time.Second
	if err := servePeers(s, 10_000); err != nil {
		return nil, err
	}
	debug.FreeOSMemory() // or the runtime would do it meanwhile
	var before, after syscall.Rusage
	beforeErr := syscall.Getrusage(syscall.RUSAGE_SELF, &before)
	time.Sleep(watch)
	afterErr := syscall.Getrusage(syscall.RUSAGE_SELF, &after)
	used := after.Utime.Nano() + after.Stime.Nano() - before.Utime.Nano() - before.Stime.Nano()
	return figures{idleCPU: float64(used) / float64(watch)}, errors.Join(beforeErr, afterErr)
}

func indexFiles(s *session, n int) (int, float64, error) {
	var began time.Time
	node, _, err := share(s, func(dir string) (err error) {
		for i := 0; i < n && err == nil; i++ {
			err = os.WriteFile(filepath.Join(dir, fmt.Sprintf("report %d.txt", i)), numbered(64), 0o600)
		}
		began = time.Now()
		return err
	})
	// A node remembers only so many searches, and then makes new ones wait.
	searches, hits := n/2, 0
	for i := 0; i < searches && err == nil; i++ {
		_, err = node.Search(s, fmt.Sprint("report ", i), func(filesearch.Result) { hits++ })
	}
	if err == nil && hits != searches {
		err = fmt.Errorf("%d hits for %d searches", hits, searches)
	}
	return n, rate(unitsRate, n, began)[unitsRate], err
}
