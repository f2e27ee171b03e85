package crdt

import (
	"iter"

	"github.com/stepnet/stepnet/gossip"
)

// Counter has a count for each key, which goes up and down and wraps around as an int64 does.
// A key whose count is zero takes no room and is not listed. It needs no tombstones, because
// gossip applies each update exactly once. The zero Counter is empty.
type Counter struct{ live table }

// CounterUpdate adds Delta to a key's count.
type CounterUpdate struct {
	Key   string
	Delta int64
}

// CounterType returns what plugs a [Counter] into a replica or a client.
func CounterType() gossip.Type[*Counter, CounterUpdate, Query, Page[int64]] {
	return gossip.Type[*Counter, CounterUpdate, Query, Page[int64]]{
		New:    func() *Counter { return new(Counter) },
		Apply:  (*Counter).apply,
		Query:  func(c *Counter, q Query) Page[int64] { return answer(&c.live, q, numberOf) },
		Digest: func(c *Counter) uint64 { return c.live.digest },
		Freeze: (*Counter).Freeze,
		Pieces: (*Counter).pieces,

		Values:  valueFormat((*Counter).pieces, decodeCounter),
		Updates: gossip.Format[CounterUpdate]{Append: appendCounterUpdate, Decode: decodeCounterUpdate},
		Queries: queryFormat(kindCounter),
		Answers: pageFormat(kindCounter, func(value int64) fields { return fields{number: value} }, numberOf),
	}
}

// Freeze returns a copy in constant time. Another goroutine may read it while c changes.
func (c *Counter) Freeze() *Counter { return &Counter{c.live.clone()} }

// ChangesSince yields, in order, the keys under a prefix whose counts differ from those in old.
// A count that has become zero is deleted.
func (c *Counter) ChangesSince(old *Counter, prefix string) iter.Seq[Change[int64]] {
	return changes(&old.live, &c.live, prefix, numberOf, equal)
}

func (c *Counter) apply(u CounterUpdate, _ gossip.Order) *Counter {
	old := c.live.get(u.Key)
	if sum := old.fields().number + u.Delta; sum == 0 {
		c.live.delete(u.Key)
	} else {
		c.live.replace(old, fields{key: u.Key, number: sum})
	}
	return c
}
