// Package soak runs each protocol on loopback for ten minutes, with peers coming
// and going, and requires its memory and goroutines to level off.
package soak

import (
	"context"
	"fmt"
	"log"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/stepnet/stepnet/internal/proctest"
)

const (
	duration = 10 * time.Minute
	samples  = 30
	pause    = 100 * time.Millisecond
)

// A workload sets up what lasts, and returns one round of work.
type workload func(ctx context.Context, dir string) (round func(i int))

var workloads = map[string]workload{
	"rmp": soakRMP, "chat": soakChat, "gossip": soakGossip,
	"penguard": soakPenguard, "filesearch": soakFilesearch, "suthsung": soakSuthsung,
}

func TestMain(m *testing.M) { proctest.Main(m, soak) }

// soak is one protocol's process, so that its heap is its own.
func soak() {
	round, began, i := workloads[os.Args[1]](context.Background(), os.Args[2]), time.Now(), 0
	for sample := range time.Duration(samples) {
		for ; time.Since(began) < (sample+1)*duration/samples; i++ {
			round(i)
			time.Sleep(pause)
		}
		var memory runtime.MemStats
		runtime.GC()
		runtime.GC() // the first only retires what sync.Pools hold
		runtime.ReadMemStats(&memory)
		fmt.Println(i, memory.HeapAlloc, runtime.NumGoroutine())
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func TestSoak(t *testing.T) {
	proctest.Long(t)
	processes := make(map[string]*proctest.Process)
	for name := range workloads {
		processes[name] = proctest.Start(t, name, t.TempDir())
		processes[name].Patience = duration + time.Minute
	}
	for name, p := range processes {
		if status := p.Wait(); status != 0 {
			t.Errorf("%s: exit %d: %s", name, status, p.Stderr())
			continue
		}
		// The first third is for tables and buffers to reach their working size.
		var rounds int
		var heap, goroutines [3]int
		for i, line := range p.Lines() {
			var h, g int
			if _, err := fmt.Sscan(line, &rounds, &h, &g); err != nil {
				t.Fatal(err)
			}
			third := 3 * i / samples
			heap[third], goroutines[third] = heap[third]+h/(samples/3), max(goroutines[third], g)
		}
		t.Logf("%s: %d rounds; by thirds, mean heap %v and most goroutines %v", name, rounds, heap, goroutines)
		if heap[2] > heap[1]+heap[1]/10+128<<10 || goroutines[2] > goroutines[1]+4 {
			t.Errorf("%s keeps growing", name)
		}
	}
}
