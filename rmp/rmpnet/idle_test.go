package rmpnet_test

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/rmp/rmpnet"
)

const (
	idleConns = 10_000
	// idleTime covers two keep-alives, and the time in which a dead peer is given up.
	idleTime = 35 * time.Second
	// dialVariable makes the test the process that dials, and holds the address.
	dialVariable = "STEPNET_IDLE_DIAL"
)

// TestIdleConnections holds 10,000 connections on one listener, over UDP on loopback.
// Another process dials them, so that the memory of each side is measured alone.
func TestIdleConnections(t *testing.T) {
	if os.Getenv("STEPNET_LONG") == "" {
		t.Skip("set STEPNET_LONG=1, and allow over 10,000 open files")
	}
	if addr := os.Getenv(dialVariable); addr != "" {
		dialIdleConnections(t, addr)
		return
	}
	listener := must.Get(rmpnet.Listen(t.Context(), rmpnet.Config{}))
	defer listener.Close()
	dialler := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestIdleConnections$")
	dialler.Env = append(os.Environ(), dialVariable+"="+listener.Addr().String())
	dialler.Stderr = os.Stderr // a panic would otherwise be lost
	report := must.Get(dialler.StdoutPipe())
	before := liveBytes()
	must.Do(t, dialler.Start())
	output := sync.OnceValue(func() []byte {
		text, _ := io.ReadAll(report)
		return text
	})
	// After a failure here, the end of the test's context has stopped the dialler.
	t.Cleanup(func() { t.Logf("the dialler said:\n%s", output()) })
	go func() {
		output()
		_ = listener.Close() // so that Accept does not wait for a dialler that has failed
	}()

	began := time.Now()
	conns := make([]net.Conn, idleConns)
	for i := range conns {
		var err error
		if conns[i], err = listener.Accept(); err != nil {
			t.Fatalf("after %d connections: %v", i, err)
		}
		must.Get(io.CopyN(conns[i], conns[i], 1))
	}
	t.Logf("opening them took %v", time.Since(began))
	time.Sleep(idleTime)
	each := (liveBytes() - before) / idleConns
	t.Logf("an accepted connection takes %d bytes, and the process has %d goroutines", each, runtime.NumGoroutine())
	if each > 8<<10 {
		t.Error("that is over 8 KiB")
	}

	// Every connection must still work.
	for _, conn := range conns {
		must.Get(conn.Write([]byte{1}))
		must.Get(io.ReadFull(conn, make([]byte, 1)))
		must.Do(t, conn.Close())
	}
	output() // Wait closes the pipe
	must.Do(t, dialler.Wait())
}

func dialIdleConnections(t *testing.T, addr string) {
	before := liveBytes()
	conns := make([]net.Conn, idleConns)
	for i := range conns {
		conns[i] = must.Get(rmpnet.Dial(t.Context(), addr, rmpnet.Config{}))
		must.Get(conns[i].Write([]byte{1}))
		must.Get(io.ReadFull(conns[i], make([]byte, 1)))
	}
	fmt.Printf("a dialled connection takes %d bytes\n", (liveBytes()-before)/idleConns)
	var echoes sync.WaitGroup
	for _, conn := range conns {
		echoes.Go(func() {
			if n, err := io.CopyBuffer(conn, conn, make([]byte, 1)); n != 1 || err != nil {
				t.Errorf("echoed %d bytes: %v", n, err)
			}
			_ = conn.Close() // the listener checks the echo
		})
	}
	echoes.Wait()
}

// liveBytes returns the size of the heap's reachable objects and of the goroutines' stacks.
func liveBytes() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc + stats.StackInuse)
}
