package simtest

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/stepnet/stepnet/transport/sim"
)

// explain shrinks a failing plan, saves it and tells its story.
func explain(s sim.Scenario, plan sim.Plan) string {
	small := sim.Shrink(s, plan)
	story := fmt.Sprintf("shrunk to %d commands and faults:\n%s", small.Size(), sim.Story(s, small))
	dir, err := save(s, small)
	if err != nil {
		return fmt.Sprintf("%sthe plan could not be saved: %v", story, err)
	}
	return fmt.Sprintf("%sto keep it as a test, copy %s to testdata/ and call simtest.Replay",
		story, filepath.Join(dir, "plan.json"))
}

// save uses a folder that outlives the test, unlike t.TempDir.
func save(s sim.Scenario, plan sim.Plan) (dir string, err error) {
	data, err := sim.MarshalPlan(s, plan)
	if err != nil {
		return "", err
	}
	if dir, err = os.MkdirTemp("", "simtest-"); err != nil {
		return "", err
	}
	return dir, os.WriteFile(filepath.Join(dir, "plan.json"), data, 0o600)
}
