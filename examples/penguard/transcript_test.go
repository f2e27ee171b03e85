package main

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/stepnet/stepnet/internal/proctest"
	"github.com/stepnet/stepnet/penguard"
)

type exchange struct {
	From, To netip.AddrPort
	Hex      string
	Replies  []exchange
}

// replay stands in for the clients of the recorded transcript. Each gets a socket
// of its own on loopback, and the recorded ports and UUIDs are replaced by today's.
type replay struct {
	t       *testing.T
	liaison netip.AddrPort
	sockets map[int32]*net.UDPConn
	uuids   map[string]string
}

func (r *replay) socket(recorded int32) *net.UDPConn {
	if r.sockets[recorded] == nil {
		conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			r.t.Fatal(err)
		}
		r.t.Cleanup(func() { _ = conn.Close() })
		r.sockets[recorded] = conn
	}
	return r.sockets[recorded]
}

func (r *replay) decode(data []byte) penguard.Message {
	m, err := penguard.Codec{}.Decode(data)
	if err != nil {
		r.t.Fatal(err)
	}
	return m
}

func (r *replay) translate(e exchange) penguard.Message {
	data, err := hex.DecodeString(e.Hex)
	if err != nil {
		r.t.Fatal(err)
	}
	m := r.decode(data)
	ports := []*int32{&m.Port, &m.RecipientPort}
	for i := range m.Guardians {
		ports = append(ports, &m.Guardians[i].Port)
	}
	for _, port := range ports {
		if *port != 0 {
			*port = int32(r.socket(*port).LocalAddr().(*net.UDPAddr).Port)
		}
	}
	if uuid, ok := r.uuids[m.UUID]; ok {
		m.UUID = uuid
	}
	return m
}

func (r *replay) send(conn *net.UDPConn, m penguard.Message) {
	if _, err := conn.WriteToUDPAddrPort(penguard.Codec{}.Append(nil, m), r.liaison); err != nil {
		r.t.Fatal(err)
	}
}

func (r *replay) receive(conn *net.UDPConn) []byte {
	buf := make([]byte, 1024)
	_ = conn.SetReadDeadline(time.Now().Add(time.Minute)) // Read reports a closed socket
	n, err := conn.Read(buf)
	if err != nil {
		r.t.Fatal(err)
	}
	return buf[:n]
}

func TestRecordedTranscript(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("../../penguard/testdata/liaison-transcript.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	liaison := proctest.Start(t, "liaison", "-data", t.TempDir())
	r := &replay{t, netip.MustParseAddrPort(liaison.Addr()), map[int32]*net.UDPConn{}, map[string]string{}}
	replies := 0
	for line := range bytes.Lines(data) {
		var request exchange
		if err := json.Unmarshal(line, &request); err != nil {
			t.Fatal(err)
		}
		sent := r.translate(request)
		r.send(r.socket(int32(request.From.Port())), sent)
		for _, reply := range request.Replies {
			got, want := r.receive(r.socket(int32(reply.To.Port()))), r.translate(reply)
			if uuid := r.decode(got).UUID; sent.Type == penguard.GSRegister && len(uuid) == len(want.UUID) {
				r.uuids[want.UUID], want.UUID = uuid, uuid
			}
			if replies++; !bytes.Equal(got, penguard.Codec{}.Append(nil, want)) {
				t.Errorf("%v\n got %v\nwant %v", sent, r.decode(got), want)
			}
		}
	}
	// If the answer to a last request comes next, there was no reply too many.
	for _, conn := range r.sockets {
		r.send(conn, penguard.Message{Type: penguard.GSRegister})
		if got := r.decode(r.receive(conn)); got.Error != "Name is not valid." {
			t.Errorf("a reply that is not in the transcript: %v", got)
		}
	}
	if replies != 14 {
		t.Errorf("compared %d replies, want 14", replies)
	}
}
