package suthsungsim_test

import (
	"fmt"

	"github.com/stepnet/stepnet/suthsung/suthsungsim"
	"github.com/stepnet/stepnet/transport/sim"
)

func ExampleScenario() {
	scenario := suthsungsim.Scenario()
	fmt.Println(sim.Run(scenario, scenario.Plan(1)).Violation == nil)
	// Output: true
}
