// Package ballast makes garbage collections rare while many runs are simulated.
//
// A run allocates megabytes and keeps almost none of them. Go collects garbage whenever the
// heap has doubled, so it would do so in nearly every run, which takes as long as the runs do.
// A ballast is a block that counts as live heap, but that is never used or scanned. Unlike
// debug.SetGCPercent, it changes no setting of the process, and it matters less the larger
// the heap already is.
package ballast

import (
	"runtime"
	"sync"
	"weak"
)

type block [32 << 20]byte

// All holders share one block. The pointer is weak, so that the first collection after the
// last release frees it, and a test that measures the heap later does not count it.
var (
	mu     sync.Mutex
	shared weak.Pointer[block]
)

// Hold keeps the ballast until release is called.
func Hold() (release func()) {
	mu.Lock()
	defer mu.Unlock()
	b := shared.Value()
	if b == nil {
		b = new(block)
		shared = weak.Make(b)
	}
	return func() { runtime.KeepAlive(b) }
}
