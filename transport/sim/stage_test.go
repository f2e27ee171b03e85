package sim_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

type (
	machine = transport.Machine[[]byte]
	packet  = transport.Outbound[[]byte]
)

// puppet is a machine that does what a test tells it, and notes what it hears.
type puppet struct {
	world *sim.World
	info  transport.LinkInfo

	out      []packet
	closes   []transport.Link
	writes   []transport.Write
	requests []transport.FileRequest
	paused   bool
	alarm    transport.Time
	reply    func(from transport.Addr) []packet

	heard    []string
	lastFrom transport.Addr
	lastLent []byte
	results  []transport.FileResult
}

func drain[T any](queue *[]T) []T {
	drained := *queue
	*queue = nil
	return drained
}

func (p *puppet) name(addr transport.Addr) string {
	if n := p.world.NodeAt(addr); n != nil {
		return n.String()
	}
	return string(addr)
}

func (p *puppet) Step(in transport.Inbound[[]byte]) []packet {
	p.heard, p.lastFrom, p.lastLent = append(p.heard, p.name(in.From)+": "+string(in.Msg)), in.From, in.Msg
	if p.reply != nil {
		return p.reply(in.From)
	}
	return nil
}

func (p *puppet) Tick(now transport.Now) []packet {
	if now.Mono >= p.alarm {
		p.heard, p.alarm = append(p.heard, "alarm"), transport.Never
	}
	return drain(&p.out)
}

func (p *puppet) Deadline() transport.Time {
	if len(p.out) > 0 {
		return transport.Due
	}
	return p.alarm
}

func (p *puppet) LinkChanged(_ transport.Now, n transport.LinkNotice) {
	p.heard = append(p.heard, strings.TrimSuffix(fmt.Sprintf("%s %v: %v", p.name(n.Peer), n.Change, n.Err), ": <nil>"))
}

func (p *puppet) FileDone(_ transport.Now, result transport.FileResult) {
	p.lastLent, result.Data = result.Data, append([]byte(nil), result.Data...)
	p.results = append(p.results, result)
}

func (p *puppet) Attach(info transport.LinkInfo) error {
	p.info = info
	return nil
}

func (p *puppet) Describe(msg []byte) string            { return string(msg[:min(len(msg), 40)]) }
func (p *puppet) LinkCloses() []transport.Link          { return drain(&p.closes) }
func (p *puppet) Writes() []transport.Write             { return drain(&p.writes) }
func (p *puppet) FileRequests() []transport.FileRequest { return drain(&p.requests) }
func (p *puppet) Paused() bool                          { return p.paused }

// stage is a script with a puppet on each node.
type stage struct {
	*simtest.Script
	t       *testing.T
	puppets []*puppet
}

func newStage(t *testing.T, plan sim.Plan) *stage {
	t.Helper()
	return startStage(t, sim.Scenario{}, plan)
}

func newStreamStage(t *testing.T, plan sim.Plan) *stage {
	t.Helper()
	return startStage(t, sim.Scenario{Streams: true}, plan)
}

func startStage(t *testing.T, scenario sim.Scenario, plan sim.Plan) *stage {
	t.Helper()
	s := &stage{t: t}
	scenario.New = func(w *sim.World) sim.System {
		s.puppets = make([]*puppet, len(w.Nodes()))
		return sim.System{Start: func(n *sim.Node) (machine, error) {
			s.puppets[n.Index()] = &puppet{world: w, alarm: transport.Never}
			return s.puppets[n.Index()], nil
		}}
	}
	s.Script = simtest.NewScript(t, scenario, plan)
	return s
}

func (s *stage) do(node int, command func(p *puppet)) {
	s.Node(node).Do(func(transport.Now) error {
		command(s.puppets[node])
		return nil
	})
}

func (s *stage) send(from, to int, texts ...string) { s.sendTo(from, s.Node(to).Addr(), texts...) }

func (s *stage) sendTo(from int, to transport.Addr, texts ...string) {
	s.do(from, func(p *puppet) {
		for _, text := range texts {
			p.out = append(p.out, packet{To: to, Msg: []byte(text)})
		}
	})
}

// heard drains what a node has heard.
func (s *stage) heard(node int) []string { return drain(&s.puppets[node].heard) }

func (s *stage) expect(node int, want ...string) {
	s.t.Helper()
	if diff := cmp.Diff(want, s.heard(node), cmpopts.EquateEmpty()); diff != "" {
		s.t.Fatalf("n%d at %v (-want +got):\n%s", node, s.Elapsed(), diff)
	}
}
