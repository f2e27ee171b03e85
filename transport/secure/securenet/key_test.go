package securenet_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stepnet/stepnet/transport/secure/securenet"
)

const digits = "00112233445566778899aabbccddeeff0123456789abcdef0123456789abcdef"

func keyFile(t *testing.T, contents string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "group.key")
	if err := os.WriteFile(path, []byte(contents), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func widen(text string) string { return strings.Join(strings.Split(text, ""), "\x00") }

func TestReadKeyHoweverItWasSaved(t *testing.T) {
	for name, contents := range map[string]string{
		"bare":            digits,
		"CRLF":            digits + "\r\n",
		"BOM":             "\ufeff" + digits + "\n",
		"upper case":      strings.ToUpper(digits),
		"spaces":          "\n \t" + digits + "\u00a0 \n\n",
		"UTF-16LE":        "\xff\xfe" + widen(digits+"\r\n") + "\x00",
		"UTF-16BE":        "\xfe\xff\x00" + widen(digits+"\r\n"),
		"UTF-16, no mark": widen(digits) + "\x00",
	} {
		if key, err := securenet.ReadKey(keyFile(t, contents)); err != nil || key.Hex() != digits {
			t.Errorf("%s: got %q, %v", name, key.Hex(), err)
		}
	}
}

func TestReadKeyNamesTheCause(t *testing.T) {
	for _, c := range []struct{ contents, cause string }{
		{"", "empty"},
		{"\ufeff \r\n", "empty"},
		{digits[:63], "too short: it has 63"},
		{digits + "0", "too long: it has 65"},
		{digits[:40] + "g" + digits[41:], "character 41"},
		{digits + "\n" + digits, "character 65"},
		{strings.Repeat(digits, 100), "too large"},
	} {
		_, err := securenet.ReadKey(keyFile(t, c.contents))
		if err == nil || !strings.Contains(err.Error(), c.cause) || !strings.Contains(err.Error(), "group.key") {
			t.Errorf("got %v, want %q and the file's name", err, c.cause)
		} else if strings.Contains(err.Error(), digits[:12]) {
			t.Errorf("the error shows the key: %v", err)
		}
	}
	if _, err := securenet.ReadKey(filepath.Join(t.TempDir(), "absent")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("missing file: got %v", err)
	}
	if _, err := securenet.ReadKey(t.TempDir()); err == nil {
		t.Error("a folder was taken for a key")
	}
}

func TestKeyGivenAsPathIsNotRepeated(t *testing.T) {
	t.Chdir(t.TempDir())
	_, err := securenet.ReadKey(digits)
	if !errors.Is(err, fs.ErrNotExist) || strings.Contains(err.Error(), digits) {
		t.Errorf("got %v", err)
	}
}

func TestWriteKey(t *testing.T) {
	path, key := filepath.Join(t.TempDir(), "group.key"), securenet.NewKey()
	if err := securenet.WriteKey(path, nil); err == nil {
		t.Error("a nil key was written")
	}
	if err := securenet.WriteKey(path, key); err != nil {
		t.Fatal(err)
	}
	if err := securenet.WriteKey(path, securenet.NewKey()); !errors.Is(err, fs.ErrExist) {
		t.Errorf("second write: got %v", err)
	}
	if got, err := securenet.ReadKey(path); err != nil || got.Hex() != key.Hex() {
		t.Errorf("read back another key, or %v", err)
	}
	if info, err := os.Stat(path); err != nil || (runtime.GOOS != "windows" && info.Mode().Perm() != 0o600) {
		t.Errorf("got %v, %v; want mode 0600", info, err)
	}
}

func TestWriteKeyFollowsNoLink(t *testing.T) {
	link, target := filepath.Join(t.TempDir(), "link"), filepath.Join(t.TempDir(), "target")
	if err := os.Symlink(target, link); err != nil {
		t.Skip(err)
	}
	if err := securenet.WriteKey(link, securenet.NewKey()); !errors.Is(err, fs.ErrExist) {
		t.Errorf("got %v", err)
	}
}
