package gossip

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/google/uuid"

	"github.com/stepnet/stepnet/internal/pure/wire"
	"github.com/stepnet/stepnet/internal/testkit/formattest"
	"github.com/stepnet/stepnet/transport"
)

const left, right origin = 0x00a2, 1<<originBits | 0x00b4

// samples has each kind of message, with each of its fields.
func samples() []Message {
	id, other := uuid.UUID{1, 2, 3}, uuid.UUID{4, 5, 6}
	both, pass := vectorClock{{left, 7}, {right, 300}}, ticket{other, 1e9}
	records := []record{
		{id: id, clock: 9, prev: both, data: []byte("1")},
		{id: other, clock: 10, prev: vectorClock{{right, 301}}, data: []byte("2")},
	}
	return []Message{
		{kind: MessageHello, id: id},
		{kind: MessageWelcome, id: id, cluster: 77, clock: 8, ticket: pass},
		{kind: MessageUpdate, ticket: pass, span: -time.Second, records: records},
		{kind: MessageAccepted, from: left, clock: 10, receipts: []receipt{{id, dot{left, 8}}, {other, dot{right, 302}}}},
		{kind: MessageQuery, ticket: pass, id: id, stamp: vectorClock{{left, 7}, sealMark(left)}, span: time.Second, data: []byte("0")},
		{kind: MessageAnswer, id: id, stamp: both, clock: 10, edition: 5, size: 4, data: []byte("an"), pull: true},
		{kind: MessageRefused, id: id, reason: ReasonLost, stamp: both, clock: 10},
		{kind: MessageStatus, from: right, cluster: 77, view: 78, stamp: both, base: both[:1], span: time.Minute, ping: 1, pong: 2, pull: true},
		{kind: MessageGossip, from: right, at: dot{right, 1}, records: append(records, record{clock: 11, prev: both, seals: left})},
		{kind: MessageAck, from: right, at: dot{left, 3}},
		{kind: MessageSnapshot, from: right, id: id, edition: 5, offset: 2, size: 4, data: []byte("ap")},
		{kind: MessageMore, from: right, id: id, edition: 5, offset: 2, size: 4},
	}
}

// memberSamples has the kinds and fields that came with featureMembers.
func memberSamples() []Message {
	id, both := uuid.UUID{1, 2, 3}, vectorClock{{left, 7}, {right, 300}}
	joiner := member{id: 1000, name: "pod:7000", renames: 1, leaves: 2}
	list := listing{
		members: []location{{member: joiner, addr: "10.0.0.1:7000", reachable: true, features: featureMembers}},
		author:  2, digest: 5, cluster: "c", listed: 2, fence: 4, remembered: []transport.Addr{"10.0.0.2:7000"},
	}
	records := []record{
		{clock: 3, control: &control{members: []member{joiner, {id: 1, retired: true}}}},
		{clock: 3, prev: both, control: &control{folds: both[:1]}},
	}
	return []Message{
		{kind: MessageWelcome, id: id, cluster: 77, features: featureMembers, list: 5},
		{kind: MessageAccepted, from: left, receipts: []receipt{{id, dot{left, 8}}}, base: both[1:], stamp: both[:1], list: 5},
		{kind: MessageStatus, from: right, cluster: 77, features: featureMembers, member: 1000, floor: 9, leaving: true, seeking: true},
		{kind: MessageStatus, from: right, cluster: 77, features: featureMembers, probe: true, ping: 1},
		{kind: MessageGossip, from: right, at: dot{right, 1}, records: records},
		{kind: MessageManage, id: id, ticket: ticket{id, 1}, data: command{join: joiner, cluster: "c", retire: 2}.encode()},
		{kind: MessageMembers, from: right, data: list.encode()},
		{kind: MessageDismiss, ground: groundRetired, from: right, cluster: 77, member: 2, subject: 1, stamp: both, rank: 4},
		{kind: MessageDismiss, ground: groundGone, from: right, cluster: 77, member: 2, data: []byte("10.0.0.2:7000")},
		{kind: MessageDismiss, ground: groundApart, from: right, cluster: 77, member: 2, at: dot{left, 0}, stamp: both, base: both, ping: 1},
	}
}

// valueSamples has the kinds and fields that came with featureValues.
func valueSamples() []Message {
	id := uuid.UUID{1, 2, 3}
	hello := Codec{}.Append(nil, Message{kind: MessageHello, id: id})
	return []Message{
		{kind: MessageWelcome, id: id, cluster: 77, features: ownFeatures, clock: 1e15, time: 1e15, span: time.Second},
		{kind: MessageUpdate, ticket: ticket{id, 1}, records: []record{{id: id, clock: 1e15, version: 3, data: []byte("1")}, {version: 3}, {}}},
		{kind: MessageStatus, from: right, cluster: 77, features: ownFeatures, clock: 9, time: 8, skew: -7, marks: marks{6, 5, 4}, digest: digest{3, 4}},
		{kind: MessageSnapshot, from: right, id: id, edition: 5, reason: ReasonGone},
		{kind: MessagePiece, edition: 5, size: uint64(len(hello)), data: hello[:9]},
		{kind: MessagePiece, edition: 5, size: uint64(len(hello)), offset: 9, data: hello[9:]},
	}
}

var allFields = cmp.AllowUnexported(digest{}, marks{}, Message{}, ticket{}, record{}, receipt{}, dot{}, control{}, member{})

func TestWireFormatIsPinned(t *testing.T) {
	formattest.Golden(t, "testdata/messages.txt", formattest.Listing(t, Codec{}, samples(), allFields))
	formattest.Golden(t, "testdata/messages-members.txt", formattest.Listing(t, Codec{}, memberSamples(), allFields))
	formattest.Golden(t, "testdata/messages-values.txt", formattest.Listing(t, Codec{}, valueSamples(), allFields))
}

func TestDecodeRefuses(t *testing.T) {
	if _, err := (Codec{}).Decode(wire.PutUint(nil, 1, wireVersion+1)); !errors.Is(err, transport.ErrVersion) {
		t.Errorf("a newer version: %v", err)
	}
	huge := make(vectorClock, 2000)
	for i := range huge {
		huge[i] = dot{origin(2 + 2*i), 1}
	}
	var expanding []record
	for i := range 600 {
		expanding = append(expanding, record{prev: huge.with(dot{2, uint64(i + 1)})})
	}
	for name, m := range map[string]Message{
		"no kind":           {},
		"unsorted origins":  {kind: MessageQuery, stamp: vectorClock{{right, 1}, {left, 1}}},
		"counter overflow":  {kind: MessageAck, at: dot{left, maxCounter + 1}},
		"duration overflow": {kind: MessageUpdate, span: maxDuration + 1},
		"memory explosion":  {kind: MessageGossip, records: expanding},
	} {
		if _, err := (Codec{}).Decode(Codec{}.Append(nil, m)); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	formattest.Fuzz(f, Codec{}, slices.Concat(samples(), memberSamples(), valueSamples()), allFields, cmpopts.EquateEmpty())
}

func sum() Type[int, int, int, int] {
	return Type[int, int, int, int]{
		Apply: func(total, n int, _ Order) int { return total + n },
		Query: func(total, _ int) int { return total },
	}
}

func pairConfig() ReplicaConfig {
	return ReplicaConfig{Rand: rand.NewChaCha8([32]byte{}), Replicas: []transport.Addr{"a", "b"}, CheckpointBytes: 200}
}

// FuzzStep fills in each message's credentials, so that it gets past the door.
// Whatever comes, a replica must be able to start again from what it wrote.
func FuzzStep(f *testing.F) {
	all := slices.Concat(samples(), memberSamples(), valueSamples())
	for i, m := range all {
		f.Add(Codec{}.Append(nil, m), Codec{}.Append(nil, all[(i+6)%len(all)]), Codec{}.Append(nil, all[8]))
	}
	f.Fuzz(func(t *testing.T, first, second, third []byte) {
		var store transport.MemStore
		cfg := pairConfig()
		cfg.RetryWindow = time.Second / 2 // so that seals fall due
		r, _ := NewReplica(sum(), cfg, nil)
		c, _ := NewClient(sum(), ClientConfig{Rand: r.env.cfg.Rand, Replicas: r.env.cfg.Replicas})
		now := transport.Now{Mono: 1}
		_, _ = c.Query(now, 0)
		_, _ = c.Update(now, 1)
		c.Tick(now)
		peer := r.peers.all[0]
		peer.origin = right
		r.peers.updateView()
		for _, data := range [][]byte{first, second, third} {
			m, err := Codec{}.Decode(data)
			if err != nil {
				continue
			}
			m.cluster = r.env.cluster
			m.ticket = r.tickets.ticketFor("b", now.Mono)
			m.view = r.peers.view
			m.pong = peer.ping.nonce
			r.Step(transport.Inbound[Message]{Now: now, From: "b", Msg: m})
			m.id = c.requests.inOrder[len(data)%2].id
			if m.kind == MessageWelcome {
				m.id = c.contact.hello
			}
			c.Step(transport.Inbound[Message]{Now: now, From: "a", Msg: m})
			now.Mono = now.Mono.Add(time.Second)
			for _, out := range slices.Concat(r.Tick(now), c.Tick(now)) {
				if _, err := (Codec{}).Decode(Codec{}.Append(nil, out.Msg)); err != nil {
					t.Fatalf("sent %v: %v", out.Msg, err)
				}
			}
			_ = store.Commit(r.Writes())
		}
		stored, _ := store.Load()
		if _, err := NewReplica(sum(), pairConfig(), stored); err != nil {
			t.Fatal(err)
		}
	})
}

func FuzzSnapshot(f *testing.F) {
	r, _ := NewReplica(sum(), pairConfig(), nil)
	r.state.log.addPage(1, dot{right, 1}, samples()[8].records)
	_, _ = r.Update(transport.Now{Mono: 1}, 5)
	seed, _ := r.state.image().encode()
	f.Add(seed.bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		r, _ := NewReplica(sum(), pairConfig(), nil)
		_, _ = r.Update(transport.Now{Mono: 1}, 1)
		decoded, err := decodeSnapshot(data, r.state.value)
		if err != nil {
			return
		}
		r.catchUp.install(1, r.peers.all[0], decoded, func() {})
		if r.state.log.openStream(r.env.self).have() == 0 {
			t.Fatal("the snapshot took away the replica's own update")
		}
		r.Tick(transport.Now{Mono: 2})
	})
}

func TestUnprovenAddressGetsOnlyATicket(t *testing.T) {
	r, _ := NewReplica(sum(), pairConfig(), nil)
	now := transport.Now{Mono: 1}
	query := Message{kind: MessageQuery, id: uuid.UUID{1}, data: []byte("0"), ticket: r.tickets.ticketFor("client", now.Mono)}
	for from, want := range map[transport.Addr]MessageKind{"client": MessageAnswer, "victim": MessageWelcome} {
		if out := r.Step(transport.Inbound[Message]{Now: now, From: from, Msg: query}); len(out) != 1 || out[0].Msg.kind != want {
			t.Errorf("%s got %v, want one %v", from, out, want)
		}
	}
}

func TestRequestWithAFloodOfOriginsLeavesNoTrace(t *testing.T) {
	flood := make(vectorClock, 2000)
	for i := range flood {
		flood[i] = dot{origin(2 + 2*i), 1}
	}
	now, id := transport.Now{Mono: 1}, uuid.UUID{1}
	for _, m := range []Message{
		{kind: MessageQuery, id: id, stamp: flood, span: time.Second, data: []byte("0")},
		{kind: MessageUpdate, records: []record{{id: id, clock: 1, prev: flood, data: []byte("1")}}},
	} {
		cfg := pairConfig()
		cfg.Replicas = cfg.Replicas[:1]
		r, _ := NewReplica(sum(), cfg, nil)
		m.ticket = r.tickets.ticketFor("client", now.Mono)
		request := transport.Inbound[Message]{Now: now, From: "client", Msg: m}
		if out := r.Step(request); len(out) != 1 || out[0].Msg.reason != ReasonBehind {
			t.Errorf("%v got %d replies, want one refusal", m.kind, len(out))
		}
		r.Tick(now)
		r.Tick(now)
		if got := r.Status(); got != (Status{}) {
			t.Errorf("%v left %+v", m.kind, got)
		}

		for _, d := range flood {
			r.state.log.addPage(now.Mono, d, []record{{clock: 1, data: []byte("1")}})
		}
		if out := r.Step(request); len(out) != 1 || out[0].Msg.kind == MessageRefused {
			t.Errorf("%v is not served by a replica that knows the origins", m.kind)
		}
	}
}

func BenchmarkUpdate(b *testing.B) {
	typ := Type[int, []byte, int, int]{
		Apply: func(n int, _ []byte, _ Order) int { return n + 1 },
		Query: func(n, _ int) int { return n },
		Updates: Format[[]byte]{
			Append: func(dst, u []byte) ([]byte, error) { return append(dst, u...), nil },
			Decode: func([]byte) ([]byte, error) { return nil, nil },
		},
	}
	cfg := pairConfig()
	cfg.Replicas, cfg.CheckpointBytes = cfg.Replicas[:1], 0
	r, _ := NewReplica(typ, cfg, nil)
	now, update := transport.Now{Mono: 1}, make([]byte, 64)
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		if _, err := r.Update(now, update); err != nil {
			b.Fatal(err)
		}
		r.NextEvent()
		if i%256 == 0 {
			r.Tick(now)
			r.Writes()
		}
	}
}

func BenchmarkPage(b *testing.B) {
	page := Message{kind: MessageGossip, from: right, at: dot{right, 1}}
	for i := range 500 {
		page.records = append(page.records, record{id: uuid.UUID{1, byte(i)}, clock: uint64(i), prev: vectorClock{{left, 1}}, data: make([]byte, 64)})
	}
	var data []byte
	b.ReportAllocs()
	for b.Loop() {
		data = Codec{}.Append(data[:0], page)
		if _, err := (Codec{}).Decode(data); err != nil {
			b.Fatal(err)
		}
	}
	b.SetBytes(int64(len(data)))
}
