// Package netns makes Linux network namespaces, and links them with delay. The lab and the
// benchmark build their networks from it. It needs root and the ip tool.
package netns

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// Namespace is a network stack with no name and no route out. It lasts while its file is
// open, or a process or socket is in it.
type Namespace struct{ *os.File }

// Path is how the ip tool can name the namespace.
func (ns Namespace) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), ns.Fd()) }

// Command runs a tool in the namespace, and returns its output.
func (ns Namespace) Command(input, tool string, args ...string) (string, error) {
	var stdout, stderr strings.Builder
	cmd := exec.Command(tool, args...)
	cmd.Stdin = strings.NewReader(input)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := ns.Enter(cmd.Run); err != nil {
		return "", fmt.Errorf("netns: %v: %w\n%s%s", cmd.Args, err, stderr.String(), input)
	}
	return stdout.String(), nil
}

// IP runs several commands of the ip tool in one process.
func (ns Namespace) IP(commands ...string) error {
	_, err := ns.Command(strings.Join(commands, "\n")+"\n", "ip", "-batch", "-")
	return err
}
