// Package securenet is the part of package secure that touches the outside
// world: it makes keys, keeps them in files, and turns one into a TLS
// configuration for TCP.
package securenet

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/stepnet/stepnet/transport/secure"
)

// maxKeyFile is far more than a key takes in any encoding. It stops a wrong path
// from filling the memory.
const maxKeyFile = 4096

// NewKey returns a new random key.
func NewKey() *secure.Key {
	var secret [32]byte
	_, _ = rand.Read(secret[:])                              // documented never to fail
	key, _ := secure.ParseKey(hex.EncodeToString(secret[:])) // which are 64 hex digits
	return key
}

// ReadKey reads a file that holds 64 hex digits, however an editor saved it. Its
// errors name the file and the cause, and never quote the contents.
func ReadKey(path string) (*secure.Key, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("key file: %w", err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxKeyFile+1))
	if err != nil {
		return nil, fmt.Errorf("key file: %w", err)
	}
	key, err := secure.ParseKey(string(data))
	if err != nil {
		return nil, fmt.Errorf("key file %q: %w", path, err)
	}
	return key, nil
}

// WriteKey saves key in a new file that only its owner can read. It never
// overwrites: if path exists, even as a link, the error matches fs.ErrExist.
func WriteKey(path string, key *secure.Key) error {
	if key.Hex() == "" {
		return errNoKey
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return fmt.Errorf("securenet: %w", err)
	}
	_, err = io.WriteString(f, key.Hex()+"\n")
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return fmt.Errorf("securenet: %w", errors.Join(err, os.Remove(path)))
	}
	return nil
}

var errNoKey = errors.New("securenet: no key: use one from NewKey, ReadKey or secure.ParseKey")
