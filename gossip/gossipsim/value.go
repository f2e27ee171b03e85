package gossipsim

import (
	"bytes"
	"encoding/binary"
	"errors"
	"iter"
	"math/bits"
	"slices"

	"github.com/stepnet/stepnet/gossip"
)

const (
	// maxUpdates is how many updates a run can make. Each is just its number.
	maxUpdates = 256
	pageBytes  = 200
)

// set is a set of updates.
type set [maxUpdates / 64]uint64

func (s *set) add(u byte)      { s[u/64] |= 1 << (u % 64) }
func (s *set) has(u byte) bool { return s[u/64]&(1<<(u%64)) != 0 }

func (s *set) isEmpty() bool { return *s == set{} }

// members lists the updates, for a message.
func (s *set) members() []byte { return slices.Collect(s.all()) }

func (s *set) addAll(t set) {
	for i := range s {
		s[i] |= t[i]
	}
}

func (s *set) without(t set) (rest set) {
	for i := range s {
		rest[i] = s[i] &^ t[i]
	}
	return rest
}

func (s *set) all() iter.Seq[byte] {
	return func(yield func(byte) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(byte(64*i + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}

func setOf(updates []byte) (s set) {
	for _, u := range updates {
		s.add(u)
	}
	return s
}

// marker precedes an update's number wherever it is encoded, so that the checks
// can see which updates a disk holds without knowing its format.
const marker = "<update>"

// markedIn returns the updates whose markers are in data.
func markedIn(data []byte) (s set) {
	for {
		_, rest, found := bytes.Cut(data, []byte(marker))
		if !found || len(rest) == 0 {
			return s
		}
		s.add(rest[0])
		data = rest[1:]
	}
}

// list is the replicated value: the updates, sorted by their Order.
type list []item

// item is an update in the list.
type item struct {
	update byte
	order  gossip.Order
	// collected stands for a tombstone that has been removed.
	collected bool
	// isAltered means that an Apply which had been changed has made the item.
	isAltered bool
}

// A query says how to pad its answer, which is the updates of the list.
type (
	replicaMachine = gossip.Replica[byte, byte, []byte]
	clientMachine  = gossip.Client[byte, byte, []byte]
)

// These queries have no padding, and leave out some items.
const (
	askUncollected = 3
	askAltered     = 6
)

func (it item) isIn(query byte) bool {
	return (query != askUncollected || !it.collected) && (query != askAltered || it.isAltered)
}

// These are the flags of an encoded item.
const (
	collectedFlag = 1 << iota
	alteredFlag
)

var errFormat = errors.New("not in the workload's format")

// listType returns the Type of a workload, whose apply checks each call against the history.
func listType(apply func(list, byte, gossip.Order) list) gossip.Type[list, byte, byte, []byte] {
	oneByte := gossip.Format[byte]{
		Append: func(dst []byte, u byte) ([]byte, error) { return append(dst, u), nil },
		Decode: func(data []byte) (byte, error) {
			if len(data) == 0 {
				return 0, errFormat
			}
			return data[len(data)-1], nil
		},
	}
	marked := oneByte
	marked.Append = func(dst []byte, u byte) ([]byte, error) { return append(append(dst, marker...), u), nil }
	return gossip.Type[list, byte, byte, []byte]{
		Apply: apply,
		Query: func(l list, padding byte) []byte {
			answer := []byte{padding}
			for _, it := range l {
				if it.isIn(padding) {
					answer = append(answer, it.update)
				}
			}
			return append(answer, pad(padding)...)
		},
		Values: gossip.Format[list]{Append: appendList, Decode: decodeList}, Updates: marked, Queries: oneByte,
		Answers: gossip.Format[[]byte]{
			Append: func(dst, answer []byte) ([]byte, error) { return append(dst, answer...), nil },
			Decode: decodeAnswer,
		},
	}
}

// pad makes an answer take one part, a few, or more than are sent at once.
func pad(padding byte) []byte {
	filler := make([]byte, []int{0, 2, 9}[padding%3]*pageBytes)
	for i := range filler {
		filler[i] = byte(i % 251)
	}
	return filler
}

// decodeAnswer checks the padding, which shows that the parts were joined rightly.
func decodeAnswer(data []byte) ([]byte, error) {
	if len(data) > 0 {
		if updates, ok := bytes.CutSuffix(data[1:], pad(data[0])); ok {
			return bytes.Clone(updates), nil
		}
	}
	return nil, errFormat
}

// itemBytes is the size of a marker, an update, a clock, an id and the flags.
const itemBytes = len(marker) + 1 + 8 + 16 + 1

func appendList(dst []byte, l list) ([]byte, error) {
	for _, it := range l {
		dst = append(dst, marker...)
		dst = append(dst, it.update)
		dst = binary.BigEndian.AppendUint64(dst, it.order.Clock)
		dst = append(dst, it.order.ID[:]...)
		dst = append(dst, 0)
		if it.collected {
			dst[len(dst)-1] |= collectedFlag
		}
		if it.isAltered {
			dst[len(dst)-1] |= alteredFlag
		}
	}
	return dst, nil
}

func decodeList(data []byte) (l list, _ error) {
	if len(data)%itemBytes != 0 {
		return nil, errFormat
	}
	for b := range slices.Chunk(data, itemBytes) {
		b = b[len(marker):]
		it := item{update: b[0], order: gossip.Order{Clock: binary.BigEndian.Uint64(b[1:])}}
		copy(it.order.ID[:], b[9:])
		it.collected = b[len(b)-1]&collectedFlag != 0
		it.isAltered = b[len(b)-1]&alteredFlag != 0
		l = append(l, it)
	}
	return l, nil
}
