package sim

import "time"

// corpus is what a search has learned: for each behaviour, a plan that shows it, and
// how many runs have shown it since. It decides what to try next.
type corpus struct {
	scenario Scenario
	random   generator
	runs     int
	// labels is the most kinds of occasion that any run has had.
	labels int

	byBehaviour map[behaviour]*discovery
	byAspect    [aspects][]*discovery
	// common is replaced and never changed, since runs in progress read it.
	common *behaviourSet
}

// discovery is a behaviour, and the plan that reaches it soonest.
type discovery struct {
	sighting
	plan *Plan
	// runs counts those that have shown the behaviour.
	runs int
}

// attempt is a plan, and the orders for the adversary that adds to it.
type attempt struct {
	plan   Plan
	random generator
	// The adversary waits until from, so that a plan's beginning runs as it did before.
	from time.Duration
	// density is the chance that a kind of occasion gets a tactic.
	density float64
	// It may make so many flurries, and begins one with the chance eagerness at each
	// command, and at each behaviour that is not common.
	flurries  int
	eagerness float64
	ambushes  []ambush
	echo      echo
	common    *behaviourSet
}

const (
	// firstLabels stands for the number of labels until a run has told it.
	firstLabels = 12
	// A behaviour is common once one run in commonOneIn shows it. The set of them is
	// worked out again after every commonRefresh runs.
	commonOneIn   = 10
	commonRefresh = 8
	// tournament bounds the number of discoveries of which the rarest is taken.
	tournament = 32
)

func newCorpus(s Scenario, seed uint64) *corpus {
	return &corpus{
		scenario:    s,
		random:      newGenerator(seed, forSearch),
		byBehaviour: make(map[behaviour]*discovery),
		common:      new(behaviourSet),
	}
}

func (c *corpus) learn(run guidedRun) {
	c.runs++
	c.labels = max(c.labels, run.labels)
	for _, s := range run.behaviours {
		d := c.byBehaviour[s.behaviour]
		if d == nil {
			d = &discovery{sighting: s, plan: &run.plan}
			c.byBehaviour[s.behaviour] = d
			c.byAspect[s.aspect] = append(c.byAspect[s.aspect], d)
		}
		d.runs++
		if s.depth < d.depth {
			// The shorter the way to a behaviour, the less else has happened on it, and
			// the more is still undecided.
			d.sighting = s
			d.plan = &run.plan
		}
	}
	if c.runs%commonRefresh != 0 {
		return
	}
	c.common = new(behaviourSet)
	for _, d := range c.byAspect[aspectOrder] {
		if d.runs*commonOneIn >= c.runs {
			c.common.add(d.behaviour)
		}
	}
}

// nextAttempt takes turns among several strategies, since no one of them is best for
// every bug. Most begin with a new seed, which brings another network and other options.
func (c *corpus) nextAttempt() attempt {
	g := &c.random
	a := attempt{random: generator(g.next()), common: c.common}
	if g.intN(100) < c.stormPercent() {
		newStorm(&c.scenario, g).prepare(&a)
		return a
	}

	switch strategy := g.intN(4); {
	case strategy == 0 && len(c.byBehaviour) > 0:
		c.goOnFromDiscovery(&a)
	case strategy == 1:
		// Some seeds run as they are, so that a search misses nothing that they often find.
		a.plan = c.scenario.Plan(g.next())
	case strategy == 2:
		a.plan = c.scenario.Plan(g.next())
		c.arm(&a)
	default:
		a.plan = c.scenario.Plan(g.next())
		mutator{&c.scenario, g}.vary(&a.plan)
		a.from = pick(g, 0, 0, g.upTo(a.plan.Duration/2))
		c.arm(&a)
	}
	return a
}

// stormPercent is the share of storms. A scenario with a Tune draws its hard coincidences
// itself, and gains less from them.
func (c *corpus) stormPercent() int {
	if c.scenario.Tune != nil {
		return 35
	}
	return 75
}

// goOnFromDiscovery begins with a plan that showed something rare.
func (c *corpus) goOnFromDiscovery(a *attempt) {
	g := &c.random
	m := mutator{&c.scenario, g}
	parent := c.rareDiscovery()
	a.plan = parent.plan.clone()
	at := min(parent.at, a.plan.Duration)
	if g.intN(2) == 0 {
		m.repeat(&a.plan, at)
	} else {
		earlier := pick(g, 0, drawLength(g, a.plan.Network.roundTrip(), a.plan.Duration/4))
		a.from = max(0, at-earlier)
		m.mutate(&a.plan, a.from, c.rareDiscovery().plan)
	}
	c.arm(a)
}

// arm draws how much an attempt's adversary does.
func (c *corpus) arm(a *attempt) {
	g := &c.random
	tactics := pick(g, 0, 2, 4, 8, 16)
	a.density = min(1, float64(tactics)/float64(max(c.labels, firstLabels)))
	a.flurries = pick(g, 0, 1, 3, 8)
	a.eagerness = pick(g, 1, 1, 0.25)
}

// rareDiscovery favours behaviours that few runs have shown. Mutants of a plan show
// most of what it did, so its turn passes by itself. Reactions and situations are
// few and tell the most, so most draws are among them.
func (c *corpus) rareDiscovery() *discovery {
	var among []*discovery
	for len(among) == 0 {
		among = c.byAspect[pick(&c.random, aspectReaction, aspectSituation, aspect(c.random.intN(int(aspects))))]
	}
	best := pick(&c.random, among...)
	for range c.random.intN(tournament) {
		if d := pick(&c.random, among...); d.runs < best.runs {
			best = d
		}
	}
	return best
}
