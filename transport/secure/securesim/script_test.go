package securesim_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stepnet/stepnet/transport/secure/securesim"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

const ms = time.Millisecond

// The sources of a replay or a forgery.
const (
	asSender = iota
	asStranger
	asReceiver
)

type script struct {
	*simtest.Script
	t *testing.T
}

func newScript(t *testing.T, plan sim.Plan) script {
	t.Helper()
	return script{simtest.NewScript(t, securesim.Scenario(), plan), t}
}

// inSession begins after HELLO, WELCOME, note 0 from n0 to n1, and ACK.
func inSession(t *testing.T, plan sim.Plan) script {
	t.Helper()
	s := newScript(t, plan)
	s.send(0, 1)
	s.Wait(100 * ms)
	s.BeginFlow()
	return s
}

func (s script) send(from, to int) { s.Command(from, "send", to, 0, 0) }

// end checks that of the first notes, those not listed as lost have arrived.
func (s script) end(notes int, lost ...int) {
	s.t.Helper()
	s.ExpectFlow()
	for id := range notes {
		arrived := slices.ContainsFunc(s.Result().Trace, func(e sim.Event) bool { return e.Text == fmt.Sprint("gets note ", id) })
		if arrived == slices.Contains(lost, id) {
			s.t.Errorf("note %d: arrived is %v", id, arrived)
		}
	}
	s.Settle()
}

// expectSilence fails if a node sends anything for a second after do.
func (s script) expectSilence(do func()) {
	s.t.Helper()
	before := len(s.Result().Trace)
	do()
	s.Wait(time.Second)
	for _, e := range s.Result().Trace[before:] {
		// What the eavesdropper injects leaves at the time of its command.
		if e.Kind == sim.EventMessage && e.At > s.Elapsed()-time.Second {
			s.t.Errorf("not silent: %v", e)
		}
	}
}

func TestNotesWaitForTheHandshake(t *testing.T) {
	s := newScript(t, sim.Plan{})
	s.Command(0, "send", 1, 2, 0)
	s.Wait(time.Hour)
	s.end(3)
}

func TestEachPacketOfTheHandshakeIsLost(t *testing.T) {
	s := newScript(t, sim.Plan{})
	s.Drop(0, 1, "SECURE_HELLO")
	s.Drop(1, 0, "SECURE_WELCOME")
	s.Drop(0, 1, "NOTE")
	s.send(0, 1)
	s.Wait(200 * ms)
	s.send(1, 0)
	s.Wait(100 * ms)
	s.end(2, 0)
}

func TestReorderingAndDuplicates(t *testing.T) {
	s := newScript(t, sim.Plan{})
	late := []*sim.Trap{s.Hold(0, 1, "SECURE_HELLO"), s.Hold(1, 0, "SECURE_WELCOME"), s.Hold(0, 1, "id=0"), s.Duplicate(0, 1, "id=1")}
	s.Command(0, "send", 1, 1, 0)
	s.Wait(200 * ms)
	for _, trap := range late {
		trap.Release()
	}
	s.Wait(100 * ms)
	s.end(2)
}

func TestBothStartAtOnce(t *testing.T) {
	s := newScript(t, sim.Plan{})
	s.Command(0, "meet", 1)
	s.Wait(100 * ms)
	s.Command(0, "meet", 1)
	s.Wait(100 * ms)
	s.end(4)
}

// Classic RMP has 100 ms for all its attempts.
func TestReceiverRestarts(t *testing.T) {
	s := inSession(t, sim.Plan{})
	s.Node(1).Restart()
	s.send(0, 1)
	s.Wait(30 * ms)
	s.send(0, 1)
	s.Wait(20 * ms)
	s.end(3, 1)
}

func TestSenderRestarts(t *testing.T) {
	s := inSession(t, sim.Plan{})
	s.Apply(sim.Action{Node: 0, Fault: sim.ClockJump, By: -24 * time.Hour})
	s.Node(0).Restart()
	s.Command(0, "ping", 1)
	s.Wait(100 * ms)
	s.end(3)
}

func TestQuietSessionIsCheckedBeforeUse(t *testing.T) {
	s := inSession(t, sim.Plan{})
	s.Wait(9 * time.Second)
	s.send(0, 1)
	s.Wait(9 * time.Second)
	s.Node(1).Restart()
	s.send(0, 1)
	s.Wait(100 * ms)
	s.end(3)
}

func behindNAT() sim.Plan {
	return sim.Plan{Seed: 2, NATs: []sim.NAT{{Kind: sim.PortRestrictedCone, Nodes: []int{1}}}}
}

func TestPortChangesMidStream(t *testing.T) {
	s := newScript(t, behindNAT())
	s.Command(1, "stream", 0, 7)
	s.Wait(25 * ms)
	s.Apply(sim.Action{Node: 1, Fault: sim.Rebind})
	s.Wait(200 * ms)
	s.end(7, 2)
}

func TestRareNotesOutliveTheirMappings(t *testing.T) {
	s := newScript(t, behindNAT())
	for range 4 {
		s.Command(1, "ping", 0)
		s.Wait(35 * time.Second)
	}
	s.end(8)
}

func TestReplayedHandshakeIsIgnored(t *testing.T) {
	s := inSession(t, sim.Plan{})
	s.expectSilence(func() {
		for _, source := range []int{asSender, asStranger} {
			s.Command(1, "replay", source, 3)
			s.Command(0, "replay", source, 2)
			s.Command(1, "replay", source, 1)
		}
	})
	s.Command(1, "ping", 0)
	s.Wait(100 * ms)
	s.end(3)
}

func TestRecordingNewToANodeGetsOneWelcome(t *testing.T) {
	s := inSession(t, sim.Plan{})
	s.Node(1).Restart()
	s.Command(1, "replay", asStranger, 3)
	s.Wait(10 * ms)
	s.expectSilence(func() {
		s.Command(1, "replay", asStranger, 4)
		s.Command(1, "replay", asSender, 4)
		s.Command(1, "replay", asStranger, 2)
	})
	s.end(1)
}

func TestCopyOutrunsANote(t *testing.T) {
	s := inSession(t, sim.Plan{})
	s.Command(0, "race", 1)
	s.Wait(9 * time.Second)
	s.send(0, 1)
	s.Wait(100 * ms)
	s.end(3)
}

func TestCopiesOutrunEveryHello(t *testing.T) {
	s := newScript(t, sim.Plan{})
	s.Command(0, "race", 1)
	s.Wait(50 * ms)
	s.end(1)
}

// To the two ends this is a NAT that stops working, and they leave it as fast.
func TestRelayedHandshakeIsAbandoned(t *testing.T) {
	s := newScript(t, sim.Plan{})
	s.Command(0, "race", 1)
	s.Wait(10 * ms)
	s.Command(0, "replay", asSender, 0)
	s.Wait(300 * ms)
	s.Command(0, "ping", 1)
	s.Wait(100 * ms)
	s.end(3)
}

func TestReflection(t *testing.T) {
	s := inSession(t, sim.Plan{})
	s.expectSilence(func() {
		for back := range 4 {
			s.Command(1-back%2, "replay", asReceiver, back)
		}
	})
	s.end(1)
}

func TestAnotherKeyGetsNoReply(t *testing.T) {
	s := newScript(t, sim.Plan{Options: []string{"outsider"}})
	s.send(1, 0)
	s.Wait(time.Hour)
	s.end(1, 0)
}

func TestRekeyingLosesNothing(t *testing.T) {
	s := inSession(t, sim.Plan{Options: []string{"rekey"}})
	s.Wait(1870 * ms)
	overtaken := s.Hold(0, 1, "id=3")
	s.Command(0, "stream", 1, 6)
	s.Wait(100 * ms)
	overtaken.Release()
	s.Wait(100 * ms)
	s.end(7)
}

func TestWithheldNoteDiesWithItsSession(t *testing.T) {
	s := inSession(t, sim.Plan{})
	withheld := s.Hold(0, 1, "NOTE")
	s.send(0, 1)
	s.Wait(150 * time.Second)
	s.expectSilence(withheld.Release)
	s.end(2, 1)
}
