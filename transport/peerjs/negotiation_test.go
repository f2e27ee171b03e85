package peerjs

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/pion/webrtc/v4"

	"github.com/stepnet/stepnet/internal/links"
	"github.com/stepnet/stepnet/internal/linktest"
	"github.com/stepnet/stepnet/internal/must"
	"github.com/stepnet/stepnet/internal/peerserver"
	"github.com/stepnet/stepnet/transport"
)

// client is a client of the server whose frames a test writes itself.
type client struct {
	*socket
	t  *testing.T
	id transport.Addr
	// connection is the id that tell puts in its frames.
	connection string
}

func newClient(t *testing.T, url string) client {
	t.Helper()
	s := must.Get(parseServer(url, nil))
	c := client{t: t, id: transport.Addr(rand.Text()), connection: "dc_first"}
	c.socket = must.Get(s.dial(t.Context(), string(c.id), "token", time.Minute))
	t.Cleanup(func() { _ = c.ws.CloseNow() })
	c.await(frameOpen)
	return c
}

func (c client) tell(to transport.Addr, kind frameType, p payload) {
	c.t.Helper()
	p.Type, p.ConnectionID = dataConnection, c.connection
	must.Do(c.t, c.write(c.t.Context(), frame{Type: kind, Dst: string(to), Payload: p}))
}

func (c client) await(kind frameType) payload {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), time.Minute)
	defer cancel()
	for {
		f, err := c.read(ctx)
		if err != nil {
			c.t.Fatalf("waiting for %s: %v", kind, err)
		}
		if f.Type == kind {
			return f.Payload
		}
	}
}

func newOffer(t *testing.T) (*channel, payload) {
	t.Helper()
	r := must.Get(newRTC(nil, true, time.Minute))
	c := must.Get(r.newChannel())
	t.Cleanup(func() { _ = c.Close() })
	sdp := must.Get(c.offer("test"))
	return c, payload{SDP: &sdp, Serialization: rawSerialization, Reliable: true, Version: version}
}

// call sends its one candidate before the offer, and ignores those of the other
// end, so only the early one can open the channel.
func (c client) call(to transport.Addr) *channel {
	c.t.Helper()
	ch, offer := newOffer(c.t)
	candidate := <-ch.candidates
	if !strings.Contains(candidate.Candidate, " 127.") {
		c.t.Fatalf("the candidate %q is not on loopback", candidate.Candidate)
	}
	c.tell(to, frameCandidate, payload{Candidate: &candidate})
	c.tell(to, frameOffer, offer)
	must.Do(c.t, ch.describe(*c.await(frameAnswer).SDP))
	select {
	case err := <-ch.opened:
		if err != nil {
			c.t.Fatal(err)
		}
	case <-ch.done:
		c.t.Fatal("the channel did not open")
	}
	return ch
}

func TestNewOfferReplacesTheLink(t *testing.T) {
	t.Parallel()
	url := peerserver.URL(t)
	a, caller := user(t, Config{Server: url, Linger: time.Millisecond}), newClient(t, url)
	caller.call(a.Addr())
	a.Up(caller.id)
	caller.connection = "dc_restarted"
	caller.call(a.Addr())
	a.Down(caller.id, transport.ErrLinkReset, "connected anew")
	a.Up(caller.id)
}

func TestCandidateOvertakesItsOffer(t *testing.T) {
	t.Parallel()
	url := peerserver.URL(t)
	a, caller := user(t, Config{Server: url, Linger: time.Millisecond}), newClient(t, url)
	c := caller.call(a.Addr())
	a.Up(caller.id)
	a.Say(caller.id, strings.Repeat("x", 3*pieceBytes))
	for total := 0; total < 3*pieceBytes; {
		n, err := c.pieces.Read(c.piece)
		if total += n; err != nil || n > 16_300 {
			t.Fatalf("a piece has %d bytes: %v", n, err)
		}
	}
	_ = c.Close()
	a.Down(caller.id, transport.ErrLinkReset, "without closing")
}

func TestNewerVersionIsRefusedByName(t *testing.T) {
	t.Parallel()
	url := peerserver.URL(t)
	log, logger := newJournal()
	a, caller := user(t, Config{Server: url, Logger: logger}), newClient(t, url)
	_, offer := newOffer(t)
	offer.Version++
	caller.tell(a.Addr(), frameOffer, offer)
	refusal := caller.await(frameAnswer)
	log.await(t, "version 2 is newer")

	a.Say(caller.id, "hello")
	refusal.ConnectionID = caller.await(frameOffer).ConnectionID
	must.Do(t, caller.write(t.Context(), frame{Type: frameAnswer, Dst: a.Addr().String(), Payload: refusal}))
	a.Down(caller.id, transport.ErrVersion, "version 1")
}

func TestNonsenseFromAPeerIsSkipped(t *testing.T) {
	t.Parallel()
	url := peerserver.URL(t)
	log, logger := newJournal()
	a, caller := user(t, Config{Server: url, Logger: logger}), newClient(t, url)
	for _, p := range []string{`7`, `{"sdp":"text"}`, `{"msg":"` + strings.Repeat("x", 2*maxFrameBytes) + `"}`} {
		text := `{"type":"OFFER","dst":"` + a.Addr().String() + `","payload":` + p + `}`
		must.Do(t, caller.ws.Write(t.Context(), websocket.MessageText, []byte(text)))
	}
	caller.tell(a.Addr(), frameAnswer, payload{})
	for range 2 * maxEarly {
		caller.tell(a.Addr(), frameCandidate, payload{})
	}
	garbled := &webrtc.SessionDescription{Type: webrtc.SDPTypeOffer, SDP: "\x1b[2J"}
	caller.tell(a.Addr(), frameOffer, payload{SDP: garbled, Serialization: rawSerialization, Reliable: true})
	a.Down(caller.id, transport.ErrUnreachable, "description is unusable")
	if len(log) > 0 {
		t.Errorf("the server's connection was disturbed: %s", <-log)
	}
}

// oneSided is a connection that can die without the server's noticing.
type oneSided struct{ net.Conn }

func (oneSided) Close() error { return nil }

func TestReconnectWhileStillRegistered(t *testing.T) {
	t.Parallel()
	url := peerserver.URL(t)
	first := make(chan net.Conn, 1)
	dials := 0
	httpClient := &http.Client{Transport: &http.Transport{
		DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, addr)
			if dials++; dials > 1 || err != nil {
				return conn, err
			}
			first <- conn
			return oneSided{conn}, nil
		},
	}}
	log, logger := newJournal()
	a, b := user(t, Config{Server: url, HTTPClient: httpClient, Logger: logger}), user(t, Config{Server: url})
	conn := <-first
	defer conn.Close()
	_ = conn.SetDeadline(time.Now())
	log.await(t, "lost the PeerServer")
	linktest.Exchange(a, b, a.Addr(), b.Addr())
}

func TestHeartbeatsGoOn(t *testing.T) {
	t.Parallel()
	heard := make(journal, 10)
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ws, err := websocket.Accept(w, r, nil)
		if err != nil {
			return
		}
		defer func() { _ = ws.CloseNow() }()
		for err = ws.Write(r.Context(), websocket.MessageText, []byte(`{"type":"OPEN"}`)); err == nil; {
			var data []byte
			_, data, err = ws.Read(r.Context())
			_, _ = heard.Write(append([]byte(r.URL.Path+" "+r.URL.Query().Get("key")+" "), data...))
		}
	}))
	defer web.Close()
	open(t, "", Config{Server: web.URL + "/my app/?key=k"})
	for range 2 {
		heard.await(t, `/my app/peerjs k {"type":"HEARTBEAT"}`)
	}
}

func sampleFrames() []frame {
	id, mid, line := connectionID(links.Token{1, 15: 2}), "0", uint16(0)
	return []frame{
		{Type: frameHeartbeat},
		{Type: frameOffer, Dst: "b", Payload: payload{
			Type: dataConnection, ConnectionID: id, SDP: &webrtc.SessionDescription{Type: webrtc.SDPTypeOffer, SDP: "v=0"},
			Label: id, Serialization: rawSerialization, Reliable: true, Version: version,
		}},
		{Type: frameCandidate, Dst: "b", Payload: payload{
			Type: dataConnection, ConnectionID: id,
			Candidate: &webrtc.ICECandidateInit{Candidate: "candidate:1", SDPMid: &mid, SDPMLineIndex: &line},
		}},
		{Type: frameAnswer, Dst: "a", Payload: payload{Type: dataConnection, ConnectionID: id, Refusal: links.Busy}},
	}
}

func TestGoldenFrames(t *testing.T) {
	golden := must.Get(os.ReadFile("testdata/frames.jsonl"))
	lines := strings.Split(string(golden), "\n")
	for i, f := range sampleFrames() {
		if got, _ := json.Marshal(f); i >= len(lines) || string(got) != strings.TrimSpace(lines[i]) {
			t.Errorf("line %d is now %s", i+1, got)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, sample := range sampleFrames() {
		sample.Src = "a"
		data, _ := json.Marshal(sample)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		got, err := decodeFrame(data)
		if err != nil {
			return
		}
		if strings.ContainsAny(got.Src, "@\n\x1b") {
			t.Errorf("took the source %q", got.Src)
		}
		if got.Payload.checkOffer() == nil && got.Payload.SDP == nil {
			t.Error("took an offer without a description")
		}
		if token := tokenOf(got.Payload.ConnectionID); tokenOf(connectionID(token)) != token {
			t.Errorf("the token of %q does not survive", got.Payload.ConnectionID)
		}
	})
}
