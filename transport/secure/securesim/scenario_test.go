package securesim_test

import (
	"fmt"
	"testing"

	"github.com/stepnet/stepnet/transport/secure/securesim"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

func TestSeeds(t *testing.T) { simtest.Seeds(t, securesim.Scenario(), 300) }

func ExampleScenario() {
	scenario := securesim.Scenario()
	fmt.Println(sim.Run(scenario, scenario.Plan(1)).Violation == nil)
	// Output: true
}

// A HELLO reserved for a rival address is first answered in its sender's session.
func TestNoReservedReplyOnceTheSenderIsAnswered(t *testing.T) {
	simtest.Replay(t, securesim.Scenario(), "testdata/reserved-reply-after-session.json")
}

// A late ping is answered in an old session, while the handshake that replaces it begins.
func TestAnIdleSessionIsReplacedWhenUsedAgain(t *testing.T) {
	simtest.Replay(t, securesim.Scenario(), "testdata/idle-session-used-again.json")
}

// The packet that confirms a handshake arrives after its sender has restarted, or has dropped that session.
func TestALateConfirmationDoesNotDisplaceALiveSession(t *testing.T) {
	simtest.Replay(t, securesim.Scenario(), "testdata/confirmed-after-restart.json")
	simtest.Replay(t, securesim.Scenario(), "testdata/confirmed-after-newer-sessions.json")
}
