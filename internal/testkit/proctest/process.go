// Package proctest tests the example programs as real processes on loopback.
//
// The test binary stands in for the program, so nothing has to be built and the
// race detector covers it:
//
//	func TestMain(m *testing.M) { proctest.Main(m, main) }
//
// A [Program] starts any other executable, such as the example of another release.
package proctest

import (
	"flag"
	"io"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

const (
	childEnv = "STEPNET_TEST_CHILD"
	// patience only keeps a broken test from hanging.
	patience = 2 * time.Minute
)

// Main runs the tests or, in a process that Start began, the program.
func Main(m *testing.M, program func()) {
	if os.Getenv(childEnv) == "" {
		OverlapWaits()
		os.Exit(m.Run())
	}
	program()
	os.Exit(0)
}

// OverlapWaits raises the default of -test.parallel, which is the number of cores, for tests
// that mostly wait for real timers. TestMain calls it before it runs them.
func OverlapWaits() {
	const tests = 8
	_ = flag.Set("test.parallel", strconv.Itoa(max(tests, runtime.GOMAXPROCS(0)))) // the flag exists
}

// Long skips a test that takes minutes or gigabytes, unless STEPNET_LONG is set.
func Long(t *testing.T) {
	t.Helper()
	if os.Getenv("STEPNET_LONG") == "" {
		t.Skip("long test: set STEPNET_LONG=1 to run it")
	}
}

// Process is a running program. It is killed when the test ends.
type Process struct {
	// Patience bounds each wait. Long tests raise it.
	Patience time.Duration

	t     *testing.T
	cmd   *exec.Cmd
	input io.WriteCloser
	watch *Watch

	mu             sync.Mutex
	stdout, stderr strings.Builder
}

// Start runs the program with the given arguments.
func Start(t *testing.T, args ...string) *Process {
	t.Helper()
	return StartEnv(t, nil, args...)
}

// StartEnv is Start with more environment, as "NAME=value".
func StartEnv(t *testing.T, env []string, args ...string) *Process {
	t.Helper()
	return testBinary(t, env).Start(t, args...)
}

// Run gives the program all its input and waits for it to exit.
func Run(t *testing.T, input string, args ...string) (p *Process, status int) {
	t.Helper()
	return testBinary(t, nil).Run(t, input, args...)
}

// testBinary returns the running test binary, set to act as the program that Main was given.
func testBinary(t *testing.T, env []string) Program {
	t.Helper()
	path, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	return Program{Path: path, Env: append([]string{childEnv + "=1", "GORACE=atexit_sleep_ms=0"}, env...)}
}

// Program is an executable file.
type Program struct {
	Path string
	// Env is added to the test's own environment, as "NAME=value".
	Env []string
	// Launch, if set, starts the command in place of its Start method.
	Launch func(*exec.Cmd) error
}

// starting is held for reading while a process starts; see isFree.
var starting sync.RWMutex

// Start runs the executable with the given arguments.
func (program Program) Start(t *testing.T, args ...string) *Process {
	t.Helper()
	p := &Process{Patience: patience, t: t}
	p.watch = NewWatch(t, p.fatal)
	p.cmd = exec.CommandContext(t.Context(), program.Path, args...)
	p.cmd.Env = slices.Concat(os.Environ(), program.Env)
	p.cmd.Stdout, p.cmd.Stderr = capture{p, &p.stdout}, capture{p, &p.stderr}
	var err error
	if p.input, err = p.cmd.StdinPipe(); err != nil {
		t.Fatal(err)
	}
	launch := program.Launch
	if launch == nil {
		launch = (*exec.Cmd).Start
	}
	starting.RLock()
	err = launch(p.cmd)
	starting.RUnlock()
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = p.cmd.Wait() // Wait reports the status
		close(p.watch.Exited)
	}()
	t.Cleanup(func() {
		<-p.watch.Exited
		if text := p.Stderr(); strings.Contains(text, "DATA RACE") || strings.Contains(text, "\ngoroutine ") {
			t.Errorf("%v crashed or raced:\n%s", p.cmd.Args, text)
		}
	})
	return p
}

// Run gives the executable all its input and waits for it to exit.
func (program Program) Run(t *testing.T, input string, args ...string) (p *Process, status int) {
	t.Helper()
	p = program.Start(t, args...)
	go func() {
		_, _ = io.WriteString(p.input, input) // it may exit without reading
		p.CloseInput()
	}()
	return p, p.Wait()
}

type capture struct {
	p    *Process
	text *strings.Builder
}

func (c capture) Write(data []byte) (int, error) {
	c.p.mu.Lock()
	defer c.p.mu.Unlock()
	c.p.watch.Changed()
	return c.text.Write(data)
}

// Type writes lines to the standard input.
func (p *Process) Type(lines ...string) {
	p.t.Helper()
	if _, err := io.WriteString(p.input, strings.Join(lines, "\n")+"\n"); err != nil {
		p.fatal("does not take input: " + err.Error())
	}
}

// CloseInput ends the standard input.
func (p *Process) CloseInput() { _ = p.input.Close() }

// Stdout returns the standard output so far.
func (p *Process) Stdout() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.stdout.String()
}

// Stderr returns the standard error so far.
func (p *Process) Stderr() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.stderr.String()
}

// Lines returns the whole lines of the standard output so far.
func (p *Process) Lines() []string {
	lines := strings.Split(p.Stdout(), "\n")
	return lines[:len(lines)-1]
}

// Await waits until done reports true, asking after each piece of output.
func (p *Process) Await(what string, done func() bool) {
	p.t.Helper()
	p.watch.Await(what, p.Patience, done)
}

// AwaitStdout waits for text on the standard output.
func (p *Process) AwaitStdout(text string) {
	p.t.Helper()
	p.Await("output "+strconv.Quote(text), func() bool { return strings.Contains(p.Stdout(), text) })
}

// AwaitStderr waits for text on the standard error.
func (p *Process) AwaitStderr(text string) {
	p.t.Helper()
	p.Await("notice "+strconv.Quote(text), func() bool { return strings.Contains(p.Stderr(), text) })
}

// AwaitLines waits for at least n lines of standard output, and returns them all.
func (p *Process) AwaitLines(n int) []string {
	p.t.Helper()
	p.Await(strconv.Itoa(n)+" lines", func() bool { return strings.Count(p.Stdout(), "\n") >= n })
	return p.Lines()
}

// Addr waits until the program is listening, and returns where.
func (p *Process) Addr() string {
	p.t.Helper()
	p.Await("its address", func() bool { return Listening.MatchString(p.Stderr()) })
	return Listening.FindStringSubmatch(p.Stderr())[1]
}

// Signal sends a signal.
func (p *Process) Signal(s os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(s); err != nil {
		p.fatal("cannot be signalled: " + err.Error())
	}
}

// Kill is kill -9, and waits for the end.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // it may have exited
	<-p.watch.Exited
}

// Wait returns the exit status.
func (p *Process) Wait() int {
	p.t.Helper()
	p.watch.AwaitExit(p.Patience)
	return p.cmd.ProcessState.ExitCode()
}

// PeakMemory returns the most bytes that the running process has had resident.
// It skips the test where that is not known, which is anywhere but Linux.
func (p *Process) PeakMemory() int64 {
	p.t.Helper()
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(p.cmd.Process.Pid) + "/status")
	match := regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindSubmatch(status)
	if match == nil {
		p.t.Skip("the peak memory of a process is not known here")
	}
	kib, _ := strconv.ParseInt(string(match[1]), 10, 64) // digits
	return kib << 10
}

func (p *Process) fatal(problem string) {
	p.t.Helper()
	tail := func(text string) string { return text[max(0, len(text)-2000):] }
	p.t.Fatalf("%v %s\nstdout:\n%s\nstderr:\n%s", p.cmd.Args, problem, tail(p.Stdout()), tail(p.Stderr()))
}
