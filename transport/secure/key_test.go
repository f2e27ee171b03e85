package secure

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"
)

func TestKeyNeverPrints(t *testing.T) {
	key, err := ParseKey(strings.Repeat("41", 32))
	if err != nil {
		t.Fatal(err)
	}
	type private struct {
		value   Key
		pointer *Key
	}
	for _, v := range []any{key, *key, Config{Key: key}, private{*key, key}, &private{*key, key}, []Key{*key}} {
		var out bytes.Buffer
		for _, verb := range strings.Fields("%v %+v %#v %s %q %x %X %d %p %c") {
			fmt.Fprintf(&out, verb+"\n", v)
		}
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "v", v)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "v", v)
		if err := json.NewEncoder(&out).Encode(v); err != nil {
			t.Fatal(err)
		}
		for _, trace := range []string{"4141414141414141", "3431343134313431", "AAAAAAAA", "65 65 65", "0x41, 0x41"} {
			if strings.Contains(out.String(), trace) {
				t.Errorf("%T shows the key:\n%s", v, &out)
			}
		}
	}
}

func FuzzParseKey(f *testing.F) {
	for _, text := range []string{"", testDigits, " " + strings.ToUpper(testDigits) + "\r\n", testDigits[1:], testDigits + "00", "é" + testDigits[2:]} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		key, err := ParseKey(text)
		if err != nil {
			return
		}
		if secret, err := key.bytes(); err != nil || len(secret) != 32 || !strings.EqualFold(key.Hex(), strings.TrimSpace(text)) {
			t.Errorf("%q became %q, %v", text, key.Hex(), err)
		}
	})
}
