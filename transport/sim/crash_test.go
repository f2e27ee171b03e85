package sim_test

import (
	"testing"
	"time"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

func (s *stage) write(node int, key string) {
	s.do(node, func(p *puppet) { p.writes = append(p.writes, transport.Write{Key: key, Value: []byte("v")}) })
}

func (s *stage) keys(node int) (keys string) {
	for _, record := range s.Node(node).Records() {
		keys += record.Key + "=" + string(record.Value) + " "
	}
	return keys
}

func TestCrashesFallWhereTheySay(t *testing.T) {
	for fault, want := range map[sim.Fault]struct {
		keys             string
		minSent, maxSent int
	}{
		sim.CrashBeforeSync: {"old=v ", 0, 0},
		sim.CrashAfterSync:  {"new=v old=v ", 0, 0},
		sim.CrashMidSend:    {"new=v old=v ", 1, 2},
		sim.Crash:           {"old=v ", 0, 0},
		sim.Wipe:            {"", 0, 0},
	} {
		for seed := range uint64(10) {
			s := newStage(t, sim.Plan{Seed: seed})
			s.write(0, "old")
			s.Wait(time.Second)
			s.write(0, "new")
			s.send(0, 1, "a", "b", "c")
			s.Apply(sim.Action{Node: 0, Fault: fault, For: time.Second})
			if s.Wait(time.Second - 1); s.Node(0).Up() {
				t.Fatalf("%v: the node is up", fault)
			}
			if s.Wait(1); !s.Node(0).Up() || s.Node(0).Boots() != 2 {
				t.Fatalf("%v: the node has not restarted once", fault)
			}
			if sent := len(s.heard(1)); s.keys(0) != want.keys || sent < want.minSent || sent > want.maxSent {
				t.Fatalf("%v: stored %q and sent %d, want %+v", fault, s.keys(0), sent, want)
			}
		}
	}
}

func TestBatchSharesOneSync(t *testing.T) {
	s := newStage(t, sim.Plan{Network: sim.Network{Batch: 10 * ms}})
	s.puppets[1].reply = func(from transport.Addr) []packet {
		s.puppets[1].writes = append(s.puppets[1].writes, transport.Write{Key: "k"})
		return []packet{{To: from, Msg: []byte("stored")}}
	}
	s.send(0, 1, "a", "b")
	s.Wait(5 * ms)
	s.expect(1, "n0: a", "n0: b")
	s.Apply(sim.Action{Node: 1, Fault: sim.Crash})
	s.Wait(time.Second)
	if s.expect(0); s.keys(1) != "" {
		t.Errorf("stored %q before the sync", s.keys(1))
	}
}

func TestExitDeliversWhatWasSent(t *testing.T) {
	s := newStage(t, sim.Plan{Network: sim.Network{Batch: 10 * ms}})
	s.puppets[1].reply = func(from transport.Addr) []packet { return []packet{{To: from, Msg: []byte("bye")}} }
	s.send(0, 1, "a")
	s.Wait(5 * ms)
	s.Node(1).Exit()
	s.Settle()
	if s.expect(0, "n1: bye"); s.Node(1).Up() {
		t.Error("a node that exited came back by itself")
	}
}

func TestHealingRestartsAllButTheKilled(t *testing.T) {
	s := newStage(t, sim.Plan{})
	s.Apply(sim.Action{Node: 0, Fault: sim.Crash})
	s.Apply(sim.Action{Node: 1, Fault: sim.Kill})
	s.Apply(sim.Action{Node: 2, Fault: sim.CrashBeforeSync})
	s.Heal()
	s.write(2, "k")
	s.Wait(time.Second)
	if !s.Node(0).Up() || s.Node(1).Up() || !s.Node(2).Up() {
		t.Errorf("up: %v, %v, %v; want true, false, true", s.Node(0).Up(), s.Node(1).Up(), s.Node(2).Up())
	}
}

func TestEachBootHasItsOwnRandomness(t *testing.T) {
	s := newStage(t, sim.Plan{})
	first, other := s.Node(0).Rand().Uint64(), s.Node(1).Rand().Uint64()
	s.Node(0).Restart()
	if second := s.Node(0).Rand().Uint64(); first == second || first == other {
		t.Errorf("drew %d, %d and %d", first, other, second)
	}
}

func TestPauseFreezesANodeButNotItsClock(t *testing.T) {
	timersFirst := 0
	const seeds = 20
	for seed := range uint64(seeds) {
		s := newStage(t, sim.Plan{Seed: seed})
		before := s.Node(1).Now().Mono
		s.do(1, func(p *puppet) { p.alarm = before.Add(ms) })
		s.Apply(sim.Action{Node: 1, Fault: sim.Pause, For: time.Second})
		s.send(0, 1, "a")
		s.Wait(time.Second - 1)
		s.expect(1)
		s.Wait(1)
		heard := s.heard(1)
		if passed := s.Node(1).Now().Mono.Sub(before); len(heard) != 2 || passed != time.Second {
			t.Fatalf("after the pause it heard %q, and %v had passed", heard, passed)
		}
		if heard[0] == "alarm" {
			timersFirst++
		}
	}
	if timersFirst == 0 || timersFirst == seeds {
		t.Errorf("timers came first in %d of %d runs, want some", timersFirst, seeds)
	}
}

func TestClocksAreOffsetDriftAndJump(t *testing.T) {
	s := newStage(t, sim.Plan{Clocks: []sim.Clock{{}, {Offset: time.Hour}, {DriftPPM: -200_000}}})
	slow := s.Node(2).Now()
	s.do(2, func(p *puppet) { p.alarm = slow.Mono.Add(8 * time.Second) })
	s.Await(time.Minute, func() bool { return len(s.heard(2)) > 0 })
	if (s.Elapsed() - 10*time.Second).Abs() > 2 {
		t.Errorf("8 s on a clock that is a fifth slow took %v", s.Elapsed())
	}
	if ahead := time.Duration(s.Node(1).Now().UnixNano - s.Node(0).Now().UnixNano); ahead != time.Hour {
		t.Errorf("the offset is %v", ahead)
	}
	before := s.Node(0).Now()
	s.Apply(sim.Action{Node: 0, Fault: sim.ClockJump, By: -time.Minute})
	if after := s.Node(0).Now(); after.Mono != before.Mono || before.UnixNano-after.UnixNano != int64(time.Minute) {
		t.Errorf("a jump took the clocks from %+v to %+v", before, after)
	}
}
