package main

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stepnet/stepnet/internal/cli"
	"github.com/stepnet/stepnet/internal/proctest"
	"github.com/stepnet/stepnet/rmp/rmpsim"
	"github.com/stepnet/stepnet/transport/sim"
)

const brokenEnv = "SIMULATE_TEST_BROKEN"

func TestMain(m *testing.M) {
	proctest.Main(m, func() {
		if dir := os.Getenv(brokenEnv); dir != "" {
			cli.Main("simulate", usage, func(p *cli.Program) error {
				o := options{campaign: sim.Campaign{FirstSeed: 5, Seeds: 3}, save: filepath.Join(dir, "plan.json")}
				return simulate(p, []sim.Scenario{broken()}, o)
			})
		}
		main()
	})
}

// broken fails at any send.
func broken() sim.Scenario {
	s := rmpsim.Scenario()
	build := s.New
	s.New = func(w *sim.World) sim.System {
		system := build(w)
		system.Command = func(*sim.Node, string, []int) error { return errors.New("planted: a bug") }
		return system
	}
	return s
}

func rows(t *testing.T, env []string, args ...string) (all []row) {
	t.Helper()
	p := proctest.StartEnv(t, env, append(args, "-json")...)
	if status := p.Wait(); status != 0 {
		t.Fatalf("exit %d: %s", status, p.Stderr())
	}
	for _, line := range p.Lines() {
		var r row
		if err := json.Unmarshal([]byte(line), &r); err != nil || r.Steps == 0 {
			t.Fatalf("%s: %v", line, err)
		}
		all = append(all, r)
	}
	return all
}

func TestASplitCampaignAddsUpAtAnyParallelism(t *testing.T) {
	whole := rows(t, []string{"GOMAXPROCS=4"}, "-seeds", "6")
	first := rows(t, []string{"GOMAXPROCS=1"}, "-seeds", "2")
	rest := rows(t, nil, "-seeds", "4", "-first-seed", "3")
	if len(whole) != 6 {
		t.Fatalf("%d protocols", len(whole))
	}
	digest := func(r row) uint64 {
		d, _ := strconv.ParseUint(r.Digest, 16, 64)
		return d
	}
	for i, r := range whole {
		if digest(r) == 0 || digest(r) != digest(first[i])+digest(rest[i]) || r.Steps != first[i].Steps+rest[i].Steps {
			t.Errorf("%+v is not %+v plus %+v", r, first[i], rest[i])
		}
	}
}

func TestAViolationIsShrunkAndCanBeReplayed(t *testing.T) {
	dir := t.TempDir()
	p := proctest.StartEnv(t, []string{brokenEnv + "=" + dir})
	if status := p.Wait(); status != 1 || !strings.Contains(p.Stderr(), "simulate -protocol rmp -first-seed 5 -seeds 1") ||
		!strings.Contains(p.Stderr(), "VIOLATION planted") {
		t.Fatalf("exit %d: %s", status, p.Stderr())
	}
	data, err := os.ReadFile(filepath.Join(dir, "plan.json"))
	if err != nil {
		t.Fatal(err)
	}
	if plan, err := sim.UnmarshalPlan(broken(), data); err != nil || plan.Size() != 1 || sim.Run(broken(), plan).Violation == nil {
		t.Errorf("saved %s: %v", data, err)
	}
}

func TestTableAndTrace(t *testing.T) {
	path := filepath.Join(t.TempDir(), "run.html")
	p, status := proctest.Run(t, "", "-protocol", "chat", "-seeds", "1", "-trace", path)
	page, err := os.ReadFile(path)
	if status != 0 || len(p.Lines()) != 2 || !strings.HasPrefix(p.Lines()[1], "chat ") || !strings.Contains(string(page), "chat, seed 1") {
		t.Errorf("exit %d, %v:\n%s%s", status, err, p.Stdout(), p.Stderr())
	}
	for _, args := range [][]string{{"-protocol", "paxos"}, {"-seeds", "0"}} {
		if p, status := proctest.Run(t, "", args...); status != 2 {
			t.Errorf("%v: exit %d: %s", args, status, p.Stderr())
		}
	}
}
