// Package lab builds small networks out of Linux network namespaces, and runs the
// example programs in them.
//
//	internet := lab.New(t)
//	server := internet.Host()
//	home := internet.NAT(lab.NATConfig{RandomPorts: true})
//	laptop := home.Host()
//	home.Uplink.SetMTU(1280)
//
//	listener := server.Start("rmp", "listen", "-listen", ":7000")
//	listener.Addr() // waits until it listens
//	laptop.Run("hello\n", "rmp", "send", server.Addr(7000))
//
// The networks form a tree. Each [Network] is a bridge with a router, and each but
// the first hangs from its parent by a [Link], where the faults are. Every host has
// an IPv4 and an IPv6 address. A method that fails ends the test.
//
// The namespaces have no names and no route out, and the kernel removes them when
// the test or its process ends. The suite's TestMain must call [Main]. Tests skip
// unless STEPNET_LAB=1 and the user is root. They need ip, tc, nft and conntrack.
package lab

import (
	"fmt"
	"os"
	"runtime"
	"testing"

	"github.com/stepnet/stepnet/internal/testkit/netns"
	"github.com/stepnet/stepnet/internal/testkit/proctest"
)

const (
	isolatedEnv = "STEPNET_LAB_ISOLATED"
	programEnv  = "STEPNET_LAB_PROGRAM"
)

// Main runs a suite's tests. It first moves them to a namespace that has only
// loopback, so that a socket which is opened outside any host reaches nothing.
func Main(m *testing.M) {
	if name := os.Getenv(programEnv); name != "" {
		exit(programs[name](os.Args[1:]))
	}
	if unavailable() == "" && os.Getenv(isolatedEnv) == "" {
		exit(restartIsolated())
	}
	defer proctest.RemoveBuilds()
	m.Run()
}

// unavailable says why the lab cannot be used, or returns "".
func unavailable() string {
	switch {
	case os.Getenv("STEPNET_LAB") != "1":
		return "lab test: set STEPNET_LAB=1 to run it"
	case runtime.GOOS != "linux" || os.Geteuid() != 0:
		return "lab test: it needs root on Linux"
	}
	return ""
}

// restartIsolated replaces this process with a copy in a new namespace. It returns only on failure.
func restartIsolated() error {
	ns, err := netns.New()
	if err != nil {
		return err
	}
	if err := ns.IP("link set lo up"); err != nil {
		return fmt.Errorf("the lab needs iproute2: %w", err)
	}
	return ns.Restart(append(os.Environ(), isolatedEnv+"=1"))
}

func exit(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

var programs = make(map[string]func(args []string) error)

// Program makes a function into a program for [Host.Start] and [Host.Run], and
// returns its name. Code that opens sockets on goroutines of its own needs this.
// Call it to initialise a package-level variable.
func Program(name string, main func(args []string) error) string {
	if programs[name] != nil {
		panic("lab: two programs are named " + name)
	}
	programs[name] = main
	return name
}

// New returns the first network of a new lab, which stands for the internet. Its
// router silently drops packets for addresses that are not in the lab, or are behind a NAT.
func New(t *testing.T) *Network {
	t.Helper()
	if reason := unavailable(); reason != "" {
		t.Skip(reason)
	}
	if os.Getenv(isolatedEnv) == "" {
		t.Fatal("lab: TestMain must call lab.Main")
	}
	internet := newNetwork(t, nil, false)
	internet.Router.ip("route add blackhole 0.0.0.0/0", "route add blackhole ::/0")
	return internet
}
