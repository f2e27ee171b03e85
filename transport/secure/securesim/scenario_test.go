package securesim_test

import (
	"testing"

	"github.com/stepnet/stepnet/transport/secure/securesim"
	"github.com/stepnet/stepnet/transport/sim/simtest"
)

func TestSeeds(t *testing.T) { simtest.Seeds(t, securesim.Scenario(), 150) }
