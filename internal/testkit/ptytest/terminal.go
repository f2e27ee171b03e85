// Package ptytest tests the example programs on a real pseudo-terminal. A test presses
// keys, and waits for what a person would see on the screen. Like proctest, it runs the
// test binary as the program, so the package's TestMain must call proctest.Main.
//
// Where there are no pseudo-terminals, as on Windows, the test is skipped.
package ptytest

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/creack/pty"
	"golang.org/x/term"

	"github.com/stepnet/stepnet/internal/testkit/proctest"
)

// Keys for Press.
const (
	Enter     = "\r"
	Tab       = "\t"
	Backspace = "\x7f"
	Up        = "\x1b[A"
	Down      = "\x1b[B"
	Right     = "\x1b[C"
	Left      = "\x1b[D"
	CtrlC     = "\x03"
	CtrlD     = "\x04"
	CtrlU     = "\x15"
	CtrlZ     = "\x1a"
)

// patience only keeps a broken test from hanging.
const patience = time.Minute

// Terminal is a program on a terminal of 80 columns and 24 rows. It is killed when the test ends.
type Terminal struct {
	t     *testing.T
	cmd   *exec.Cmd
	keys  *os.File // the side that a terminal emulator holds
	found term.State
	watch *proctest.Watch

	mu     sync.Mutex
	screen screen
}

// Start runs the program with the given arguments.
func Start(t *testing.T, args ...string) *Terminal {
	t.Helper()
	return StartCommand(t, Command(t, args...))
}

// Command returns what Start would run, so that a test can add to its Env, or set a
// standard file to something other than the terminal.
func Command(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	self := proctest.Self(t)
	cmd := exec.CommandContext(t.Context(), self.Path, args...)
	cmd.Env = append(append(os.Environ(), self.Env...), "TERM=xterm", "XTERM_VERSION=ptytest")
	return cmd
}

// StartCommand runs cmd, which must come from Command, with the terminal for each standard file that is nil.
func StartCommand(t *testing.T, cmd *exec.Cmd) *Terminal {
	t.Helper()
	keys, device, err := pty.Open()
	if err != nil {
		t.Skip("no pseudo-terminal:", err)
	}
	defer device.Close()
	p := &Terminal{t: t, cmd: cmd, keys: keys}
	p.watch = proctest.NewWatch(t, p.fatal)
	p.screen.rows = make([][]string, 1)
	p.Resize(80, 24)
	p.found = p.mode()
	attach(cmd, device)
	if err := cmd.Start(); err != nil {
		t.Fatal(errors.Join(err, keys.Close()))
	}
	go func() {
		_, _ = io.Copy(display{p}, keys) // It ends with an error when the program closes the terminal.
		_ = cmd.Wait()                   // Wait reports the status.
		close(p.watch.Exited)
	}()
	t.Cleanup(func() {
		<-p.watch.Exited
		keys.Close()
		if text := p.Screen(); strings.Contains(text, "DATA RACE") || len(p.screen.unknown) > 0 {
			t.Errorf("%v raced, or sent the unknown sequences %q:\n%s", cmd.Args, p.screen.unknown, text)
		}
	})
	return p
}

type display struct{ p *Terminal }

func (d display) Write(data []byte) (int, error) {
	d.p.mu.Lock()
	defer d.p.mu.Unlock()
	d.p.screen.write(data)
	d.p.watch.Changed()
	return len(data), nil
}

// Press sends keys at once. The editor takes text that follows an Enter within a moment
// for a paste, so wait for the effect of each Enter, or use Type.
func (p *Terminal) Press(keys ...string) {
	p.t.Helper()
	if _, err := p.keys.WriteString(strings.Join(keys, "")); err != nil {
		p.fatal("does not take keys: " + err.Error())
	}
}

// Type enters each line, which is not empty, at an empty prompt. It does not wait for the last one to finish.
func (p *Terminal) Type(lines ...string) {
	p.t.Helper()
	for _, line := range lines {
		p.AwaitPrompt()
		p.Press(line)
		p.Await("the typed line", func() bool {
			row := strings.TrimPrefix(p.BeforeCursor(), "> ")
			return row != "" && (strings.HasSuffix(row, line) || strings.HasSuffix(line, row))
		})
		typed := p.BeforeCursor()
		p.Press(Enter)
		p.Await("the end of the line", func() bool { return p.BeforeCursor() != typed })
	}
}

// Paste sends text as a terminal does: with CR for a line break, and in brackets if the
// program has asked for them. It does not press Enter.
func (p *Terminal) Paste(text string) {
	p.t.Helper()
	text = strings.ReplaceAll(text, "\n", "\r")
	if p.brackets() {
		text = "\x1b[200~" + text + "\x1b[201~"
	}
	p.Press(text)
}

// Screen returns what a person sees, with the rows that have scrolled off. Tabs
// have become spaces, and a line longer than the width has become several.
func (p *Terminal) Screen() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.screen.text()
}

// BeforeCursor returns the cursor's row, up to the cursor.
func (p *Terminal) BeforeCursor() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.screen.beforeCursor()
}

// Await waits until done reports true, asking after each piece of output.
func (p *Terminal) Await(what string, done func() bool) {
	p.t.Helper()
	p.watch.Await(what, patience, done)
}

// AwaitText waits for text anywhere on the Screen.
func (p *Terminal) AwaitText(text string) {
	p.t.Helper()
	p.Await(strconv.Quote(text), func() bool { return strings.Contains(p.Screen(), text) })
}

// AwaitCursor waits until the cursor stands right after text.
func (p *Terminal) AwaitCursor(text string) {
	p.t.Helper()
	p.Await("the cursor after "+strconv.Quote(text), func() bool { return strings.HasSuffix(p.BeforeCursor(), text) })
}

// AwaitPrompt waits for an empty prompt, which also means that the last command has finished.
func (p *Terminal) AwaitPrompt() {
	p.t.Helper()
	p.Await("a prompt", func() bool {
		row := p.BeforeCursor()
		return strings.HasSuffix(row, "> ") && strings.HasSuffix(p.Screen(), strings.TrimSuffix(row, " "))
	})
}

// Addr waits until the program is listening and has shown something more, such as its
// prompt. It returns the address.
func (p *Terminal) Addr() string {
	p.t.Helper()
	p.Await("its address", func() bool { return proctest.Listening.MatchString(p.Screen()) })
	return proctest.Listening.FindStringSubmatch(p.Screen())[1]
}

// Resize changes the size of the terminal.
func (p *Terminal) Resize(width, height uint16) {
	p.t.Helper()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.screen.width, p.screen.height = int(width), int(height)
	if err := pty.Setsize(p.keys, &pty.Winsize{Cols: width, Rows: height}); err != nil {
		p.t.Fatal(err)
	}
}

// Signal sends a signal.
func (p *Terminal) Signal(s os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(s); err != nil {
		p.fatal("cannot be signalled: " + err.Error())
	}
}

// Restored reports whether the terminal is in the mode in which the program found it.
func (p *Terminal) Restored() bool {
	p.t.Helper()
	return p.mode() == p.found && !p.brackets()
}

// Wait returns the exit status, which is -1 after a fatal signal. It fails the test
// if the program has not restored the terminal.
func (p *Terminal) Wait() int {
	p.t.Helper()
	p.watch.AwaitExit(patience)
	if !p.Restored() {
		p.fatal("did not restore the terminal")
	}
	return p.cmd.ProcessState.ExitCode()
}

func (p *Terminal) mode() term.State {
	p.t.Helper()
	state, err := term.GetState(int(p.keys.Fd()))
	if err != nil {
		p.t.Fatal(err)
	}
	return *state
}

func (p *Terminal) brackets() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.screen.brackets
}

func (p *Terminal) fatal(problem string) {
	p.t.Helper()
	text := p.Screen()
	p.t.Fatalf("%v %s\nscreen:\n%s", p.cmd.Args, problem, text[max(0, len(text)-3000):])
}
