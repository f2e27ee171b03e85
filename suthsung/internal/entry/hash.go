// Package entry defines what a room's log is made of: signed entries, their
// stamps, and the hashes that name users, rooms and files.
package entry

import (
	"crypto/ed25519"
	"crypto/sha3"
	"encoding/binary"
	"encoding/hex"
	"math/bits"
)

const salt = "suthsung"

// Hash is a value of HASH, or a sum of such values as a big-endian number.
type Hash [32]byte

// HashOf is HASH: SHA3-256 of the parts, one after another, and then the salt.
func HashOf(parts ...[]byte) (sum Hash) {
	h := sha3.New256()
	for _, part := range parts {
		_, _ = h.Write(part) // documented never to fail
	}
	_, _ = h.Write([]byte(salt))
	h.Sum(sum[:0])
	return sum
}

func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// Add returns h+o modulo 2^256.
func (h Hash) Add(o Hash) Hash {
	var word, carry uint64
	for i := len(h) - 8; i >= 0; i -= 8 {
		word, carry = bits.Add64(binary.BigEndian.Uint64(h[i:]), binary.BigEndian.Uint64(o[i:]), carry)
		binary.BigEndian.PutUint64(h[i:], word)
	}
	return h
}

// Sub returns h-o modulo 2^256.
func (h Hash) Sub(o Hash) Hash {
	var word, borrow uint64
	for i := len(h) - 8; i >= 0; i -= 8 {
		word, borrow = bits.Sub64(binary.BigEndian.Uint64(h[i:]), binary.BigEndian.Uint64(o[i:]), borrow)
		binary.BigEndian.PutUint64(h[i:], word)
	}
	return h
}

// UserID is HASH(username) followed by HASH(public key).
type UserID [64]byte

// Author is a user as others know it.
type Author struct {
	ID   UserID
	Name string
	Key  ed25519.PublicKey
}

// NewAuthor derives the id, so a name and a key cannot claim another's.
func NewAuthor(name string, key []byte) *Author {
	a := &Author{Name: name, Key: append(ed25519.PublicKey(nil), key...)}
	nameHash, keyHash := HashOf([]byte(name)), HashOf(key)
	copy(a.ID[copy(a.ID[:], nameHash[:]):], keyHash[:])
	return a
}

// Signer is an author with its private key.
type Signer struct {
	*Author
	Private ed25519.PrivateKey
}

// NewSigner returns the signer with this name and key.
func NewSigner(name string, key ed25519.PrivateKey) Signer {
	return Signer{NewAuthor(name, key[ed25519.SeedSize:]), key}
}

// Device is one session of a user.
type Device struct {
	User    UserID
	Session uint32
}
