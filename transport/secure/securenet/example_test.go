package securenet_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"

	"github.com/stepnet/stepnet/transport/secure/securenet"
)

func ExampleReadKey() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	path := filepath.Join(dir, "group.key")

	if err := securenet.WriteKey(path, securenet.NewKey()); err != nil {
		panic(err)
	}
	fmt.Println(securenet.ReadKey(path))
	// Output: secure.Key(hidden) <nil>
}

func ExampleTLSConfig() {
	cfg := securenet.TLSConfig(securenet.NewKey())
	near, far := net.Pipe()
	go func() {
		conn := tls.Client(near, cfg)
		defer conn.Close()
		_, _ = io.WriteString(conn, "hello")
	}()
	text, err := io.ReadAll(tls.Server(far, cfg))
	fmt.Println(string(text), err)
	// Output: hello <nil>
}
