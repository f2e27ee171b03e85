package chatsim

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stepnet/stepnet/transport/sim"
)

func TestNewcomerGetsTheStateAndWhatFollows(t *testing.T) {
	g := newGroup(t, 4, optionLatecomers, optionState)
	g.say(bob)
	pieces := g.Hold(ann, dan, "STATE").Times(sim.Any)
	g.Command(ann, "join")
	g.Wait(20 * ms)
	g.say(cat)
	g.say(dan) // waits for the state
	g.Wait(20 * ms)
	g.expect([]int{dan})
	pieces.Release()
	g.Wait(50 * ms)
	g.expect([]int{dan}, "[ann bob cat dan], led by ann", "restores a state", "cat: message 1", "dan: message 1")
	g.finish()
}

func TestTransferSurvivesItsSource(t *testing.T) {
	g := newGroup(t, 4, optionLatecomers, optionState)
	g.Drop(ann, dan, "STATE").Times(sim.Any)
	g.Command(ann, "join")
	g.Wait(20 * ms)
	g.say(cat) // Dan gets this as a part of the state.
	g.say(dan)
	g.Wait(20 * ms)
	g.fault(ann, sim.Kill, 0)
	g.Wait(2 * time.Second)
	g.expect([]int{dan}, "[bob cat dan], led by dan", "restores a state", "dan: message 1")
	g.Settle()
}

func TestSourceThatDoesNotReadIsReplaced(t *testing.T) {
	g := newGroup(t, 4, optionLatecomers, optionState)
	g.Command(ann, "stop-reading", 20)
	g.Command(ann, "join")
	g.Await(8*time.Second, func() bool { return slices.Contains(g.transcript(dan), "restores a state") })
	g.Settle()
}

func TestSourceWhoseSnapshotHangsIsReplaced(t *testing.T) {
	g := newGroup(t, 4, optionLatecomers, optionState)
	g.system.snapshotTime = time.Hour
	g.Command(ann, "join")
	g.Await(8*time.Second, func() bool { return slices.Contains(g.transcript(dan), "restores a state") })
	g.expect([]int{dan}, "[bob cat dan], led by dan", "restores a state")
	g.Settle()
}

func TestSlowSnapshotIsWaitedFor(t *testing.T) {
	g := newGroup(t, 4, optionLatecomers, optionState)
	g.system.snapshotTime = 6 * time.Second
	g.Command(ann, "join")
	g.Wait(7 * time.Second)
	g.expect([]int{dan}, "[ann bob cat dan], led by ann", "restores a state")
	g.Settle()
}

func TestLeaveDoesNotWaitForEverForASnapshot(t *testing.T) {
	g := newGroup(t, 4, optionLatecomers, optionState)
	g.system.snapshotTime = time.Hour
	g.Command(ann, "join")
	g.Wait(20 * ms)
	g.Command(ann, "leave")
	g.Await(3*time.Second, func() bool { return slices.Contains(g.transcript(dan), "restores a state") })
	g.Settle()
}

func TestNewcomerDoesNotPassOffAnEmptyState(t *testing.T) {
	g := newGroup(t, 4, optionLatecomers, optionState)
	g.Drop(ann, dan, "STATE").Times(sim.Any)
	g.Command(ann, "join")
	g.Wait(20 * ms)
	g.fault(dan, sim.Partition, 0)
	g.Await(4*time.Second, func() bool { return g.incarnation(dan).stopped })
	g.expect([]int{dan}, "stopped: chat: could not join: every member that had the group's state is gone")
	g.Settle()
}

// apart has both sides of a partition speak, and returns just before it heals. Cat's side
// will take in ann's.
func apart(t *testing.T) *group {
	g := newGroup(t, 4, optionState)
	g.fault(ann, sim.Partition, 4*time.Second, bob)
	g.Wait(3500 * ms)
	g.say(bob)
	g.say(cat)
	g.Wait(400 * ms)
	g.begin()
	return g
}

func (g *group) expectBothSides(nodes ...int) {
	g.t.Helper()
	for _, node := range nodes {
		if has := g.incarnation(node).state.has; len(has) != 2 {
			g.t.Errorf("the state of n%d has %v, want a message of each side", node, has)
		}
	}
}

func TestMergeHandsOnBothStates(t *testing.T) {
	g := apart(t)
	g.Wait(2 * time.Second)
	const merged = "[ann bob cat dan], led by dan, missed=true"
	g.expect([]int{ann, bob}, merged, "restores a state", "merges a state")
	g.expect([]int{cat, dan}, merged, "merges a state")
	g.expectBothSides(ann, bob, cat, dan)
	g.Settle()
}

func TestMergedStateSurvivesTheLeaderAndOneOfItsOwners(t *testing.T) {
	g := apart(t)
	piece := g.Drop(sim.Any, dan, "STATE").Times(sim.Any)
	g.Await(2*time.Second, func() bool { return piece.Caught() > 0 })
	g.fault(dan, sim.Kill, 0)
	g.fault(ann, sim.Kill, 0)
	g.Wait(4 * time.Second)
	g.expectBothSides(bob, cat)
	g.Settle()
}

// Ann and bob see their state go into the log, but all who combine it with their own die.
func TestMergedStateSurvivesAllOfTheOtherSide(t *testing.T) {
	g := apart(t)
	g.Drop(dan, sim.Any, "STATE").Times(sim.Any)
	g.Await(2*time.Second, func() bool { return slices.Contains(g.transcript(cat), "merges a state") })
	g.Wait(10 * ms)
	g.fault(cat, sim.Kill, 0)
	g.fault(dan, sim.Kill, 0)
	g.Wait(4 * time.Second)
	if transcript := strings.Join(g.transcript(bob), "\n"); !g.together(2) || !strings.Contains(transcript, "merges a state") {
		t.Errorf("bob:\n%s", transcript)
	}
	g.Settle()
}

// The state shares the leader's link to dan with the heartbeats and the log, for half a minute.
func TestLongTransferOnASlowLinkHoldsNobodyUp(t *testing.T) {
	g := groupOn(t, false, sim.Plan{
		Nodes: 4, Options: []string{optionLatecomers, optionState}, Duration: time.Hour,
		Network: sim.Network{Latency: 20 * ms, BytesPerSecond: 100_000},
	})
	g.Wait(time.Second)
	g.system.padding = 3_000_000
	g.Command(ann, "join")
	began := g.Elapsed()
	for !g.together(4) && g.Elapsed()-began < 45*time.Second {
		g.system.bulkAt = g.Elapsed()
		g.say(bob)
		g.awaitBob(100 * ms)
		g.Wait(200 * ms)
	}
	t.Logf("3 MB at 100 kB/s took %v", g.Elapsed()-began)
	if views := len(g.system.views); !g.together(4) || g.incarnation(dan).count < 100 {
		t.Errorf("after %d views, dan has %d messages", views, g.incarnation(dan).count)
	}
}
