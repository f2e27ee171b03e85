package sim

import "sync"

// A run allocates megabytes and keeps almost none of them. Go collects garbage whenever the
// heap has doubled, so it would do so in nearly every run, which takes as long as the runs do.
// Code that makes many runs therefore holds a ballast: a block that counts as live heap, but
// that is never read, written or scanned. Unlike debug.SetGCPercent, it changes no setting of
// the process, and it matters less the larger the heap already is.
type ballast [32 << 20]byte

// ballasts spares a series of short campaigns the clearing of a new block for each.
var ballasts = sync.Pool{New: func() any { return new(ballast) }}

// holdBallast makes garbage collections rare until release is called.
func holdBallast() (release func()) {
	b := ballasts.Get()
	return func() { ballasts.Put(b) }
}
