package chatsim

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/stepnet/stepnet/chat"
)

// With the option "state", each member keeps a state that depends on every event and on
// their order. The rules here are about how it is passed on.

// longState is the padding that makes a snapshot three pieces long.
const longState = 70_000

// appState is the application's state.
type appState struct {
	digest uint64      // of all that went into it, in order
	has    map[int]int // by sender: the last of its messages that went into it
}

func (a *appState) mix(values ...uint64) {
	for _, v := range values {
		a.digest = (a.digest ^ v) * 0x9e3779b97f4a7c15
		a.digest ^= a.digest >> 29
	}
}

func (a *appState) include(sender, number int) {
	if a.has == nil {
		a.has = make(map[int]int)
	}
	a.has[sender] = max(a.has[sender], number)
}

// encode writes padding whose bytes depend on their place, and then the state.
func (a *appState) encode(padding int) []byte {
	var pattern [251]byte
	for i := range pattern {
		pattern[i] = byte(i)
	}
	data := binary.BigEndian.AppendUint32(make([]byte, 0, 12+padding+8*len(a.has)), uint32(padding))
	for left := padding; left > 0; left -= len(pattern) {
		data = append(data, pattern[:min(left, len(pattern))]...)
	}
	data = binary.BigEndian.AppendUint64(data, a.digest)
	for _, sender := range slices.Sorted(maps.Keys(a.has)) {
		data = binary.BigEndian.AppendUint32(data, uint32(sender))
		data = binary.BigEndian.AppendUint32(data, uint32(a.has[sender]))
	}
	return data
}

func decodeState(e chat.State) (a appState, err error) {
	data, err := io.ReadAll(e.Data)
	if err != nil || len(data) < 12 || int64(len(data)) != e.Size {
		return a, errors.New("it is cut short")
	}
	padding := min(int(binary.BigEndian.Uint32(data)), len(data)-12)
	a.digest = binary.BigEndian.Uint64(data[4+padding:])
	for rest := data[12+padding:]; len(rest) >= 8; rest = rest[8:] {
		a.include(int(binary.BigEndian.Uint32(rest)), int(binary.BigEndian.Uint32(rest[4:])))
	}
	if !slices.Equal(a.encode(padding), data) {
		return a, errors.New("it is damaged")
	}
	return a, nil
}

// replicated is the part of an incarnation that concerns its state.
type replicated struct {
	state        appState
	ever         appState // what its state has had at any time
	steps        int      // the messages and merged states that it has applied in its view
	stateFollows bool     // its last event was a view that promised the state
	enteredAt    time.Duration
	taking       *chat.StateRequest // while it takes a slow snapshot

	awaiting     bool
	awaitedSince time.Duration
	awaitedAt    time.Duration // when it was last seen to await the state
	awaitedFrom  string        // who led when it began to
}

// wasAwaiting reports whether its events have been held back for a state at some time since.
func (inc *incarnation) wasAwaiting(since time.Duration) bool {
	return (inc.awaiting && !inc.stopped) || inc.awaitedAt > max(since, 0)
}

// statePadding makes some snapshots long, unless the network or the group makes that slow.
func (s *system) statePadding() int {
	if s.padding > 0 {
		return s.padding
	}
	if s.world.Random(4) > 0 || len(s.slots) > 10 || s.world.Plan().Network.BytesPerSecond > 0 {
		return 0
	}
	s.bulkAt = s.world.Elapsed()
	return longState
}

// slowestSnapshot is long enough for a source to be evicted, with time to spare.
const slowestSnapshot = 10 * time.Second

// takeSnapshot plays the application that is asked for its state. It reads nothing meanwhile.
func (s *system) takeSnapshot(inc *incarnation, request chat.StateRequest) {
	inc.taking = &request
	takes := s.snapshotTime
	s.snapshotTime = 0
	if s.world.Option(optionSlowState) && !s.world.Calm() && s.world.Random(2) == 0 {
		takes = upTo(slowestSnapshot, s.world.Random)
	}
	if takes > 0 {
		inc.node.Logf("takes %v over a snapshot", takes)
		s.stopReading(inc, takes)
	}
	s.finishSnapshot(inc)
}

// finishSnapshot gives the snapshot that an application is taking, if its time has come.
func (s *system) finishSnapshot(inc *incarnation) {
	if inc.taking == nil {
		return
	}
	if s.world.Elapsed() >= inc.haltsUntil {
		inc.chat.GiveState(inc.node.Now(), *inc.taking, inc.state.encode(s.statePadding()))
		inc.taking = nil
	} else if len(inc.chat.Status().Members) == 1 {
		s.world.Reach(reachedSlowState)
	}
}

// watchTransfer notes when a member awaits the state, which no event tells.
func (s *system) watchTransfer(inc *incarnation) {
	if !s.world.Option(optionState) {
		return
	}
	status := inc.chat.Status()
	if status.AwaitingState || inc.awaiting {
		inc.awaitedAt = s.world.Elapsed()
	}
	switch {
	case status.AwaitingState && !inc.awaiting:
		inc.awaitedSince = s.world.Elapsed()
		inc.awaitedFrom = status.Leader
	case inc.awaiting && !status.AwaitingState:
		s.count(ruleTransfer, s.unstable(inc.awaitedSince))
	}
	inc.awaiting = status.AwaitingState
}

// checkTransferTime applies the rule transfer: a member gets a state as soon as it could
// get a message, but for the time that a source may take to find that it does not read.
func (s *system) checkTransferTime(inc *incarnation) error {
	now := s.world.Elapsed()
	if !inc.awaiting || now <= inc.awaitedSince+recoveryTime || s.unstable(now-recoveryTime) {
		return nil
	}
	if now > s.delayDeadline(inc.awaitedSince)+time.Duration(s.slowReaders(inc.awaitedSince))*recoveryTime {
		return fmt.Errorf("transfer: %v has waited %v for the state", inc.node, now-inc.awaitedSince)
	}
	return nil
}

// checkStateLost applies the rule join to a newcomer that gave up because no member had the state any more.
func (s *system) checkStateLost(inc *incarnation) error {
	wentMeanwhile := func(other *incarnation) bool {
		return other != inc && (other.endedAt > inc.startedAt || other.wasNotReading(inc.startedAt))
	}
	excused := s.disturbed(inc.startedAt) || slices.ContainsFunc(s.incarnations, wentMeanwhile)
	s.count(ruleJoin, excused)
	if !excused {
		return fmt.Errorf("join: %v got no state, though no member went and no fault struck", inc.node)
	}
	return nil
}

func (s *system) applyView(inc *incarnation, e chat.View) error {
	inc.steps = 0
	inc.enteredAt = s.world.Elapsed()
	inc.stateFollows = e.StateFollows
	if e.StateFollows {
		return nil
	}
	inc.state.mix(e.ID)
	return s.compareState(inc)
}

func (s *system) applySaid(inc *incarnation, m label) error {
	inc.state.mix(uint64(m.sender), uint64(m.number))
	inc.state.include(m.sender, m.number)
	inc.ever.include(m.sender, m.number)
	return s.compareState(inc)
}

// checkState plays the application that is handed a state.
func (s *system) checkState(inc *incarnation, e chat.State) error {
	other, err := decodeState(e)
	switch {
	case err != nil:
		return fmt.Errorf("state: %v got one that no member gave: %w", inc.node, err)
	case e.Merge == inc.stateFollows:
		return fmt.Errorf("state: %v got one out of place, with Merge=%t", inc.node, e.Merge)
	case e.Merge:
		inc.node.Logf("merges a state")
		s.world.Reach(reachedReconciled)
		inc.state.mix(other.digest)
	default:
		inc.node.Logf("restores a state")
		s.noteRestore(inc, e)
		inc.state = appState{digest: other.digest}
	}
	for _, sender := range slices.Sorted(maps.Keys(other.has)) {
		inc.state.include(sender, other.has[sender])
		inc.ever.include(sender, other.has[sender])
	}
	inc.stateFollows = false
	return s.compareState(inc)
}

func (s *system) noteRestore(inc *incarnation, e chat.State) {
	if e.Size > longState {
		s.world.Reach(reachedRestored)
	}
	if inc.awaitedFrom != "" && !inc.view.has(inc.awaitedFrom) {
		s.world.Reach(reachedNewSource)
	}
}

// compareState applies the rule state. The first member to get so far in a view sets the
// digest that the others must have there.
func (s *system) compareState(inc *incarnation) error {
	if !s.world.Option(optionState) {
		return nil
	}
	v := inc.view
	if inc.steps == len(v.digests) {
		v.digests = append(v.digests, inc.state.digest)
	} else {
		s.world.Checked(ruleState)
	}
	if v.digests[inc.steps] != inc.state.digest {
		return fmt.Errorf("state: %v differs from another member after %d steps of view %v", inc.node, inc.steps, v)
	}
	inc.steps++
	return nil
}

// statesAgree reports a member that is not yet level with its view, or whose state still
// lacks something that it had before a merge.
func (s *system) statesAgree(incarnations []*incarnation) error {
	if !s.world.Option(optionState) {
		return nil
	}
	for _, inc := range incarnations {
		if inc.awaiting || inc.steps != len(inc.view.digests) {
			return fmt.Errorf("state: %v has taken %d of the %d steps of its view", inc.node, inc.steps, len(inc.view.digests))
		}
		for _, sender := range slices.Sorted(maps.Keys(inc.ever.has)) {
			if inc.state.has[sender] < inc.ever.has[sender] {
				return fmt.Errorf("state: %v has lost message %d of %s", inc.node, inc.ever.has[sender], s.incarnations[sender].nickname)
			}
		}
	}
	return nil
}
