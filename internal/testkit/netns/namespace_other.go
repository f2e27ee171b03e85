//go:build !linux

package netns

import (
	"errors"
	"os"
	"os/exec"
)

// New fails, because only Linux has namespaces.
func New() (Namespace, error) { return Namespace{}, errors.ErrUnsupported }

// Enter fails as New does.
func (Namespace) Enter(func() error) error { return errors.ErrUnsupported }

// Launch fails as New does.
func (Namespace) Launch(*exec.Cmd) error { return errors.ErrUnsupported }

// Restart fails as New does.
func (Namespace) Restart([]string) error { return errors.ErrUnsupported }

func openTunnel(string) (*os.File, error) { return nil, errors.ErrUnsupported }

// DisableSegmentation fails as New does.
func (Namespace) DisableSegmentation(string) error { return errors.ErrUnsupported }
