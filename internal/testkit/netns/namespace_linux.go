package netns

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

const threadNamespace = "/proc/thread-self/ns/net"

// New makes a namespace that has only a loopback interface, which is down.
func New() (ns Namespace, err error) {
	unshare := func() error { return unix.Unshare(unix.CLONE_NEWNET) }
	err = onThread("make a network namespace", unshare, func() error {
		ns.File, err = os.Open(threadNamespace)
		return err
	})
	return ns, err
}

// Enter runs f in the namespace. The sockets and processes that f makes stay there.
func (ns Namespace) Enter(f func() error) error {
	return onThread("enter a network namespace", func() error { return unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET) }, f)
}

// onThread moves a thread that nothing else uses meanwhile, runs f on it, and then returns
// the thread to the namespace that it was in. A move that fails is reported by its purpose.
func onThread(purpose string, move, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open(threadNamespace)
	if err != nil {
		return err
	}
	defer home.Close()
	if err := move(); err != nil {
		return fmt.Errorf("%s: %w", purpose, err)
	}
	defer func() {
		if err := unix.Setns(int(home.Fd()), unix.CLONE_NEWNET); err != nil {
			panic(fmt.Errorf("netns: a thread cannot leave its namespace: %w", err))
		}
	}()
	return f()
}

// Launch starts a command in the namespace. The kernel kills it if this process dies.
func (ns Namespace) Launch(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return ns.Enter(cmd.Start)
}

// Restart replaces this process with a copy in the namespace. It returns only on failure.
func (ns Namespace) Restart(env []string) error {
	path, err := os.Executable()
	if err != nil {
		return err
	}
	return ns.Enter(func() error { return syscall.Exec(path, os.Args, env) })
}

// openTunnel makes an interface whose IP packets are read from and written to the file.
func openTunnel(name string) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("make the tunnel %s: %w", name, err)
	}
	return os.NewFile(uintptr(fd), name), nil
}
