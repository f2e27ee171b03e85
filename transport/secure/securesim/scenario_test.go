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
