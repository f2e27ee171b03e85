package ballast

import (
	"runtime"
	"testing"
)

func liveBlocks() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc) / len(block{})
}

func TestOneBlockLastsUntilTheLastRelease(t *testing.T) {
	first, second := Hold(), Hold()
	if n := liveBlocks(); n != 1 {
		t.Errorf("two holders keep %d blocks", n)
	}
	first()
	if n := liveBlocks(); n != 1 {
		t.Errorf("one holder keeps %d blocks", n)
	}
	second()
	if n := liveBlocks(); n != 0 {
		t.Errorf("%d blocks outlast a collection", n)
	}
}
