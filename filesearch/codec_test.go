package filesearch

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/uuid"

	"github.com/stepnet/stepnet/filesearch/internal/layout"
	"github.com/stepnet/stepnet/internal/wire"
	"github.com/stepnet/stepnet/transport"
)

var update = flag.Bool("update", false, "rewrite the golden bytes")

func samples() []Message {
	contacts, search, hash := []Contact{{"10.0.0.1:7000", 9}, {"[::1]:7000", 0}}, uuid.UUID{1, 2, 15: 3}, Hash{4, 5, 31: 6}
	return []Message{
		{Kind: KindJoin, ID: 1, Instance: 7, Want: 8, Newcomer: true, Contacts: contacts},
		{Kind: KindFetch, ID: 2, Name: "a.txt", Hash: hash, Offset: 1 << 33, Length: 4},
		{Kind: KindSearch, Search: search, Query: "a\ntxt", Ring: 8, Hops: 3},
		{Kind: KindSearchResult, Search: search, Holder: "10.0.0.2:7000", Hops: 2, Hits: []Hit{{"caf\xe9", 5, hash}}, More: true},
		{Kind: KindBye},
		{Kind: KindByeAck},
		{Kind: KindCanILeave, Priority: 3},
		{Kind: KindYesYouCan},
		{Kind: KindNoYouCannot},
		{Kind: KindJoinAck, ID: 1, Instance: 8, Contacts: contacts},
		{Kind: KindJoinRefused, ID: 1, Reason: ReasonLeft, Contacts: contacts[:1]},
		{Kind: KindNeighbours, Contacts: contacts},
		{Kind: KindPing},
		{Kind: KindHandOver, ID: 3, Contacts: contacts},
		{Kind: KindHandOverAck, ID: 3, Reason: ReasonUnreachable},
		{Kind: KindFileInfo, ID: 2, Name: "b", Size: 4, Hash: hash, Keywords: []string{"x", "y z"}, Length: 4},
		{Kind: KindChunk, ID: 2, Offset: 4, Data: []byte("data")},
		{Kind: KindFetchRefused, ID: 2, Reason: ReasonChanged},
	}
}

func TestGoldenBytes(t *testing.T) {
	var got strings.Builder
	for _, m := range samples() {
		data := Codec{}.Append(nil, m)
		fmt.Fprintf(&got, "%v\n%x\n", m, data)
		decoded, err := Codec{}.Decode(wire.PutString(data, 99, "a field of the future"))
		if diff := cmp.Diff(m, decoded); err != nil || diff != "" {
			t.Errorf("%v: %v\n%s", m, err, diff)
		}
	}
	fmt.Fprintf(&got, "%s\n%s\n%x\n", layout.Partial("a"), layout.Keywords("a", Hash{1}), layout.EncodeKeywords([]string{"x", "y z"}))
	const path = "testdata/formats.golden"
	if *update {
		if err := os.WriteFile(path, []byte(got.String()), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile(path)
	if diff := cmp.Diff(strings.ReplaceAll(string(want), "\r\n", "\n"), got.String()); err != nil || diff != "" {
		t.Errorf("%v\n%s", err, diff)
	}
}

func TestDecodeRefuses(t *testing.T) {
	for name, m := range map[string]Message{
		"no kind":          {},
		"too many hops":    {Kind: KindSearch, Hops: 17},
		"a negative size":  {Kind: KindFileInfo, Size: -1},
		"a path outside":   {Kind: KindSearchResult, Hits: []Hit{{Name: "../x"}}},
		"too many hits":    {Kind: KindSearchResult, Hits: slices.Repeat([]Hit{{Name: "x"}}, 1500)},
		"an empty address": {Kind: KindHandOver, Contacts: []Contact{{Instance: 1}}},
		"a long query":     {Kind: KindSearch, Query: strings.Repeat("x", MaxNameBytes+1)},
	} {
		if _, err := (Codec{}).Decode(Codec{}.Append(nil, m)); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	newer := wire.PutUint(nil, fieldVersion, 2)
	if _, err := (Codec{}).Decode(newer); !errors.Is(err, transport.ErrVersion) {
		t.Errorf("a newer message: %v", err)
	}
	if _, err := layout.DecodeKeywords(newer); !errors.Is(err, transport.ErrVersion) {
		t.Errorf("newer keywords: %v", err)
	}
}

func TestTheLargestMessagesFitTheSmallestLink(t *testing.T) {
	const most = 1<<63 - 1
	contact := Contact{transport.Addr(strings.Repeat("x", maxAddrBytes)), 1}
	for _, m := range []Message{
		{Kind: KindHandOver, ID: most, Contacts: slices.Repeat([]Contact{contact}, maxCircle)},
		{Kind: KindChunk, ID: most, Offset: most, Data: make([]byte, minPayload-chunkOverhead)},
		{
			Kind: KindFileInfo, Name: strings.Repeat("x", MaxNameBytes),
			Keywords: slices.Repeat([]string{strings.Repeat("x", MaxKeywordBytes)}, MaxKeywords),
		},
	} {
		if size := len(Codec{}.Append(nil, m)); size > minPayload {
			t.Errorf("%v has %d bytes", m.Kind, size)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, m := range samples() {
		f.Add(Codec{}.Append(nil, m))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Codec{}.Decode(data)
		if err != nil {
			return
		}
		again, err := Codec{}.Decode(Codec{}.Append(nil, m))
		if diff := cmp.Diff(m, again); err != nil || diff != "" || strings.ContainsAny(m.String(), "\n\x1b") {
			t.Errorf("%v: %v\n%s", m, err, diff)
		}
	})
}
