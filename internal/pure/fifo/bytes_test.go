package fifo_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/stepnet/stepnet/internal/pure/fifo"
)

func TestBytesBehaveLikeASlice(t *testing.T) {
	source := make([]byte, 3*fifo.BlockBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(source)
	sizes := rapid.OneOf(rapid.IntRange(0, 300), rapid.IntRange(fifo.BlockBytes-2, fifo.BlockBytes+2), rapid.IntRange(0, len(source)))
	rapid.Check(t, func(t *rapid.T) {
		var q fifo.Bytes
		var model []byte
		for range 30 {
			size := sizes.Draw(t, "size")
			held := min(size, len(model))
			switch rapid.SampledFrom([]string{"write", "take", "discard", "span"}).Draw(t, "op") {
			case "write":
				q.Write(source[len(source)-size:])
				model = append(model, source[len(source)-size:]...)
			case "take":
				got := make([]byte, size)
				if n := q.Take(got); !bytes.Equal(got[:n], model[:held]) {
					t.Fatalf("the %d bytes that it gave are not the oldest %d", n, held)
				}
				model = model[held:]
			case "discard":
				q.Discard(held)
				model = model[held:]
			case "span":
				want := model[held:min(held+sizes.Draw(t, "length"), held+fifo.BlockBytes, len(model))]
				if head, tail := q.Span(held, len(want)); !bytes.Equal(slices.Concat(head, tail), want) {
					t.Fatalf("the %d bytes at %d differ", len(want), held)
				}
			}
			if q.Len() != len(model) {
				t.Fatalf("it has %d bytes, not %d", q.Len(), len(model))
			}
		}
	})
}

func TestBytesHoldLittleMoreMemoryThanTheyHaveNeeded(t *testing.T) {
	for backlog, most := range map[int]int{10: 100, 5*fifo.BlockBytes + 1: 7 * fifo.BlockBytes} {
		var q fifo.Bytes
		q.Write(make([]byte, backlog))
		for range 2 * fifo.BlockBytes {
			q.Write([]byte("7 bytes"))
			q.Discard(7)
		}
		if q.Cap() > most {
			t.Errorf("a backlog of %d bytes takes %d", backlog, q.Cap())
		}
	}
}
