package main

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func openTerminal(t *testing.T) (keyboard *os.File, fd int) {
	t.Helper()
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Skip("no pseudo-terminal:", err)
	}
	number, err := unix.IoctlGetUint32(int(keyboard.Fd()), unix.TIOCGPTN)
	if err == nil {
		err = unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0)
	}
	if err == nil {
		fd, err = unix.Open(fmt.Sprint("/dev/pts/", number), unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = keyboard.Close(), unix.Close(fd) })
	return keyboard, fd
}

func echoes(fd int) bool {
	state, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	return err == nil && state.Lflag&unix.ECHO != 0
}

func TestThePromptHidesThePasswordAndGivesTheEchoBack(t *testing.T) {
	keyboard, fd := openTerminal(t)
	for _, typed := range []string{password, ""} {
		ctx, interrupt := context.WithTimeout(t.Context(), time.Minute)
		go func() {
			for echoes(fd) && ctx.Err() == nil {
				runtime.Gosched()
			}
			if typed == "" {
				interrupt()
			} else {
				_, _ = fmt.Fprintln(keyboard, typed) // a failure shows as a timeout
			}
		}()
		got, err := readUnechoed(ctx, fd)
		if interrupt(); got != typed || (err != nil) != (typed == "") || !echoes(fd) {
			t.Errorf("typed %q: got %q, %v, echo %t", typed, got, err, echoes(fd))
		}
	}
}
