package securenet_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stepnet/stepnet/transport/secure"
	"github.com/stepnet/stepnet/transport/secure/securenet"
)

const greeting = "words for members only"

type recorder struct {
	net.Conn
	wire *bytes.Buffer
}

func (r recorder) Write(p []byte) (int, error) {
	r.wire.Write(p)
	return r.Conn.Write(p)
}

// outcome is what came of one end's attempt to exchange greetings.
type outcome struct {
	heard string
	wire  bytes.Buffer
	err   error
}

func (o *outcome) talk(raw net.Conn, role func(net.Conn, *tls.Config) *tls.Conn, cfg *tls.Config) {
	defer raw.Close()
	conn := role(recorder{raw, &o.wire}, cfg)
	if o.err = conn.SetDeadline(time.Now().Add(time.Minute)); o.err != nil {
		return
	}
	if _, o.err = io.WriteString(conn, greeting); o.err != nil {
		return
	}
	heard := make([]byte, len(greeting))
	n, err := io.ReadFull(conn, heard)
	o.heard, o.err = string(heard[:n]), err
}

func connect(t *testing.T, dialling, accepting *tls.Config) (client, server *outcome) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	near, dialErr := net.Dial("tcp", listener.Addr().String())
	if dialErr != nil {
		t.Fatal(dialErr)
	}
	far, err := listener.Accept()
	if err != nil {
		t.Fatal(errors.Join(err, near.Close()))
	}
	client, server = new(outcome), new(outcome)
	done := make(chan struct{})
	go func() {
		defer close(done)
		server.talk(far, tls.Server, accepting)
	}()
	client.talk(near, tls.Client, dialling)
	<-done
	return client, server
}

func TestTLSBetweenHoldersOfTheKey(t *testing.T) {
	key := securenet.NewKey()
	shared, lateClock := securenet.TLSConfig(key), securenet.TLSConfig(key)
	lateClock.Time = func() time.Time { return time.Unix(-1, 0) }
	for _, other := range []*tls.Config{shared, lateClock} {
		client, server := connect(t, other, shared)
		for _, end := range []*outcome{client, server} {
			if end.heard != greeting || bytes.Contains(end.wire.Bytes(), []byte(greeting)) {
				t.Errorf("heard %q, %v, or sent it in plain", end.heard, end.err)
			}
		}
	}
}

func TestTLSRefusesAllOthers(t *testing.T) {
	key := securenet.NewKey()
	member := securenet.TLSConfig(key)
	trusting := func(change func(*tls.Config)) *tls.Config {
		cfg := securenet.TLSConfig(securenet.NewKey())
		cfg.VerifyConnection = nil
		change(cfg)
		return cfg
	}
	oldTLS := securenet.TLSConfig(key)
	oldTLS.MinVersion, oldTLS.MaxVersion = tls.VersionTLS12, tls.VersionTLS12
	for name, other := range map[string]*tls.Config{
		"another key":    trusting(func(*tls.Config) {}),
		"no certificate": trusting(func(c *tls.Config) { c.Certificates = nil }),
		// Any client is shown the certificate, so it must be worthless alone.
		"a copy of the certificate": trusting(func(c *tls.Config) { c.Certificates[0].Certificate = member.Certificates[0].Certificate }),
		"TLS 1.2":                   oldTLS,
	} {
		otherClient, server := connect(t, other, member)
		client, otherServer := connect(t, member, other)
		for _, end := range []*outcome{otherClient, server, client, otherServer} {
			if end.heard != "" || end.err == nil {
				t.Errorf("%s: heard %q, %v", name, end.heard, end.err)
			}
		}
	}
}

func TestTLSErrorNamesTheKey(t *testing.T) {
	client, _ := connect(t, securenet.TLSConfig(securenet.NewKey()), securenet.TLSConfig(securenet.NewKey()))
	if client.err == nil || !strings.Contains(client.err.Error(), "same key") {
		t.Errorf("got %v", client.err)
	}
}

func TestTLSWithoutKeyAdmitsNobody(t *testing.T) {
	client, server := connect(t, securenet.TLSConfig(nil), securenet.TLSConfig(&secure.Key{}))
	if client.err == nil || server.err == nil || !strings.Contains(server.err.Error(), "no key") {
		t.Errorf("got %v and %v", client.err, server.err)
	}
}

// Releases can talk to each other only while they derive the same key pair.
func TestTLSIdentityIsPinned(t *testing.T) {
	key, err := secure.ParseKey(digits)
	if err != nil {
		t.Fatal(err)
	}
	cert, err := x509.ParseCertificate(securenet.TLSConfig(key).Certificates[0].Certificate[0])
	if err != nil {
		t.Fatal(err)
	}
	const want = "302a300506032b65700321007c0b1d81f338fc5c7612379c2156625f2946e2077f710760e66c344c5bff52ab"
	if got := hex.EncodeToString(cert.RawSubjectPublicKeyInfo); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
