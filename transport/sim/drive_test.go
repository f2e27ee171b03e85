package sim_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

func TestLentBuffersAreOverwritten(t *testing.T) {
	for _, streams := range []bool{false, true} {
		s := startStage(t, sim.Scenario{Streams: streams}, sim.Plan{})
		text := strings.Repeat("kept ", 100)
		sent, written := []byte(text), []byte(text)
		s.do(0, func(p *puppet) {
			p.out = []packet{{To: s.Node(1).Addr(), Msg: sent}, {To: s.Node(2).Addr(), Msg: sent}}
			p.writes = []transport.Write{{Key: "k", Value: written}}
		})
		s.Wait(time.Second)
		for name, kept := range map[string][]byte{"output": sent, "write": written, "input": s.puppets[1].lastLent} {
			if strings.ContainsAny(string(kept), "kept") {
				t.Errorf("streams %v: a machine could keep the buffer of its %s", streams, name)
			}
		}
		if heard := s.heard(2); heard[len(heard)-1] != "n0: "+text || s.keys(0) != "k="+text+" " {
			t.Errorf("streams %v: the driver spoilt its own copy", streams)
		}
	}
}

// misfit is a machine whose Tick is given.
type misfit struct {
	tick     func() []packet
	deadline transport.Time
	refusal  error
}

func (m *misfit) Step(transport.Inbound[[]byte]) []packet { return m.tick() }
func (m *misfit) Tick(transport.Now) []packet             { return m.tick() }
func (m *misfit) Deadline() transport.Time                { return m.deadline }
func (m *misfit) Attach(transport.LinkInfo) error         { return m.refusal }

func TestMisbehaviourIsAViolation(t *testing.T) {
	start := func(build func(n *sim.Node, m *misfit)) sim.System {
		return sim.System{Start: func(n *sim.Node) (machine, error) {
			m := &misfit{tick: func() []packet { return nil }, deadline: transport.Never}
			build(n, m)
			return m, nil
		}}
	}
	sends := func(size int) sim.System {
		return start(func(n *sim.Node, m *misfit) {
			m.deadline, m.tick = transport.Due, func() []packet {
				m.deadline = transport.Never
				return []packet{{To: n.Addr(), Msg: make([]byte, size)}}
			}
		})
	}
	restless := start(func(*sim.Node, *misfit) {})
	restless.Observe = func(n *sim.Node) error {
		n.Do(func(transport.Now) error { return nil })
		return nil
	}
	for want, system := range map[string]sim.System{
		"busy loop: n0 is still due":   start(func(_ *sim.Node, m *misfit) { m.deadline = transport.Due }),
		"busy loop: time stands still": restless,
		"start of n0: no":              start(func(_ *sim.Node, m *misfit) { m.refusal = errors.New("no") }),
		"panic: oops\n\tsim_test.Test": start(func(_ *sim.Node, m *misfit) {
			m.deadline, m.tick = transport.Due, func() []packet { panic("oops") }
		}),
		"oversized message: n0 sent 65508": sends(65_508),
		"storm: more than 20000 steps":     sends(65_507 / 1000),
		"bad scenario: System.Start":       {},
	} {
		s := sim.Scenario{MaxSteps: 20_000, New: func(*sim.World) sim.System { return system }}
		first, again := sim.Run(s, sim.Plan{Duration: time.Minute}), sim.Run(s, sim.Plan{Duration: time.Minute})
		if first.Violation == nil || !strings.HasPrefix(first.Violation.Err.Error(), want) {
			t.Errorf("got %v, want %q", first.Violation, want)
		} else if first.Violation.Error() != again.Violation.Error() {
			t.Errorf("one plan gave both %v and %v", first.Violation, again.Violation)
		}
	}
}

func TestSystemMustSettleInTimeAndStaySo(t *testing.T) {
	for name, c := range map[string]struct {
		settled func(sinceCalm time.Duration) bool
		passes  bool
	}{
		"just in time": {func(d time.Duration) bool { return d > 9*time.Second }, true},
		"too late":     {func(d time.Duration) bool { return d > 11*time.Second }, false},
		"flapping":     {func(d time.Duration) bool { return d%time.Second < 700*ms }, false},
	} {
		s := sim.Scenario{Settle: 10 * time.Second, New: func(w *sim.World) sim.System {
			return sim.System{
				Start: func(*sim.Node) (machine, error) { return &misfit{deadline: transport.Never}, nil },
				Settled: func() error {
					if c.settled(w.Elapsed() - time.Minute) {
						return nil
					}
					return errors.New("not yet")
				},
			}
		}}
		v := sim.Run(s, sim.Plan{Duration: time.Minute}).Violation
		if (v == nil) != c.passes || (v != nil && !strings.Contains(v.Error(), "not settled 10s after the faults, not yet")) {
			t.Errorf("%s: got %v", name, v)
		}
	}
}

func TestDigestCoversDestinationsAndKeys(t *testing.T) {
	digests := make(map[uint64]bool)
	for i := range 4 {
		s := newStage(t, sim.Plan{})
		s.send(0, 1+i%2, "same")
		s.write(0, "ab"[i/2:][:1])
		s.Wait(time.Second)
		digests[s.Result().Digest] = true
	}
	if len(digests) != 4 {
		t.Errorf("four different runs gave %d digests", len(digests))
	}
}
