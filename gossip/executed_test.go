package gossip

import (
	"testing"

	"github.com/google/uuid"

	"github.com/stepnet/stepnet/transport"
)

func TestIDsAreForgottenAFewAtATime(t *testing.T) {
	const count = 2*maxForgotten + 10
	var x executedTable
	for i := 1; i <= count; i++ {
		x.add(1, receipt{uuid.UUID{byte(i), byte(i >> 8)}, dot{right, uint64(i)}}, 1)
	}
	x.forget(1, 2, vectorClock{{right, count - 1}})
	for _, want := range []int{count - maxForgotten, 10, 1} {
		next := x.tick(2)
		if x.len() != want || len(x.first) != want || (next == transport.Never) != (want == 1) {
			t.Fatalf("%d ids are left until %v, want %d", x.len(), next, want)
		}
	}
}
