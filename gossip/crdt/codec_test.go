package crdt

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/internal/testkit/formattest"
	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/transport"
)

// sample is one encoding, with the way through its decoder and encoder.
type sample struct {
	name   string
	data   []byte
	recode func([]byte) ([]byte, error)
}

func sampleOf[T any](name string, format gossip.Format[T], v T) sample {
	return sample{name, must.Get(format.Append(nil, v)), func(data []byte) ([]byte, error) {
		decoded, err := format.Decode(data)
		if err != nil {
			return nil, err
		}
		return format.Append(nil, decoded)
	}}
}

func samplesOf[V, U, T any](name string, typ gossip.Type[V, U, Query, Page[T]], updates []U) []sample {
	value := after(typ, updates...)
	page := typ.Query(value, Query{IsPrefix: true})
	page.Next = "c"
	samples := []sample{
		sampleOf(fmt.Sprintf("%s value, digest %016x", name, typ.Digest(value)), typ.Values, value),
		sampleOf(name+" query", typ.Queries, Query{Key: "a", IsPrefix: true, From: "ab"}),
		sampleOf(name+" page", typ.Answers, page),
	}
	for _, update := range updates {
		samples = append(samples, sampleOf(name+" update", typ.Updates, update))
	}
	return samples
}

func allSamples() [][]sample {
	return [][]sample{samplesOf("map", MapType(), mapUpdates), samplesOf("set", SetType(), setUpdates), samplesOf("counter", CounterType(), counterUpdates)}
}

func TestFormatsArePinned(t *testing.T) {
	var listing strings.Builder
	for _, samples := range allSamples() {
		for _, s := range samples {
			fmt.Fprintf(&listing, "%s\n%x\n", s.name, s.data)
			if got, err := s.recode(wire.PutUint(bytes.Clone(s.data), 99, 1)); err != nil || !bytes.Equal(got, s.data) {
				t.Errorf("%s with an unknown field came back as %x, %v", s.name, got, err)
			}
		}
	}
	formattest.Golden(t, "testdata/v1.txt", listing.String())
}

func TestOtherVersionsAndTypesAreRefused(t *testing.T) {
	types := allSamples()
	for i, samples := range types {
		for j, s := range samples[:4] {
			newer := bytes.Clone(s.data)
			newer[1]++
			if _, err := s.recode(newer); !errors.Is(err, transport.ErrVersion) {
				t.Errorf("a newer %s: %v", s.name, err)
			}
			for _, other := range [][]byte{types[(i+1)%len(types)][j].data, nil} {
				if _, err := s.recode(other); err == nil || !strings.Contains(err.Error(), "belongs to") {
					t.Errorf("%x as a %s: %v", other, s.name, err)
				}
			}
		}
	}
}

func TestALargeValueIsEncodedInSmallPieces(t *testing.T) {
	m := new(Map)
	for i := range 3000 {
		m.apply(MapUpdate{Key: strconv.Itoa(i), Value: strings.Repeat("v", 100)}, gossip.Order{Clock: 1})
	}
	var whole []byte
	for _, piece := range slices.Collect(MapType().Pieces(m)) {
		if cap(piece) > 2*pieceBytes {
			t.Errorf("a piece takes %d bytes", cap(piece))
		}
		whole = append(whole, piece...)
	}
	if got := must.Get(decodeMap(whole)); got.live.digest != m.live.digest {
		t.Errorf("%d of %d keys came back", got.live.tree.Len(), m.live.tree.Len())
	}
}

func FuzzDecode(f *testing.F) {
	types := allSamples()
	for _, samples := range types {
		for _, s := range samples {
			f.Add(s.data)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, samples := range types {
			for _, s := range samples[:4] {
				once, err := s.recode(data)
				if err != nil {
					continue
				}
				if twice, err := s.recode(once); err != nil || !reflect.DeepEqual(once, twice) {
					t.Errorf("%s: %x came back as %x, %v", s.name, once, twice, err)
				}
			}
		}
	})
}
