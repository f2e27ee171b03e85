package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"
)

const (
	requests = "requests/s"

	withCubic = "TCP with TLS, CUBIC"
	withBBR   = "TCP with TLS, BBR"
)

// connRows compare the net.Conn of rmp, with a key, with other encrypted streams.
func connRows() []row {
	// A distant link needs longer, or most of a round would be the search for its rate.
	const distantRound = 3 * time.Second
	clean := func(name, title, unit string, do streamWork, ratio float64) row {
		return row{
			name: name,
			contenders: []contender{
				do.by(ours, onLoopback, rmpStreams), do.by(quicGo, onLoopback, quicStreams), do.by(withTLS, onLoopback, tcpTLS("").streams),
			},
			goals: []goal{
				{work: title, unit: unit, ours: ours, peers: []string{quicGo}, ratio: ratio},
				{work: title, unit: unit, ours: ours, peers: []string{withTLS}},
			},
		}
	}
	distant := func(name, title, unit string, do streamWork) row {
		return row{
			name: name,
			contenders: []contender{
				do.by(ours, onDistantLink, rmpStreams),
				do.by(withCubic, onDistantLink, tcpTLS("cubic").streams), do.by(withBBR, onDistantLink, tcpTLS("bbr").streams),
			},
			goals: []goal{
				{work: title + ", against CUBIC", unit: unit, ours: ours, peers: []string{withCubic}, ratio: 3},
				{work: title + ", against BBR", unit: unit, ours: ours, peers: []string{withBBR}, ratio: 3},
			},
		}
	}
	return []row{
		clean("conn-bulk", "net.Conn, bulk", megabytes, bulk(cleanRound), 2),
		clean("conn-http-1", "net.Conn, HTTP from 1 client", requests, fetching{1, 1 << 10, cleanRound}.run, 1.2),
		clean("conn-http-16", "net.Conn, HTTP from 16 clients", requests, fetching{16, 1 << 10, cleanRound}.run, 1.2),
		distant("conn-loss-bulk", "net.Conn, 2% loss, bulk", megabytes, bulk(distantRound)),
		distant("conn-loss-http-small", "net.Conn, 2% loss, HTTP of 1 KiB", requests, fetching{16, 1 << 10, distantRound / 2}.run),
		distant("conn-loss-http-large", "net.Conn, 2% loss, HTTP of 256 KiB", requests, fetching{4, 256 << 10, distantRound}.run),
	}
}

// streamWork is something to do with the streams of a path.
type streamWork func(s *session, p path, open streams) (figures, error)

func (do streamWork) by(name string, on network, open streams) contender {
	return contender{name, func(s *session) (figures, error) {
		p, err := on(s)
		if err != nil {
			return nil, err
		}
		return do(s, p, open)
	}}
}

// bulk fills one stream. With its length, each message is as long as the buffer of a streamEnd.
func bulk(lasts time.Duration) streamWork {
	return func(s *session, p path, open streams) (figures, error) {
		return meet(s, p, open.pipe, flood{size: streamBuffer - 4, lasts: lasts}.run)
	}
}

// fetching is HTTP/1.1 by net/http. Each client has a connection, and one request at a time.
type fetching struct {
	clients   int
	bodyBytes int
	lasts     time.Duration
}

func (f fetching) run(s *session, p path, open streams) (figures, error) {
	listener, dial, err := open(s, p)
	if err != nil {
		return nil, err
	}
	body := bytes.Repeat([]byte{'x'}, f.bodyBytes)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain")
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		_, _ = w.Write(body) // the client checks what arrives
	})}
	go func() { _ = server.Serve(listener) }()
	s.onClose(server.Close)

	clients := make([]*http.Transport, f.clients)
	err = together(f.clients, func(i int) error {
		clients[i] = &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return dial() }}
		return f.fetch(s, clients[i]) // this one opens the connection
	})
	if err != nil {
		return nil, err
	}
	var count atomic.Int64
	began := time.Now()
	err = together(f.clients, func(i int) error {
		for {
			if err := f.fetch(s, clients[i]); err != nil || time.Since(began) > f.lasts {
				return err
			}
			count.Add(1)
		}
	})
	return figures{requests: float64(count.Load()) / f.lasts.Seconds()}, err
}

func (f fetching) fetch(ctx context.Context, client *http.Transport) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://bench.invalid/", nil)
	if err != nil {
		return err
	}
	response, err := client.RoundTrip(request)
	if err != nil {
		return err
	}
	n, err := io.Copy(io.Discard, response.Body)
	if err == nil && n != int64(f.bodyBytes) {
		err = fmt.Errorf("a body of %d bytes came as %d", f.bodyBytes, n)
	}
	return errors.Join(err, response.Body.Close())
}
