package main

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
)

// goal compares the median of one of our contenders with the best median among
// some peers, or with a limit.
type goal struct {
	work  string
	unit  string
	ours  string
	peers []string
	limit float64 // stands in if there are no peers
	// ratio is the least that ours may be over the peer's, or the most if lower is
	// better. Zero reports the ratio without judging it.
	ratio float64
	lower bool
}

type verdict struct {
	Work     string  `json:"work"`
	Unit     string  `json:"unit"`
	Ours     float64 `json:"ours"`
	Peer     float64 `json:"peer"`
	PeerName string  `json:"peer_name"`
	Ratio    float64 `json:"ratio"`
	Goal     float64 `json:"goal"`
	AtMost   bool    `json:"at_most"`
	Met      bool    `json:"met"`
}

// spread returns the least, the median and the greatest of one figure.
func spread(rounds []figures, unit string) (low, median, high float64) {
	var values []float64
	for _, f := range rounds {
		values = append(values, f[unit])
	}
	slices.Sort(values)
	n := len(values)
	return values[0], (values[(n-1)/2] + values[n/2]) / 2, values[n-1]
}

func (g goal) judge(results map[string][]figures) verdict {
	v := verdict{Work: g.work, Unit: g.unit, Peer: g.limit, PeerName: "the limit", Goal: g.ratio, AtMost: g.lower}
	_, v.Ours, _ = spread(results[g.ours], g.unit)
	for i, name := range g.peers {
		if _, median, _ := spread(results[name], g.unit); i == 0 || (median < v.Peer) == g.lower {
			v.Peer, v.PeerName = median, name
		}
	}
	v.Ratio = v.Ours / v.Peer
	v.Met = v.Ratio == g.ratio || (v.Ratio < g.ratio) == g.lower
	return v
}

func report(w io.Writer, r row, results map[string][]figures, asJSON bool) error {
	var text strings.Builder
	if !asJSON {
		fmt.Fprintln(&text, r.name)
		for _, c := range r.contenders {
			for _, unit := range slices.Sorted(maps.Keys(results[c.name][0])) {
				low, median, high := spread(results[c.name], unit)
				fmt.Fprintf(&text, "  %-28s %8s %-22s (%s to %s)\n", c.name, short(median), unit, short(low), short(high))
			}
		}
	}
	for _, g := range r.goals {
		if v := g.judge(results); !asJSON {
			fmt.Fprintf(&text, "  => %v\n", v)
		} else if g.ratio != 0 {
			if err := json.NewEncoder(&text).Encode(v); err != nil {
				return err
			}
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func (v verdict) String() string {
	text := fmt.Sprintf("%s: %.3g× %s", v.Work, v.Ratio, v.PeerName)
	if v.Goal == 0 {
		return text
	}
	bound, outcome := map[bool]string{false: "at least", true: "at most"}, map[bool]string{false: "MISSED", true: "met"}
	return fmt.Sprintf("%s; goal %s %.3g×: %s", text, bound[v.AtMost], v.Goal, outcome[v.Met])
}

func short(v float64) string {
	switch {
	case v >= 999_500:
		return fmt.Sprintf("%.3gM", v/1e6)
	case v >= 9995:
		return fmt.Sprintf("%.3gk", v/1e3)
	case v >= 999.5:
		return fmt.Sprintf("%.0f", v)
	}
	return fmt.Sprintf("%.3g", v)
}
