package secure

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"
)

const keyDigits = 64

// Key is the 256-bit secret of a group. It must be random, as securenet.NewKey
// makes it: one recorded packet lets anyone test guesses at full speed.
//
// Package fmt, loggers and encoders never show its bytes. Only [Key.Hex] does.
type Key struct {
	// digits is a pointer because fmt cannot call the methods of a value in an
	// unexported field. It walks the fields instead, but stops at this.
	digits *string
}

// ParseKey reads 64 hex digits, in either case, with any space around them. Its
// errors do not quote the text.
func ParseKey(text string) (*Key, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return nil, fmt.Errorf("secure: the key is empty: it must be %d hex digits", keyDigits)
	}
	if i := strings.IndexFunc(text, notHex); i >= 0 {
		return nil, fmt.Errorf("secure: character %d of the key is not a hex digit: it must be %d hex digits and nothing else",
			utf8.RuneCountInString(text[:i])+1, keyDigits)
	}
	if len(text) != keyDigits {
		size := "short"
		if len(text) > keyDigits {
			size = "long"
		}
		return nil, fmt.Errorf("secure: the key is too %s: it has %d hex digits, not %d", size, len(text), keyDigits)
	}
	return &Key{digits: new(strings.ToLower(text))}, nil
}

func notHex(r rune) bool { return !strings.ContainsRune("0123456789abcdefABCDEF", r) }

// Hex reveals the key, as [ParseKey] reads it. It is empty for a nil or zero Key.
func (k *Key) Hex() string {
	if k == nil || k.digits == nil {
		return ""
	}
	return *k.digits
}

// String returns a placeholder.
func (Key) String() string { return "secure.Key(hidden)" }

// Format writes the placeholder, whatever the verb.
func (k Key) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, k.String()) }

func (k *Key) bytes() ([]byte, error) {
	if k.Hex() == "" {
		return nil, errors.New("no key: set Config.Key to one from ParseKey or package securenet")
	}
	return hex.DecodeString(k.Hex())
}
