package penguard

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/stepnet/stepnet/internal/wire"
	"github.com/stepnet/stepnet/transport"
)

var update = flag.Bool("update", false, "write golden files that are missing")

var internals = cmp.AllowUnexported(Message{}, addedFields{}, ledger{}, entry{}, item{}, removal{})

// stated is a message as testdata/datagrams.jsonl spells it out.
type stated struct {
	Type, Name, RecipientIP                string
	RecipientPort                          int32
	Ack, Ping, Goodbye, MergeReq, GroupReq *struct {
		UUID, Name, IP string
		Port           int32
	}
	Error struct{ Error string }
	SeqNo struct{ Seqno int32 }
	Group struct {
		Seq       int32 `json:"seq_no"`
		Guardians []struct {
			Name, IP string
			Port     int32
			BadNAT   *bool
		}
		Penguins []struct {
			Name, MAC string
			Seen      *bool
		}
	}
}

func (s stated) message() Message {
	m := Message{
		Name: s.Name, RecipientIP: s.RecipientIP, RecipientPort: s.RecipientPort,
		Error: s.Error.Error, Seq: s.SeqNo.Seqno + s.Group.Seq,
	}
	for m.Type <= GGKick && m.Type.String() != strings.TrimSuffix(s.Type, "_UPDATE") {
		m.Type++
	}
	for _, body := range [...]*struct {
		UUID, Name, IP string
		Port           int32
	}{s.Ack, s.Ping, s.Goodbye, s.MergeReq, s.GroupReq} {
		if body != nil {
			m.UUID, m.User, m.IP, m.Port = body.UUID, body.Name, body.IP, body.Port
		}
	}
	optional := func(v *bool) Flag {
		if v == nil {
			return FlagUnset
		}
		return flagOf(*v)
	}
	for _, g := range s.Group.Guardians {
		m.Guardians = append(m.Guardians, WireGuardian{g.Name, g.IP, g.Port, optional(g.BadNAT)})
	}
	for _, p := range s.Group.Penguins {
		m.Penguins = append(m.Penguins, WirePenguin{p.Name, p.MAC, optional(p.Seen)})
	}
	return m
}

type recorded struct {
	Hex     string
	Message stated
	Replies []recorded
}

func readRecorded(tb testing.TB) (all []recorded) {
	tb.Helper()
	for _, name := range []string{"datagrams", "liaison-transcript"} {
		data, err := os.ReadFile("testdata/" + name + ".jsonl")
		if err != nil {
			tb.Fatal(err)
		}
		for line := range bytes.Lines(data) {
			var r recorded
			if err := json.Unmarshal(line, &r); err != nil {
				tb.Fatal(err)
			}
			all = append(append(all, r), r.Replies...)
		}
	}
	return all
}

func unhex(tb testing.TB, s string) []byte {
	tb.Helper()
	data, err := hex.DecodeString(s)
	if err != nil {
		tb.Fatal(err)
	}
	return data
}

func TestPublishedDatagrams(t *testing.T) {
	all := readRecorded(t)
	if len(all) != 18+12+14 {
		t.Fatalf("read %d datagrams", len(all))
	}
	for _, r := range all {
		got, err := Codec{}.Decode(unhex(t, r.Hex))
		if err != nil {
			t.Fatalf("%s: %v", r.Hex, err)
		}
		if diff := cmp.Diff(r.Message.message(), got, internals); diff != "" {
			t.Errorf("%s (-stated +decoded):\n%s", r.Hex, diff)
		}
		if again := hex.EncodeToString(Codec{}.Append([]byte("x"), got)[1:]); again != r.Hex {
			t.Errorf("%v encodes as\n%s, not\n%s", got, again, r.Hex)
		}
	}
}

// golden returns a file of testdata. It never replaces one: formats are for good.
func golden(t *testing.T, name string, current func() string) string {
	t.Helper()
	data, err := os.ReadFile("testdata/" + name)
	if errors.Is(err, os.ErrNotExist) && *update {
		data = []byte(current())
		err = os.WriteFile("testdata/"+name, data, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(data), "\r\n", "\n")
}

const mac1, mac2 = "02:00:5E:10:00:01", "02:00:5E:10:00:02"

func everyAddedField() Message {
	keys := item{penguin: true, key: mac1, name: "keys"}
	l := &ledger{
		seq: 7,
		entries: []entry{
			{item: item{key: "ada"}, id: 1, life: 2},
			{item: keys, id: 3, seq: 6, hearsay: true, contested: true},
		},
		removals: removalsFor([]entry{{item: keys, id: 4, hearsay: true}}, 5, "zoë"),
	}
	return Message{Type: GGStatus, Name: "ada", Seq: 7, added: addedFields{
		to: "zoë", life: 2, toLife: 8, serial: 1<<32 | 9, digest: l.digest(), ledger: l,
		local: "192.168.0.2:7000", token: 10, ended: true, uuid: "u",
	}}
}

func TestAddedFieldsArePinned(t *testing.T) {
	want := everyAddedField()
	encoded := fmt.Sprintf("%x\n", Codec{}.Append(nil, want))
	pinned := golden(t, "added-fields.hex", func() string { return encoded })
	if encoded != pinned {
		t.Errorf("encodes as\n%snot\n%s", encoded, pinned)
	}
	got, err := Codec{}.Decode(unhex(t, strings.TrimSpace(pinned)))
	if diff := cmp.Diff(want, got, internals); err != nil || diff != "" {
		t.Errorf("%v\n%s", err, diff)
	}
}

func TestDecodeRefuses(t *testing.T) {
	for _, c := range []struct {
		why, hex string
		want     error
	}{
		{"empty", "", wire.ErrMalformed},
		{"truncated", "0708031203", wire.ErrMalformed},
		{"no type", "03120161", wire.ErrMalformed},
		{"unknown type", "020810", wire.ErrMalformed},
		{"no content", "020807", wire.ErrMalformed},
		{"other content", "06080a2a020a00", wire.ErrMalformed},
		{"negative number", "0f080a4a0b08ffffffffffffffffff01", wire.ErrMalformed},
		{"nameless entry", "070808d206021200", wire.ErrMalformed},
		{"newer version", "050808a00602", transport.ErrVersion},
	} {
		if _, err := (Codec{}).Decode(unhex(t, c.hex)); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.why, err, c.want)
		}
	}
	if m, err := (Codec{}).Decode(unhex(t, "050808c00c01"+"0000")); err != nil || m.Type != GGAck {
		t.Errorf("with an unknown field and padding: %v, %v", m, err)
	}
}

func addSeeds(f *testing.F, add func(data []byte)) {
	f.Helper()
	for _, r := range readRecorded(f) {
		add(unhex(f, r.Hex))
	}
	add(Codec{}.Append(nil, everyAddedField()))
}

func FuzzDecode(f *testing.F) {
	addSeeds(f, func(data []byte) { f.Add(data) })
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Codec{}.Decode(data)
		if err != nil {
			return
		}
		again, err := Codec{}.Decode(Codec{}.Append(nil, m))
		if diff := cmp.Diff(m, again, internals); err != nil || diff != "" {
			t.Fatalf("%v\n%s", err, diff)
		}
		if text := m.String(); strings.ContainsAny(text, "\n\x1b") {
			t.Fatalf("%q is not one line of text", text)
		}
	})
}
