// Simulate puts the protocols through simulated faults, and reports what it found.
package main

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/stepnet/stepnet/chat/chatsim"
	"github.com/stepnet/stepnet/filesearch/filesearchsim"
	"github.com/stepnet/stepnet/gossip/gossipsim"
	"github.com/stepnet/stepnet/internal/cli"
	"github.com/stepnet/stepnet/penguard/penguardsim"
	"github.com/stepnet/stepnet/rmp/rmpsim"
	"github.com/stepnet/stepnet/suthsung/suthsungsim"
	"github.com/stepnet/stepnet/transport/secure/securesim"
	"github.com/stepnet/stepnet/transport/sim"
)

const usage = `
simulate runs the protocols on a simulated network that loses, repeats and
delays packets, splits, and crashes nodes, and checks their guarantees.

  simulate [-protocol NAME] [-seeds N] [-first-seed S] [-trace FILE.html] [-json]

Each seed is one run, the same on any computer, so a campaign can be split by
-first-seed; the digests of the parts add up to that of the whole. A violation is
shrunk and told as a story, with the command that replays it. A campaign of 2,000
seeds or more also fails if it never met one of a protocol's rare situations.

Examples:

  simulate -protocol chat -seeds 20000
  simulate -protocol rmp -first-seed 7 -seeds 1 -trace run.html
`

// reachSeeds is the size of campaign in which every situation is expected.
const reachSeeds = 2000

type options struct {
	campaign    sim.Campaign
	trace, save string
	json        bool
}

func main() { cli.Main("simulate", usage, run) }

func run(p *cli.Program) error {
	var o options
	protocol := p.Flags.String("protocol", "", "simulate only `NAME`: one of the six, or the secure layer alone")
	p.Flags.IntVar(&o.campaign.Seeds, "seeds", 100, "run `N` seeds of each protocol")
	p.Flags.Uint64Var(&o.campaign.FirstSeed, "first-seed", 1, "begin with seed `S`")
	p.Flags.StringVar(&o.trace, "trace", "", "draw the first violation, shrunk, or else the first run, in `FILE.html`")
	p.Flags.StringVar(&o.save, "save", "", "save the plan of that run in `FILE.json`, for simtest.Replay")
	p.Flags.BoolVar(&o.json, "json", false, "print a JSON object for each protocol instead of a table")
	if _, err := p.Parse(""); err != nil {
		return err
	}
	if c := o.campaign; c.Seeds < 1 || c.FirstSeed > math.MaxUint64-uint64(c.Seeds-1) {
		return cli.Usagef("-seeds must be at least 1, and the last seed below 2^64")
	}
	scenarios, err := choose(*protocol)
	if err != nil {
		return err
	}
	return simulate(p, scenarios, o)
}

func choose(name string) ([]sim.Scenario, error) {
	all := []sim.Scenario{
		rmpsim.Scenario(), chatsim.Scenario(), gossipsim.Scenario(),
		penguardsim.Scenario(), filesearchsim.Scenario(), suthsungsim.Scenario(),
	}
	if name == "" {
		return all, nil
	}
	var names []string
	for _, s := range slices.Concat(all, []sim.Scenario{securesim.Scenario()}) {
		if names = append(names, s.Name); strings.EqualFold(s.Name, name) {
			return []sim.Scenario{s}, nil
		}
	}
	return nil, cli.Usagef("unknown protocol %q: choose from %s", name, strings.Join(names, ", "))
}

func simulate(p *cli.Program, scenarios []sim.Scenario, o options) error {
	shown, plan, violated := scenarios[0], scenarios[0].Plan(o.campaign.FirstSeed), false
	if !o.json {
		printHeader(p)
	}
	for _, s := range scenarios {
		began, campaign := time.Now(), o.campaign
		var finish func()
		campaign.Progress, finish = progress(s.Name, campaign.Seeds)
		report := campaign.Run(p.Signalled(), s)
		finish()
		if err := printReport(p, s, report, time.Since(began), o.json); err != nil {
			return err
		}
		if len(report.Failed) > 0 {
			if small := explain(p, s, report.Failed); !violated {
				shown, plan, violated = s, small, true
			}
		}
		if report.Seeds < campaign.Seeds {
			return errors.New("interrupted")
		}
		if report.Seeds >= reachSeeds && len(report.Missed) > 0 {
			p.Fail(fmt.Errorf("%s: these situations never occurred: %s", s.Name, strings.Join(report.Missed, "; ")))
		}
	}
	return writeFiles(shown, plan, o)
}
