// Package peerserver gives tests a real PeerServer: the npm package "peer", which
// "npm ci" installs in .ci/peerjs.
package peerserver

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// URL returns the server that STEPNET_PEERJS_URL names, or else starts one.
// Other tests may be using it, so ids must be unique.
func URL(tb testing.TB) string {
	tb.Helper()
	if url := os.Getenv("STEPNET_PEERJS_URL"); url != "" {
		return url
	}
	return Start(tb).URL
}

// Dir returns the folder that STEPNET_PEERJS_DIR names, or skips the test.
func Dir(tb testing.TB) string {
	tb.Helper()
	dir := os.Getenv("STEPNET_PEERJS_DIR")
	if dir == "" {
		tb.Skip(`needs a PeerServer: run "npm ci" in .ci/peerjs, and set STEPNET_PEERJS_DIR to that folder's absolute path`)
	}
	return dir
}

// Server is a PeerServer on loopback that belongs to one test.
type Server struct {
	// URL stays the same across a restart.
	URL string

	tb   testing.TB
	port string
	cmd  *exec.Cmd
}

// Start runs a server from [Dir] until the test ends.
func Start(tb testing.TB) *Server {
	tb.Helper()
	s := &Server{tb: tb, port: "0"}
	tb.Cleanup(s.Stop)
	s.Restart()
	s.URL = "ws://127.0.0.1:" + s.port
	return s
}

// Stop kills the server, if it is running.
func (s *Server) Stop() {
	if s.cmd != nil {
		_ = s.cmd.Process.Kill()
		_ = s.cmd.Wait()
		s.cmd = nil
	}
}

// Restart stops the server and starts it on the same port. It knows no ids then.
func (s *Server) Restart() {
	s.tb.Helper()
	s.Stop()
	script := filepath.Join(Dir(s.tb), "node_modules", "peer", "dist", "bin", "peerjs.js")
	cmd := exec.CommandContext(s.tb.Context(), "node", script, "--host", "127.0.0.1", "--port", s.port)
	// The server takes --port 0 to mean "see PORT".
	cmd.Env = append(os.Environ(), "PORT="+s.port, "PEERSERVER_PATH=/")
	cmd.Cancel = nil // it must outlast the cleanups of its clients
	cmd.Stderr = os.Stderr
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		s.tb.Fatalf("start the PeerServer: %v", err)
	}
	s.cmd = cmd

	hangGuard := time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() })
	defer hangGuard.Stop()
	lines := bufio.NewReader(out)
	line, _ := lines.ReadString('\n')
	_, rest, started := strings.Cut(line, "port: ")
	if !started {
		s.tb.Fatalf("the PeerServer %s did not start: it said %q", script, line)
	}
	s.port, _, _ = strings.Cut(rest, ",")
	go func() { _, _ = io.Copy(io.Discard, lines) }()
}
