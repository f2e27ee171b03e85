package main

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestGoalsCompareMediansWithTheBestPeer(t *testing.T) {
	rounds := func(values ...float64) (all []figures) {
		for _, v := range values {
			all = append(all, figures{"x": v})
		}
		return all
	}
	results := map[string][]figures{"us": rounds(900, 6, 1), "slow": rounds(2, 2, 2), "fast": rounds(3, 0, 1000)}
	peers := []string{"slow", "fast"}
	r := row{goals: []goal{
		{work: "met", unit: "x", ours: "us", peers: peers, ratio: 2},
		{work: "missed", unit: "x", ours: "us", peers: peers, ratio: 2.1},
		{work: "lower", unit: "x", ours: "us", peers: peers, ratio: 2.9, lower: true},
		{work: "limit", unit: "x", ours: "us", limit: 12, ratio: 0.6, lower: true},
		{work: "not a goal", unit: "x", ours: "us", peers: peers},
	}}
	var out strings.Builder
	if err := report(&out, r, results, true); err != nil {
		t.Fatal(err)
	}
	want := []verdict{{Ratio: 2, Met: true}, {Ratio: 2}, {Ratio: 3}, {Ratio: 0.5, Met: true}}
	lines := strings.Split(strings.TrimSpace(out.String()), "\n")
	if len(lines) != len(want) {
		t.Fatalf("printed:\n%s", &out)
	}
	for i, line := range lines {
		var got verdict
		if err := json.Unmarshal([]byte(line), &got); err != nil || got.Ratio != want[i].Ratio || got.Met != want[i].Met {
			t.Errorf("%s: %v", line, err)
		}
	}
}
