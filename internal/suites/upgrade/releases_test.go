// Package upgrade runs the example programs of the released commit against today's,
// as real processes on loopback, and has today's open what the released ones stored.
//
// The tests avoid the notices on standard error where they can, since a release
// may change those. docs/compatibility.md says what it must keep.
package upgrade

import (
	"testing"

	"github.com/stepnet/stepnet/internal/testkit/proctest"
)

func TestMain(m *testing.M) {
	defer proctest.RemoveBuilds()
	proctest.OverlapWaits()
	m.Run()
}

// release is one version of the project.
type release string

const (
	released release = "released"
	today    release = "today"
)

// program returns one of the release's examples. It skips the test where there is no history.
func (r release) program(t *testing.T, name string) proctest.Program {
	t.Helper()
	if r == released {
		return proctest.Released(t, name)
	}
	return proctest.Example(t, name)
}
