package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"github.com/stepnet/stepnet/transport/sim"
	"github.com/stepnet/stepnet/transport/sim/traceview"
)

// writeFiles writes those that the flags ask for.
func writeFiles(s sim.Scenario, plan sim.Plan, o options) error {
	return errors.Join(
		writeFile("-trace", o.trace, func() ([]byte, error) {
			var page bytes.Buffer
			err := traceview.Write(&page, fmt.Sprintf("%s, seed %d", s.Name, plan.Seed), sim.Trace(s, plan))
			return page.Bytes(), err
		}),
		writeFile("-save", o.save, func() ([]byte, error) { return sim.MarshalPlan(s, plan) }),
	)
}

func writeFile(flag, path string, contents func() ([]byte, error)) error {
	if path == "" {
		return nil
	}
	data, err := contents()
	if err == nil {
		err = writeWhole(path, data)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", flag, err)
	}
	return nil
}

// writeWhole leaves no half of a file behind.
func writeWhole(path string, data []byte) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if closeErr := f.Close(); err == nil {
		err = closeErr
	}
	if info, statErr := os.Lstat(path); err != nil && statErr == nil && info.Mode().IsRegular() {
		_ = os.Remove(path) // err says more
	}
	return err
}
