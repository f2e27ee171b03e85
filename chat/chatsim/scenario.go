// Package chatsim puts chat through simulated faults and checks its guarantees.
//
// Members talk, read slowly or not at all, leave, restart, and join through one another
// or by a list of peers, on windowed RMP unless an option says otherwise. Some plans have
// bursts of joins and deaths, fifty members, a NAT, or members that share a computer.
// The rules are:
//
//   - view: members agree on who is in a view, and its nicknames are unique.
//   - order: within a view, each member delivers a prefix of one sequence.
//   - synchrony: members that go together from one view to the next delivered
//     the same messages in the first.
//   - duplicate, gap, content: each sender's messages arrive once, in order and
//     intact, and none is skipped unless a view warned of it.
//   - position: members agree on each message's position, which counts up by one.
//   - state: members hold equal state at each place in a view, and a merge loses
//     nothing that a surviving member's state had.
//   - address: no member is given the loopback address of another computer.
//   - dropped: only a member that does not keep up is dropped as too slow.
//   - warning: a view that brings in members from another is marked Missed.
//   - refusal, join: a nickname is refused only if someone else is using it, and
//     a join fails only for a reason, after all its attempts.
//   - leave: the last messages of a member that leaves have reached its view.
//   - split: members stay together unless a fault comes between them.
//   - failover, eviction, farewell, delay, pace, transfer, reunion: the group keeps
//     the times that its manual gives.
//
// Once the faults stop, members that know of each other must form one group, in
// which everyone has delivered everything, their own messages included. Then the
// leader dies, often with another member, so that every run times a failover.
// docs/internals/chat.md says what excuses each rule.
package chatsim

import (
	"time"

	"github.com/stepnet/stepnet/transport/secure/securesim"
	"github.com/stepnet/stepnet/transport/sim"
)

// Options.
const (
	optionClassic    = "classic"    // on RMP's classic dialect
	optionBare       = "bare"       // on datagrams, with nothing repaired for chat
	optionTight      = "tight"      // small queues, which fill
	optionReversed   = "reversed"   // the founder has the highest nickname
	optionLatecomers = "latecomers" // nodes from n3 on wait for a join command
	optionNamesakes  = "namesakes"  // the last two nodes want the same nickname
	optionMild       = "mild"       // see makeMild
	optionState      = "state"      // members transfer their state
	optionPeers      = "peers"      // members have a list of all nodes, and no contact
	optionDrop       = "drop"       // slow readers are dropped
	optionSlowState  = "slow-state" // half of the snapshots take seconds
)

// Rules that count their occasions.
const (
	ruleGap      = "gap"
	ruleLeave    = "leave"
	ruleJoin     = "join"
	ruleSplit    = "split"
	ruleDelay    = "delay"
	ruleFailover = "failover"
	ruleEviction = "eviction"
	ruleFarewell = "farewell"
	ruleReunion  = "reunion"
	rulePace     = "pace"
	ruleTransfer = "transfer"
	ruleState    = "state"
)

// Situations.
const (
	reachedElection   = "an election"
	reachedCollected  = "a dead leader's message passed on by a survivor"
	reachedResent     = "a message delivered on both sides of a split"
	reachedMerge      = "two groups of several members merged"
	reachedNamesake   = "a namesake stopped by a merge"
	reachedRefusal    = "a nickname refused"
	reachedJoinFail   = "a join given up"
	reachedReplaced   = "a restarted member replaced itself"
	reachedUnread     = "a member evicted for not reading"
	reachedFull       = "a full send queue"
	reachedHandOver   = "a leader left politely"
	reachedBurst      = "several members joined in one view"
	reachedMassDeath  = "several members were evicted in one view"
	reachedRestored   = "a newcomer got a state of several pieces"
	reachedNewSource  = "a transfer outlived its source"
	reachedReconciled = "a merged group's state was handed on"
	reachedSlowState  = "a member was left alone while it took a snapshot"
	reachedDropped    = "a slow reader was dropped"
)

// Scenario returns the simulation.
func Scenario() sim.Scenario { return scenario(false) }

// scenario runs chat on datagrams or, with streams, on connections like TCP's.
func scenario(streams bool) sim.Scenario {
	return securesim.Wrap(sim.Scenario{
		Name:    "chat",
		New:     func(w *sim.World) sim.System { return newSystem(w, streams).hooks() },
		Streams: streams,
		Nodes:   3, MaxNodes: 6,
		Faults: sim.DefaultFaults | sim.CrashFaults | sim.Kill | sim.Narrow,
		Commands: []sim.Command{
			{Name: "say", Weight: 6, Args: []int{3, len(sizes())}},
			{Name: "chatter", Weight: 4, Args: []int{30, 4}},
			{Name: "flood", Args: []int{40}},
			{Name: "babble"},
			{Name: "stop-reading", Args: []int{8}},
			{Name: "read-slowly", Args: []int{6}},
			{Name: "join", Weight: 2},
			{Name: "join-all"},
			{Name: "leave"},
			{Name: "say-and-leave", Args: []int{3}},
			{Name: "restart", Args: []int{6}},
		},
		MaxCommands: 24,
		Options: []sim.Option{
			{Name: optionClassic, Percent: 20},
			{Name: optionBare, Percent: 40},
			{Name: optionTight, Percent: 40},
			{Name: optionReversed, Percent: 30},
			{Name: optionLatecomers, Percent: 30},
			{Name: optionNamesakes, Percent: 20},
			{Name: optionMild, Percent: 25},
			{Name: optionState, Percent: 40},
			{Name: optionPeers, Percent: 20},
			{Name: optionDrop, Percent: 15},
			{Name: optionSlowState},
		},
		Tune:   func(p *sim.Plan, random func(int) int) { tune(p, random, streams) },
		Settle: agreeWithin + finaleTime,
		Linger: 2 * time.Second,
		Rules: []string{
			ruleGap, ruleLeave, ruleJoin, ruleSplit, ruleDelay, ruleFailover, ruleEviction, ruleFarewell, ruleReunion,
			rulePace, ruleTransfer, ruleState,
		},
		Situations: []string{
			reachedElection, reachedCollected, reachedResent, reachedMerge, reachedNamesake, reachedRefusal,
			reachedJoinFail, reachedReplaced, reachedUnread, reachedFull, reachedHandOver,
			reachedBurst, reachedMassDeath, reachedRestored, reachedNewSource, reachedReconciled, reachedDropped,
			reachedSlowState,
		},
	})
}
