package lab

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/internal/testkit/netns"
	"github.com/stepnet/stepnet/internal/testkit/proctest"
)

// Host is a computer, with its own loopback, interfaces, routes and firewall.
type Host struct {
	// IP and IP6 are its addresses on the network that made it.
	IP, IP6 netip.Addr

	t          *testing.T
	ns         netns.Namespace
	interfaces int // how many it has besides loopback and eth0
}

func newHost(t *testing.T) *Host {
	t.Helper()
	ns, err := netns.New()
	must.Do(t, err)
	t.Cleanup(func() { _ = ns.Close() })
	h := &Host{t: t, ns: ns}
	// An IPv6 address would be unusable for a second, while the kernel looked for a duplicate.
	h.Sysctl("net.ipv6.conf.default.accept_dad", "0")
	return h
}

// Addr returns the host's IPv4 address with a port.
func (h *Host) Addr(port uint16) string { return netip.AddrPortFrom(h.IP, port).String() }

// Addr6 returns the host's IPv6 address with a port.
func (h *Host) Addr6(port uint16) string { return netip.AddrPortFrom(h.IP6, port).String() }

// Start starts the example of that name, or a [Program], on the host.
func (h *Host) Start(name string, args ...string) *proctest.Process {
	h.t.Helper()
	return h.Inside(h.program(name)).Start(h.t, args...)
}

// Run is like Start, but gives the program all its input and waits for it to exit.
func (h *Host) Run(input, name string, args ...string) (p *proctest.Process, status int) {
	h.t.Helper()
	return h.Inside(h.program(name)).Run(h.t, input, args...)
}

// Inside returns a program that runs on the host. It serves for one that needs
// more environment, and for [proctest.Released].
func (h *Host) Inside(program proctest.Program) proctest.Program {
	program.Launch = h.ns.Launch
	return program
}

func (h *Host) program(name string) proctest.Program {
	h.t.Helper()
	if programs[name] == nil {
		return proctest.Example(h.t, name)
	}
	return proctest.Program{Path: must.Get(os.Executable()), Env: []string{programEnv + "=" + name}}
}

// Do calls f on the host. A socket that f opens belongs to the host for good, and
// any goroutine may use it. A goroutine that f starts is not on the host; see [Program].
func (h *Host) Do(f func()) {
	h.t.Helper()
	must.Do(h.t, h.ns.Enter(func() error {
		f()
		return nil
	}))
}

// ListenUDP opens a socket on the host until the test ends. Port 0 means any.
func (h *Host) ListenUDP(port uint16) (socket *net.UDPConn) {
	h.t.Helper()
	h.Do(func() { socket = must.Get(net.ListenUDP("udp", &net.UDPAddr{Port: int(port)})) })
	h.t.Cleanup(func() { _ = socket.Close() })
	return socket
}

// ListenTCP listens on the host until the test ends. Port 0 means any.
func (h *Host) ListenTCP(port uint16) (listener net.Listener) {
	h.t.Helper()
	h.Do(func() { listener = must.Get(net.ListenTCP("tcp", &net.TCPAddr{Port: int(port)})) })
	h.t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// DialTCP connects from the host to an IP address and port. Beyond its own network,
// a host's TCP uses CUBIC, whatever the kernel's default is.
func (h *Host) DialTCP(addr string) (conn net.Conn, err error) {
	h.t.Helper()
	h.Do(func() { conn, err = net.DialTimeout("tcp", addr, 10*time.Second) })
	if err == nil {
		h.t.Cleanup(func() { _ = conn.Close() })
	}
	return conn, err
}

// FilterInput replaces the host's input firewall with nftables rules, such as
// "udp dport 7000 drop". What no rule matches is accepted.
func (h *Host) FilterInput(rules ...string) {
	h.t.Helper()
	h.setChain("inet", "input", "filter hook input priority 0", rules...)
}

// FilterOutput is FilterInput for what the host sends. A send that a rule drops fails with EPERM.
func (h *Host) FilterOutput(rules ...string) {
	h.t.Helper()
	h.setChain("inet", "output", "filter hook output priority 0", rules...)
}

// RemoveDefaultRoutes makes a send beyond the host's own network fail with ENETUNREACH.
func (h *Host) RemoveDefaultRoutes() {
	h.t.Helper()
	h.ip("route del 0.0.0.0/0", "route del ::/0")
}

// InterfaceState is the state of an interface that leads nowhere.
type InterfaceState int

const (
	// Down is an interface that is switched off.
	Down InterfaceState = iota
	// NoCarrier is up but not running, as docker0 is without containers.
	NoCarrier
	// Up works, but no other host can reach it.
	Up
)

// AddInterface adds an interface with an address such as "172.17.0.1/16". The
// kernel lists it before eth0.
func (h *Host) AddInterface(name, prefix string, state InterfaceState) {
	h.t.Helper()
	h.interfaces++
	commands := []string{
		fmt.Sprintf("link add name %s index %d type veth peer name %[1]s-end index %[3]d", name, 2*h.interfaces, 2*h.interfaces+1),
		fmt.Sprintf("address add %s dev %s", prefix, name),
	}
	if state != Down {
		commands = append(commands, "link set dev "+name+" up")
	}
	if state == Up {
		commands = append(commands, "link set dev "+name+"-end up")
	}
	h.ip(commands...)
}

// Sysctl sets a parameter of the host's network stack, such as "net.ipv4.ip_no_pmtu_disc".
// The kernel refuses those that all namespaces share.
func (h *Host) Sysctl(name, value string) {
	h.t.Helper()
	setting, ok := strings.CutPrefix(name, "net.")
	if !ok {
		h.t.Fatalf("lab: %s does not belong to a network namespace", name)
	}
	path := "/proc/sys/net/" + strings.ReplaceAll(setting, ".", "/")
	must.Do(h.t, h.ns.Enter(func() error { return os.WriteFile(path, []byte(value), 0) }))
}

// Counter returns one of the kernel's counters by the name that nstat gives it, such
// as "IpFragCreates", "Ip6FragCreates" or "UdpRcvbufErrors".
func (h *Host) Counter(name string) int {
	h.t.Helper()
	for line := range strings.Lines(h.Command("nstat", "--ignore", "--noupdate", "--zeros", name)) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == name {
			return must.Get(strconv.Atoi(fields[1]))
		}
	}
	h.t.Fatalf("lab: the kernel has no counter %s", name)
	return 0
}

// Command runs a tool such as ip or tc on the host, and returns its output.
func (h *Host) Command(tool string, args ...string) string {
	h.t.Helper()
	out, err := h.ns.Command("", tool, args...)
	must.Do(h.t, err)
	return out
}

// ip runs several commands of the ip tool in one process.
func (h *Host) ip(commands ...string) {
	h.t.Helper()
	must.Do(h.t, h.ns.IP(commands...))
}

// setChain replaces the rules of an nftables chain in one step, and makes the chain if need be.
func (h *Host) setChain(family, name, kind string, rules ...string) {
	h.t.Helper()
	chain := family + " lab " + name + "_chain" // some names alone are keywords
	script := fmt.Sprintf("add table %s lab\nadd chain %s { type %s; }\nflush chain %[2]s\n", family, chain, kind)
	for _, rule := range rules {
		script += "add rule " + chain + " " + rule + "\n"
	}
	_, err := h.ns.Command(script, "nft", "-f", "-")
	must.Do(h.t, err)
}
