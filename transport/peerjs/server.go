package peerjs

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/coder/websocket"
)

// maxFrameBytes is many times the largest honest offer.
const maxFrameBytes = 64 << 10

// server is where a PeerServer is.
type server struct {
	url    url.URL
	client *http.Client
}

func parseServer(text string, client *http.Client) (server, error) {
	const want = "want the URL of a PeerServer, such as ws://127.0.0.1:9000 or wss://HOST/PATH"
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" {
		return server{}, fmt.Errorf("Config.Server is %q: %s", text, want)
	}
	switch u.Scheme {
	case "ws", "wss", "http", "https":
		return server{url: *u, client: client}, nil
	}
	return server{}, fmt.Errorf("Config.Server has the scheme %q: %s", u.Scheme, want)
}

// String leaves out the key and any password.
func (s server) String() string { return s.url.Scheme + "://" + s.url.Host + s.url.EscapedPath() }

func isLoopback(host string) bool {
	ip, _ := netip.ParseAddr(host)
	return ip.IsLoopback() || strings.EqualFold(host, "localhost")
}

// socket is one connection to the server.
type socket struct {
	ws      *websocket.Conn
	timeout time.Duration
}

func (s server) dial(ctx context.Context, id, token string, timeout time.Duration) (*socket, error) {
	u, query := s.url.JoinPath("peerjs"), s.url.Query()
	query.Set("key", cmp.Or(query.Get("key"), "peerjs"))
	query.Set("id", id)
	query.Set("token", token)
	u.RawQuery = query.Encode()

	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	ws, response, err := websocket.Dial(ctx, u.String(), &websocket.DialOptions{HTTPClient: s.client}) //nolint:bodyclose // Dial does
	var withURL *url.Error
	switch {
	case errors.As(err, &withURL):
		return nil, withURL.Err // the URL holds the token
	case err != nil && response != nil:
		return nil, fmt.Errorf("no PeerServer answers at this path: HTTP status %d", response.StatusCode)
	case err != nil:
		return nil, err
	}
	ws.SetReadLimit(-1) // read has its own, which spares the connection
	return &socket{ws: ws, timeout: timeout}, nil
}

// read skips the frames that make no sense. The server passes on whatever a
// client sends, so they are no reason to leave it.
func (s *socket) read(ctx context.Context) (frame, error) {
	for {
		_, r, err := s.ws.Reader(ctx)
		if err != nil {
			return frame{}, err
		}
		data, err := io.ReadAll(io.LimitReader(r, maxFrameBytes))
		if err == nil && len(data) == maxFrameBytes {
			_, err = io.Copy(io.Discard, r)
		}
		if err != nil {
			return frame{}, err
		}
		if f, err := decodeFrame(data); err == nil {
			return f, nil
		}
	}
}

// write outlasts its caller's context, since giving up halfway through a frame
// would end the connection that other links need.
func (s *socket) write(ctx context.Context, f frame) error {
	data, err := json.Marshal(f)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.timeout)
	defer cancel()
	return s.ws.Write(ctx, websocket.MessageText, data)
}

// heartbeat keeps the id from expiring. The server never answers one, so a ping
// finds out whether it is still there.
func (s *socket) heartbeat(ctx context.Context) error {
	if err := s.write(ctx, frame{Type: frameHeartbeat}); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	return s.ws.Ping(ctx)
}
