package sim

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/stepnet/stepnet/internal/wire"
)

const (
	planVersion = 1
	maxNodes    = 1 << 20
)

// planFile is JSON, not protobuf, because it is kept in a repository as a
// regression test, where people review and edit it.
type planFile struct {
	Version  uint64 `json:"version"`
	Scenario string `json:"scenario"`
	Plan
}

// MarshalPlan returns p as a file: JSON, with times in nanoseconds.
func MarshalPlan(s Scenario, p Plan) ([]byte, error) {
	data, err := json.MarshalIndent(planFile{Version: planVersion, Scenario: s.Name, Plan: p}, "", "\t")
	if err != nil {
		return nil, fmt.Errorf("sim: %w", err)
	}
	return append(data, '\n'), nil
}

// UnmarshalPlan reads what MarshalPlan wrote, and checks that it suits s.
func UnmarshalPlan(s Scenario, data []byte) (Plan, error) {
	p, err := unmarshalPlan(s, bytes.TrimPrefix(data, []byte("\ufeff")))
	if err != nil {
		return Plan{}, fmt.Errorf("sim: saved plan: %w", err)
	}
	return p, nil
}

func unmarshalPlan(s Scenario, data []byte) (Plan, error) {
	var head struct {
		Version uint64 `json:"version"`
	}
	if err := json.Unmarshal(data, &head); err != nil {
		return Plan{}, fmt.Errorf("not JSON in UTF-8: %w", err)
	}
	if err := wire.CheckVersion("plan", head.Version, planVersion); err != nil {
		return Plan{}, err
	}
	var file planFile
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields() // a misspelt fault must not turn into a pass
	if err := decoder.Decode(&file); err != nil {
		return Plan{}, err
	}
	if file.Scenario != s.Name {
		return Plan{}, fmt.Errorf("it is for scenario %q, not %q", file.Scenario, s.Name)
	}
	return file.Plan, file.check(s)
}

func (p Plan) check(s Scenario) error {
	if p.Nodes < 1 || p.Nodes > maxNodes {
		return fmt.Errorf("%d nodes: want 1 to %d", p.Nodes, maxNodes)
	}
	if len(p.Clocks) != 0 && len(p.Clocks) != p.Nodes {
		return fmt.Errorf("%d clocks for %d nodes", len(p.Clocks), p.Nodes)
	}
	if slices.ContainsFunc(p.Clocks, func(c Clock) bool { return max(c.DriftPPM, -c.DriftPPM) > maxDriftPPM }) {
		return fmt.Errorf("a clock drifts by more than %d ppm", maxDriftPPM)
	}
	if err := p.Network.check(); err != nil {
		return err
	}
	for _, a := range p.Actions {
		if err := p.checkAction(s, a); err != nil {
			return fmt.Errorf("action %q: %w", a, err)
		}
	}
	for _, f := range p.Packets {
		if !slices.Contains([]Fault{Loss, Duplication, Reordering, Corruption, Replay}, f.Fault) || f.By < 0 {
			return fmt.Errorf("%q by %v is not a fault of one packet", f.Fault, f.By)
		}
		if err := p.checkNodes(f.From, f.To); err != nil {
			return err
		}
	}
	for _, nat := range p.NATs {
		if s.Streams {
			return errors.New("NATs are simulated for datagrams only")
		}
		if !slices.Contains([]NATKind{FullCone, RestrictedCone, PortRestrictedCone, Symmetric}, nat.Kind) {
			return fmt.Errorf("unknown kind of NAT %q", nat.Kind)
		}
		if err := p.checkNodes(nat.Nodes...); err != nil {
			return err
		}
	}
	return nil
}

func (n Network) check() error {
	if min(n.Latency, n.Jitter, n.BurstLength, n.DuplicateDelay, n.ReorderDelay, n.Batch) < 0 ||
		min(n.BytesPerSecond, n.QueueBytes, n.MTU, n.StreamBuffer) < 0 {
		return errors.New("the network has a negative time or size")
	}
	for _, chance := range []float64{n.Loss, n.BurstLoss, n.Duplicate, n.Replay, n.Reorder, n.Corrupt} {
		if chance < 0 || chance > 1 {
			return fmt.Errorf("the network has a chance of %v: want 0 to 1", chance)
		}
	}
	if !slices.Contains([]Spread{Uniform, Exponential, LongTail}, n.Spread) {
		return fmt.Errorf("unknown spread %q", n.Spread)
	}
	return nil
}

func (p Plan) checkAction(s Scenario, a Action) error {
	if a.At < 0 || a.For < 0 {
		return errors.New("negative time")
	}
	if err := errors.Join(p.checkNodes(a.Node), p.checkNodes(a.Peers...)); err != nil {
		return err
	}
	if a.Command == "" {
		if !a.Fault.timed() {
			return errors.New("neither a command nor one timed fault")
		}
		return nil
	}
	i := slices.IndexFunc(s.Commands, func(c Command) bool { return c.Name == a.Command })
	if i < 0 {
		return errors.New("the scenario has no such command")
	}
	if want := len(s.Commands[i].Args); len(a.Args) != want {
		return fmt.Errorf("want %d arguments", want)
	}
	return nil
}

func (p Plan) checkNodes(nodes ...int) error {
	for _, i := range nodes {
		if i < 0 || i >= p.Nodes {
			return fmt.Errorf("no node %d among %d", i, p.Nodes)
		}
	}
	return nil
}
