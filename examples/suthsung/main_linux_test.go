package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func openTerminal(t *testing.T) (keys, terminal *os.File) {
	t.Helper()
	keys, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Skip("no pseudo-terminal:", err)
	}
	number, err := unix.IoctlGetUint32(int(keys.Fd()), unix.TIOCGPTN)
	if err == nil {
		err = unix.IoctlSetPointerInt(int(keys.Fd()), unix.TIOCSPTLCK, 0)
	}
	if err == nil {
		terminal, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = keys.Close(), terminal.Close() })
	return keys, terminal
}

func echoes(fd int) bool {
	state, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	return err == nil && state.Lflag&unix.ECHO != 0
}

func TestThePromptHidesThePasswordAndGivesTheEchoBack(t *testing.T) {
	for typed, want := range map[string]string{
		password + "\r": password, "no\x15a\tb word \x17clé\x7fef\n": "a\tb clef",
		"\x04": "", "half\x03": "", "": "", // Ctrl-D, Ctrl-C, and a signal
	} {
		keys, terminal := openTerminal(t)
		fd := int(terminal.Fd())
		ctx, interrupt := context.WithTimeout(t.Context(), time.Minute)
		go func() {
			for echoes(fd) && ctx.Err() == nil {
				runtime.Gosched()
			}
			if typed == "" {
				interrupt()
			} else {
				_, _ = fmt.Fprint(keys, typed) // a failure shows as a timeout
			}
		}()
		got, err := readUnechoed(ctx, terminal)
		if got != want || errors.Is(err, errNoPassword) != (want == "") || !echoes(fd) || errors.Is(ctx.Err(), context.DeadlineExceeded) {
			t.Errorf("typed %q: got %q, %v, echo %t, %v", typed, got, err, echoes(fd), ctx.Err())
		}
		interrupt()
	}
}
