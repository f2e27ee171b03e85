package sim

import "time"

// StepThenCrash takes the oldest pending event, and then crashes node 0.
func StepThenCrash(from time.Duration) *Schedule {
	return &Schedule{from, []move{{moveStep, 0}, {moveCrash, 0}}}
}
