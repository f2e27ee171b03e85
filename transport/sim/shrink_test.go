package sim_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/sim"
)

// chatter has puppets send to the last node: "noise N" sends that many packets,
// and "call" sends CALL and END with some copies of ALARM between them. Its rule
// is the given function of what the last node has heard.
func chatter(alarms int, rule func(heard []string) error) sim.Scenario {
	return sim.Scenario{
		Name: "chatter", Nodes: 2, MaxNodes: 5, Faults: sim.Loss | sim.Duplication | sim.ClockSkew | sim.Pause,
		Commands: []sim.Command{{Name: "noise", Weight: 4, Args: []int{20}}, {Name: "call"}},
		Options:  []sim.Option{{Name: "idle", Percent: 50}},
		New: func(w *sim.World) sim.System {
			puppets, last := make([]*puppet, len(w.Nodes())), len(w.Nodes())-1
			return sim.System{
				Start: func(n *sim.Node) (machine, error) {
					puppets[n.Index()] = &puppet{world: w, alarm: transport.Never}
					return puppets[n.Index()], nil
				},
				Command: func(n *sim.Node, name string, args []int) error {
					texts := slices.Concat([]string{"CALL"}, slices.Repeat([]string{"ALARM"}, alarms), []string{"END"})
					if name == "noise" {
						texts = slices.Repeat([]string{"NOISE"}, args[0])
					}
					for _, text := range texts {
						puppets[n.Index()].out = append(puppets[n.Index()].out, packet{To: w.Node(last).Addr(), Msg: []byte(text)})
					}
					return nil
				},
				Observe: func(*sim.Node) error { return rule(puppets[last].heard) },
			}
		},
	}
}

func alarmIsHeard(heard []string) error {
	if n := len(heard); n >= 2 && strings.HasSuffix(heard[n-2], "CALL") && heard[n-1] == heard[n-2][:4]+"END" {
		return fmt.Errorf("alarm %d is heard: it was not", n)
	}
	return nil
}

// buriedAlarm loses every ALARM of one call, amid other commands and losses on
// the same path. Removing any of those commands renumbers the losses that matter.
func buriedAlarm(alarms int) sim.Plan {
	plan := sim.Plan{Nodes: 2, Duration: 10 * time.Second}
	const bursts, burst = 30, 7
	for i := range bursts {
		plan.Actions = append(plan.Actions, sim.Action{At: time.Duration(i) * 100 * ms, Command: "noise", Args: []int{burst}})
		plan.Packets = append(plan.Packets, sim.PacketFault{To: 1, Packet: i * burst, Fault: sim.Loss})
	}
	plan.Actions = append(plan.Actions, sim.Action{At: 5 * time.Second, Command: "call"})
	for i := range alarms {
		plan.Packets = append(plan.Packets, sim.PacketFault{To: 1, Packet: bursts*burst + 1 + i, Fault: sim.Loss})
	}
	return plan
}

func TestShrinkFollowsPacketsThatAreRenumbered(t *testing.T) {
	got := sim.Shrink(chatter(2, alarmIsHeard), buriedAlarm(2))
	want := sim.Plan{
		Nodes: 2, Duration: time.Second,
		Actions: []sim.Action{{At: 10 * ms, Command: "call"}},
		Packets: []sim.PacketFault{{To: 1, Packet: 1, Fault: sim.Loss}, {To: 1, Packet: 2, Fault: sim.Loss}},
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestShrinkTellsARunOfLossesAsOneMute(t *testing.T) {
	for faults, want := range map[sim.Fault]int{sim.Loss: 7, sim.Loss | sim.Mute: 2} {
		s := pulse(6)
		s.Faults = faults
		plan := sim.Plan{Duration: 10 * time.Second, Actions: []sim.Action{{Command: "start"}}}
		for i := range 9 {
			plan.Packets = append(plan.Packets, sim.PacketFault{To: 1, Packet: 20 + i, Fault: sim.Loss})
		}
		if small := sim.Shrink(s, plan); small.Size() != want || sim.Run(s, small).Violation == nil {
			t.Errorf("with the faults %v, want a failing plan of size %d, got\n%v", faults, want, small)
		}
	}
}

// pulse has n0 send every 100 ms once started. Its rule is that n1 never misses
// so many in a row.
func pulse(missed int) sim.Scenario {
	return sim.Scenario{Nodes: 2, Commands: []sim.Command{{Name: "start"}}, New: func(w *sim.World) sim.System {
		sender, receiver := &player{partner: w.Node(1).Addr(), timeout: transport.Never}, &puppet{world: w, alarm: transport.Never}
		var heardAt time.Duration
		return sim.System{
			Start: func(n *sim.Node) (machine, error) { return []machine{sender, receiver}[n.Index()], nil },
			Command: func(*sim.Node, string, []int) error {
				sender.timeout = transport.Due
				return nil
			},
			Observe: func(*sim.Node) error {
				if len(drain(&receiver.heard)) == 0 {
					return nil
				}
				gap, first := w.Elapsed()-heardAt, heardAt == 0
				if heardAt = w.Elapsed(); !first && gap > time.Duration(missed)*100*ms {
					return errors.New("silence")
				}
				return nil
			},
		}
	}}
}

func TestShrinkReducesDrawnPlansToWhatMatters(t *testing.T) {
	s := chatter(2, alarmIsHeard)
	failed := sim.Campaign{Seeds: 200}.Run(t.Context(), s).Failed
	if len(failed) < 10 {
		t.Fatalf("only %d seeds fail", len(failed))
	}
	for _, seed := range failed[:10] {
		plan := s.Plan(seed)
		small := sim.Shrink(s, plan)
		plain := small.Network.Loss == 0 && small.Network.Jitter == 0 && len(small.Clocks)+len(small.Options) == 0 && small.Nodes == 2
		if small.Size() > 3 || !plain || sim.Run(s, small).Violation == nil {
			t.Errorf("seed %d shrinks to\n%s", seed, sim.Story(s, small))
		}
		if diff := cmp.Diff(s.Plan(seed), plan) + cmp.Diff(small, sim.Shrink(s, plan)); diff != "" {
			t.Errorf("seed %d: Shrink changed its argument or its mind:\n%s", seed, diff)
		}
	}
}

func TestShrinkKeepsToTheSameRule(t *testing.T) {
	for _, fail := range []func(rule string) error{
		func(rule string) error { return errors.New(rule + ": details") },
		func(rule string) error { panic(rule) },
	} {
		s := chatter(0, func(heard []string) error {
			switch {
			case len(heard) > 0 && heard[0] == "n0: CALL":
				return fail("easy")
			case slices.Contains(heard, "n0: CALL"):
				return fail("hard")
			}
			return nil
		})
		small := sim.Shrink(s, buriedAlarm(0))
		if v := sim.Run(s, small).Violation; v == nil || !strings.Contains(v.Error(), "hard") || small.Size() != 2 || small.Actions[0].Args[0] != 1 {
			t.Errorf("want one noise and a call, got\n%s", sim.Story(s, small))
		}
	}
}

func TestShrinkLeavesPassingAndBadPlansAlone(t *testing.T) {
	passing, bad := buriedAlarm(1), buriedAlarm(2)
	bad.Actions[3].Node = 9
	for _, plan := range []sim.Plan{passing, bad} {
		if diff := cmp.Diff(plan, sim.Shrink(chatter(2, alarmIsHeard), plan)); diff != "" {
			t.Error(diff)
		}
	}
}

func TestStoryOfALongRunIsShortAndKeepsTheRareMessages(t *testing.T) {
	plan := buriedAlarm(1)
	plan.Packets, plan.Actions[30].At = plan.Packets[30:], 1050*ms
	plan.Packets[0].Packet = 78
	story := sim.Story(chatter(2, alarmIsHeard), plan)
	for _, want := range []string{"n0 call", "n1 CALL", "ALARM  [lost]", "n1 END", "no violation", "events are left out"} {
		if !strings.Contains(story, want) {
			t.Errorf("want %q in\n%s", want, story)
		}
	}
	if noise := strings.Count(story, "NOISE"); noise > 6 {
		t.Errorf("it tells %d of the common messages", noise)
	}
}

func TestStoryTellsWhatACrashCutShort(t *testing.T) {
	plan := buriedAlarm(0)
	plan.Packets, plan.Actions[30] = nil, sim.Action{At: time.Second - ms, Fault: sim.CrashMidSend, For: ms}
	if story := sim.Story(chatter(0, func([]string) error { return nil }), plan); !strings.Contains(story, "NOISE\n   1.0000s  n0: crash") {
		t.Errorf("the packets before the crash are missing from\n%s", story)
	}
}

func TestStoryIsSafeForATerminal(t *testing.T) {
	const hostile = "a\x1b[2J\r\u202eb"
	s := sim.Scenario{Nodes: 1, New: func(w *sim.World) sim.System {
		return sim.System{
			Start: func(n *sim.Node) (machine, error) {
				n.Logf("%s\n", hostile)
				return &puppet{world: w, alarm: transport.Never, out: []packet{{To: sim.Stranger, Msg: []byte(hostile)}}}, nil
			},
			Observe: func(*sim.Node) error { return errors.New(hostile) },
		}
	}}
	story := sim.Story(s, sim.Plan{Options: []string{hostile}})
	if strings.ContainsAny(story, "\x1b\r\u202e") || strings.Count(story, `a\x1b[2J\r\u202eb`) != 4 {
		t.Errorf("story %q", story)
	}
}
