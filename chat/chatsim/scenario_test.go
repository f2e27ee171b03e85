package chatsim

import (
	"testing"

	"github.com/stepnet/stepnet/transport/sim/simtest"
)

func TestSeeds(t *testing.T) { simtest.Seeds(t, Scenario(), 300) }

func TestSeedsOnStreams(t *testing.T) { simtest.Seeds(t, scenario(true), 150) }
