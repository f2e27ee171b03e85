package traceview_test

import (
	"fmt"
	"strings"

	"github.com/stepnet/stepnet/rmp/rmpsim"
	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/traceview"
)

func ExampleWrite() {
	scenario := rmpsim.Scenario()
	result := sim.Trace(scenario, scenario.Plan(7))

	var page strings.Builder // or a file, to open in a browser
	err := traceview.Write(&page, "rmp, seed 7", result)
	fmt.Println(strings.Contains(page.String(), "<title>rmp, seed 7</title>"), err)
	// Output: true <nil>
}
