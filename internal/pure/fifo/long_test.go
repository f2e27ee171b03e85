package fifo_test

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/stepnet/stepnet/internal/pure/fifo"
)

func TestLongAndItsClonesBehaveLikeSlices(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		queues, models := []fifo.Long[int]{{}}, [][]int{nil}
		next := 0
		for range 12 {
			i := rapid.IntRange(0, len(queues)-1).Draw(t, "queue")
			for range rapid.IntRange(0, 600).Draw(t, "pushes") {
				next++
				queues[i].Push(next)
				models[i] = append(models[i], next)
			}
			for range rapid.IntRange(0, len(models[i])).Draw(t, "pops") {
				if got, ok := queues[i].Pop(); !ok || got != models[i][0] {
					t.Fatalf("popped %d, %v, want %d", got, ok, models[i][0])
				}
				models[i] = models[i][1:]
			}
			queues = append(queues, queues[i].Clone())
			models = append(models, slices.Clone(models[i]))
		}
		for i, q := range queues {
			got := make([]int, q.Len())
			for j := range got {
				got[j] = q.At(j)
			}
			if !slices.Equal(got, models[i]) {
				t.Fatalf("got %v, want %v", got, models[i])
			}
		}
	})
}
