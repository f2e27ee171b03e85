package host

import (
	"testing"

	"github.com/stepnet/stepnet/transport"
)

func TestOnlyABurstOfWritesGivesUpItsBuffer(t *testing.T) {
	for writes, kept := range map[int]bool{1000: true, 100_000: false} {
		var h held
		h.addWrites(make([]transport.Write, writes))
		if h.reset(); (cap(h.writes) > 0) != kept {
			t.Errorf("after %d writes, there is room for %d", writes, cap(h.writes))
		}
	}
}
