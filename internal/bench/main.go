// Bench measures stepnet and its peers side by side.
//
// The contenders of a row take turns, round after round, so that they meet the
// same noise. Only the ratios within one run mean anything.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"
)

// row is one kind of work, the contenders that do it, and the goals it decides.
type row struct {
	name       string
	contenders []contender
	goals      []goal
}

// contender does the work once, and checks that it was really done.
type contender struct {
	name string
	run  func(s *session) (figures, error)
}

// errSkipped means that this computer cannot run a row. The other rows go on.
var errSkipped = errors.New("the row is skipped")

// figures are what one run measured, by unit.
type figures map[string]float64

func rows() []row {
	return slices.Concat(rmpRows(), connRows(), []row{bottleneckRow()}, chatRows(), []row{chatLatencyRow(), chatJoinRow()},
		gossipRows(), kvRows(), fileRows(), []row{liaisonRow(), simulatorRow()}, scaleRows())
}

func main() {
	if os.Getenv(synctestEnv) != "" {
		runSynctest()
	}
	log.SetFlags(0)
	if addr := os.Getenv(joinEnv); addr != "" {
		runJoiner(addr)
	}
	only := flag.String("only", "", "run only the row `NAME`, or those whose names begin with NAME-")
	rounds := flag.Int("rounds", 5, "measure each contender `N` times")
	asJSON := flag.Bool("json", false, "print a JSON object for each goal")
	alone := flag.String("contender", "", "run only the contender `NAME` and judge nothing, for profiling")
	profile := flag.String("cpuprofile", "", "write a CPU profile to `FILE`")
	flag.Parse()

	chosen := slices.DeleteFunc(rows(), func(r row) bool {
		return *only != "" && r.name != *only && !strings.HasPrefix(r.name, *only+"-")
	})
	if len(chosen) == 0 || *rounds < 1 || flag.NArg() > 0 {
		log.Print("bench: want no arguments, at least one round, and one of these rows:")
		for _, r := range rows() {
			log.Print("  ", r.name)
		}
		os.Exit(2)
	}
	if err := profiled(*profile, func() error { return runRows(os.Stdout, chosen, *rounds, *alone, *asJSON) }); err != nil {
		log.Fatal("bench: ", err)
	}
}

func runRows(w io.Writer, rows []row, rounds int, alone string, asJSON bool) error {
	for _, r := range rows {
		if alone != "" {
			r.contenders = slices.DeleteFunc(r.contenders, func(c contender) bool { return c.name != alone })
			r.goals = nil
		}
		results, err := measure(r, rounds)
		if errors.Is(err, errSkipped) {
			log.Print(err)
			continue
		}
		if err != nil {
			return err
		}
		if err := report(w, r, results, asJSON); err != nil {
			return err
		}
	}
	return nil
}

// measure returns each contender's figures, round by round.
func measure(r row, rounds int) (map[string][]figures, error) {
	results := make(map[string][]figures)
	for round := range rounds {
		for i := range r.contenders {
			c := r.contenders[(i+round)%len(r.contenders)] // nobody always goes first
			runtime.GC()
			f, err := runOnce(c)
			if err != nil {
				return nil, fmt.Errorf("%s, %s: %w", r.name, c.name, err)
			}
			results[c.name] = append(results[c.name], f)
		}
	}
	return results, nil
}

func profiled(path string, run func() error) error {
	if path == "" {
		return run()
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := pprof.StartCPUProfile(f); err != nil {
		return err
	}
	defer pprof.StopCPUProfile()
	return run()
}
