package crdt

import (
	"fmt"
	"iter"
	"slices"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/internal/pure/wire"
)

// formatVersion is field 1 of a value, an update, a query and a page.
const formatVersion = 1

// These are the most that the parts of a message take, apart from keys and texts.
const (
	headerOverhead = 4
	entryOverhead  = 24
	orderOverhead  = 29
)

// kind is field 2. It keeps a store or a client of one type from being read as another.
type kind uint64

const (
	kindMap kind = iota + 1
	kindSet
	kindCounter
)

func (k kind) String() string {
	switch k {
	case kindMap:
		return "a map"
	case kindSet:
		return "a set"
	case kindCounter:
		return "a counter"
	}
	return "another type"
}

func appendHeader(dst []byte, k kind) []byte {
	dst = wire.PutUint(dst, 1, formatVersion)
	return wire.PutUint(dst, 2, uint64(k))
}

// decode checks the header of a message, and passes on its other fields.
func decode(want kind, data []byte, field func(r *wire.Reader)) error {
	var got kind
	r := wire.NewReader(data)
	for r.Next() {
		switch r.Field() {
		case 1:
			r.Fail(wire.CheckVersion("crdt", r.Uint(), formatVersion))
		case 2:
			got = kind(r.Uint())
		default:
			if got == want {
				field(&r)
			}
		}
	}
	if r.Err() == nil && got != want {
		return fmt.Errorf("crdt: the data belongs to %v, not to %v", got, want)
	}
	return r.Err()
}

// fields is the message Entry, of which each type uses a part.
type fields struct {
	key, text string
	orders    []gossip.Order
	number    int64
	deleted   bool
}

func textOf(f fields) string           { return f.text }
func ordersOf(f fields) []gossip.Order { return f.orders }
func numberOf(f fields) int64          { return f.number }

// content is the encoding of an entry without its key. That of a live entry is never empty.
type content []byte

func (c content) fields() fields {
	r := wire.NewReader(c)
	return readFields(&r)
}

// order returns the first Order, and copies nothing.
func (c content) order() gossip.Order {
	for r := wire.NewReader(c); r.Next(); {
		if r.Field() == 3 {
			return readOrder(&r)
		}
	}
	return gossip.Order{}
}

func appendEntry(dst []byte, f fields) []byte {
	dst, start := wire.Begin(dst, 3)
	dst = wire.AppendString(dst, 1, f.key)
	return wire.End(appendContent(dst, f), start)
}

func appendContent(dst []byte, f fields) []byte {
	dst = wire.AppendString(dst, 2, f.text)
	for _, order := range f.orders {
		var inner int
		dst, inner = wire.Begin(dst, 3)
		dst = wire.AppendFixed64(dst, 1, order.Clock)
		dst = wire.PutBytes(dst, 2, order.ID[:])
		dst = wire.End(dst, inner)
	}
	dst = wire.AppendSint(dst, 4, f.number)
	return wire.AppendBool(dst, 5, f.deleted)
}

func readEntry(outer *wire.Reader) fields {
	r := wire.NewReader(outer.Bytes())
	f := readFields(&r)
	outer.Fail(r.Err())
	return f
}

func readFields(r *wire.Reader) (f fields) {
	for r.Next() {
		switch r.Field() {
		case 1:
			f.key = r.Text()
		case 2:
			f.text = r.Text()
		case 3:
			f.orders = append(f.orders, readOrder(r))
		case 4:
			f.number = r.Sint()
		case 5:
			f.deleted = r.Bool()
		}
	}
	return f
}

func readOrder(outer *wire.Reader) (order gossip.Order) {
	r := wire.NewReader(outer.Bytes())
	for r.Next() {
		switch r.Field() {
		case 1:
			order.Clock = r.Fixed64()
		case 2:
			r.Array(order.ID[:])
		}
	}
	outer.Fail(r.Err())
	return order
}

// decodeEntries reads a value or an update.
func decodeEntries(k kind, data []byte, take func(fields) error) error {
	return decode(k, data, func(r *wire.Reader) {
		if r.Field() == 3 {
			r.Fail(take(readEntry(r)))
		}
	})
}

// pieceBytes is the size at which a piece of an encoded value ends.
const pieceBytes = 64 << 10

// pieces encodes a value.
func pieces(k kind, live *table, dead *tombstones) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		piece := appendHeader(nil, k)
		makeRoom := func() (wanted bool) {
			if len(piece) < pieceBytes {
				return true
			}
			full := piece
			piece = make([]byte, 0, pieceBytes+pieceBytes/8)
			return yield(full)
		}
		for key, entry := range live.tree.From("") {
			if !makeRoom() {
				return
			}
			var start int
			piece, start = wire.Begin(piece, 3)
			piece = wire.AppendBytes(piece, 1, key)
			piece = wire.End(append(piece, entry...), start)
		}
		for t := range dead.all() {
			if !makeRoom() {
				return
			}
			piece = appendEntry(piece, fields{key: t.key, orders: []gossip.Order{t.order}, deleted: true})
		}
		yield(piece)
	}
}

// valueFormat joins the pieces of a value.
func valueFormat[V any](pieces func(V) iter.Seq[[]byte], decode func([]byte) (V, error)) gossip.Format[V] {
	return gossip.Format[V]{
		Append: func(dst []byte, value V) ([]byte, error) {
			for piece := range pieces(value) {
				dst = append(dst, piece...)
			}
			return dst, nil
		},
		Decode: decode,
	}
}

func (m *Map) pieces() iter.Seq[[]byte]     { return pieces(kindMap, &m.live, &m.tombstones) }
func (s *Set) pieces() iter.Seq[[]byte]     { return pieces(kindSet, &s.live, &s.removed) }
func (c *Counter) pieces() iter.Seq[[]byte] { return pieces(kindCounter, &c.live, new(tombstones)) }

// decodeMap, like the other two, takes each entry as an update, so that no input breaks the value's invariants.
func decodeMap(data []byte) (*Map, error) {
	m := new(Map)
	return m, decodeEntries(kindMap, data, func(f fields) error {
		if len(f.orders) != 1 {
			return fmt.Errorf("%w: a map's entry has %d orders", wire.ErrMalformed, len(f.orders))
		}
		m.apply(MapUpdate{Key: f.key, Value: f.text, Delete: f.deleted}, f.orders[0])
		return nil
	})
}

func decodeSet(data []byte) (*Set, error) {
	s := new(Set)
	return s, decodeEntries(kindSet, data, func(f fields) error {
		if f.deleted {
			s.apply(SetUpdate{Key: f.key, Remove: true, Seen: f.orders}, gossip.Order{})
			return nil
		}
		for _, tag := range f.orders {
			s.apply(SetUpdate{Key: f.key}, tag)
		}
		return nil
	})
}

func decodeCounter(data []byte) (*Counter, error) {
	c := new(Counter)
	return c, decodeEntries(kindCounter, data, func(f fields) error {
		c.apply(CounterUpdate{Key: f.key, Delta: f.number}, gossip.Order{})
		return nil
	})
}

func appendUpdate(dst []byte, k kind, f fields) ([]byte, error) {
	dst = slices.Grow(dst, headerOverhead+entryOverhead+len(f.key)+len(f.text)+len(f.orders)*orderOverhead)
	return appendEntry(appendHeader(dst, k), f), nil
}

func decodeUpdate(k kind, data []byte) (update fields, err error) {
	entries := 0
	err = decodeEntries(k, data, func(f fields) error {
		update = f
		entries++
		return nil
	})
	if err == nil && entries != 1 {
		err = fmt.Errorf("%w: an update has %d entries", wire.ErrMalformed, entries)
	}
	return update, err
}

func appendMapUpdate(dst []byte, u MapUpdate) ([]byte, error) {
	return appendUpdate(dst, kindMap, fields{key: u.Key, text: u.Value, deleted: u.Delete})
}

func decodeMapUpdate(data []byte) (MapUpdate, error) {
	f, err := decodeUpdate(kindMap, data)
	return MapUpdate{Key: f.key, Value: f.text, Delete: f.deleted}, err
}

func appendSetUpdate(dst []byte, u SetUpdate) ([]byte, error) {
	return appendUpdate(dst, kindSet, fields{key: u.Key, orders: u.Seen, deleted: u.Remove})
}

func decodeSetUpdate(data []byte) (SetUpdate, error) {
	f, err := decodeUpdate(kindSet, data)
	return SetUpdate{Key: f.key, Seen: f.orders, Remove: f.deleted}, err
}

func appendCounterUpdate(dst []byte, u CounterUpdate) ([]byte, error) {
	return appendUpdate(dst, kindCounter, fields{key: u.Key, number: u.Delta})
}

func decodeCounterUpdate(data []byte) (CounterUpdate, error) {
	f, err := decodeUpdate(kindCounter, data)
	return CounterUpdate{Key: f.key, Delta: f.number}, err
}

func queryFormat(k kind) gossip.Format[Query] {
	return gossip.Format[Query]{
		Append: func(dst []byte, q Query) ([]byte, error) {
			dst = appendHeader(dst, k)
			dst = wire.AppendString(dst, 4, q.Key)
			dst = wire.AppendBool(dst, 5, q.IsPrefix)
			return wire.AppendString(dst, 6, q.From), nil
		},
		Decode: func(data []byte) (q Query, err error) {
			err = decode(k, data, func(r *wire.Reader) {
				switch r.Field() {
				case 4:
					q.Key = r.Text()
				case 5:
					q.IsPrefix = r.Bool()
				case 6:
					q.From = r.Text()
				}
			})
			return q, err
		},
	}
}

// pageFormat takes the way of a value into an entry, and the way back.
func pageFormat[T any](k kind, toFields func(T) fields, fromFields func(fields) T) gossip.Format[Page[T]] {
	return gossip.Format[Page[T]]{
		Append: func(dst []byte, page Page[T]) ([]byte, error) {
			dst = appendHeader(dst, k)
			for _, entry := range page.Entries {
				f := toFields(entry.Value)
				f.key = entry.Key
				dst = appendEntry(dst, f)
			}
			return wire.AppendString(dst, 4, page.Next), nil
		},
		Decode: func(data []byte) (page Page[T], err error) {
			err = decode(k, data, func(r *wire.Reader) {
				switch r.Field() {
				case 3:
					f := readEntry(r)
					page.Entries = append(page.Entries, Entry[T]{f.key, fromFields(f)})
				case 4:
					page.Next = r.Text()
				}
			})
			return page, err
		},
	}
}
