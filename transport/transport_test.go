package transport_test

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/stepnet/stepnet/transport"
)

func TestAddSaturates(t *testing.T) {
	if got := transport.Time(5).Add(time.Duration(transport.Never)); got != transport.Never {
		t.Errorf("got %d", got)
	}
	if got := transport.Never.Add(-time.Hour); got != transport.Never {
		t.Errorf("Never moved to %d", got)
	}
}

// fanOut answers n with the numbers below it, and has two optional interfaces.
type fanOut struct{ countdown }

func (*fanOut) Step(in transport.Inbound[int]) (out []transport.Outbound[int]) {
	for i := range in.Msg {
		out = append(out, transport.Outbound[int]{To: in.From, Msg: i})
	}
	return out
}

func (*fanOut) Dropped() uint64 { return 10 }
func (*fanOut) Paused() bool    { return true }

func TestEncode(t *testing.T) {
	m := transport.Encode(&fanOut{}, decimal{})
	out := m.Step(transport.Inbound[[]byte]{Msg: []byte("5000")})
	for i, o := range out {
		if n, err := (decimal{}).Decode(o.Msg); err != nil || n != i {
			t.Fatalf("packet %d is %q", i, o.Msg)
		}
	}
	m.Step(transport.Inbound[[]byte]{Msg: []byte("junk")})
	hooks := transport.HooksOf(m)
	if len(out) != 5000 || hooks.Dropped() != 11 || !hooks.Paused() || hooks.Writes() != nil {
		t.Errorf("%d packets, %d dropped, paused %v", len(out), hooks.Dropped(), hooks.Paused())
	}
	if got := hooks.Describe([]byte("7")) + ", " + hooks.Describe([]byte("x")); got != "int 7, MALFORMED 1 bytes" {
		t.Errorf("described as %q", got)
	}
}

func TestLinksIgnoreAnOldLink(t *testing.T) {
	var links transport.Links
	notice := func(id transport.LinkID, change transport.LinkChange) bool {
		return links.Update(transport.LinkNotice{Link: transport.Link{Peer: "p", ID: id}, Change: change})
	}
	notice(2, transport.LinkUp)
	notice(2, transport.LinkFull)
	if notice(1, transport.LinkDown) || !links.Up("p") || !links.Full("p") {
		t.Error("an old link's notice took effect")
	}
	links.Close("p")
	if diff := cmp.Diff([]transport.Link{{Peer: "p", ID: 2}}, links.LinkCloses()); diff != "" || len(links.LinkCloses()) > 0 {
		t.Error("closes:", diff)
	}
	if !notice(2, transport.LinkDown) || links.Up("p") || links.Full("p") {
		t.Error("the link outlived its end")
	}
}

func TestRequireNamesWhatIsMissing(t *testing.T) {
	have := transport.LinkInfo{MaxPayload: 100}
	for want, need := range map[string]transport.LinkInfo{
		"connections": {Connected: true}, "reliable": {Reliable: true}, "101 bytes": {MaxPayload: 101},
	} {
		if err := have.Require(need); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v", need, err)
		}
	}
	if err := have.Require(have); err != nil {
		t.Error(err)
	}
}

func TestMemStoreCopiesAndSorts(t *testing.T) {
	var store transport.MemStore
	value := []byte("1")
	err := store.Commit([]transport.Write{{Key: "c", Value: value}, {Key: "b"}, {Key: "a", Value: value}, {Key: "b", Delete: true}})
	value[0] = '2'
	got, _ := store.Load()
	want := []transport.Record{{Key: "a", Value: []byte("1")}, {Key: "c", Value: []byte("1")}}
	if diff := cmp.Diff(want, got); err != nil || diff != "" {
		t.Error(err, diff)
	}
}
