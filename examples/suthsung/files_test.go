package main

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAFileThatAppearsDuringTheDownloadIsKept(t *testing.T) {
	path := filepath.Join(t.TempDir(), "score")
	first, second := copyOut(path, strings.NewReader("mine")), copyOut(path, strings.NewReader("theirs"))
	left, _ := os.ReadDir(filepath.Dir(path))
	if got, _ := os.ReadFile(path); first != nil || !errors.Is(second, fs.ErrExist) || string(got) != "mine" || len(left) != 1 {
		t.Errorf("%v, then %v; the file has %q, and the folder %v", first, second, got, left)
	}
}

func TestAPeersNameForAFileStaysInTheFolder(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"", ".", "..", "../x", "/x", `..\x`, "a/b", ".profile", "a\nb", "\x1b[2J"} {
		if path, err := destination(dir, name); err == nil {
			t.Errorf("%q would be saved as %q", name, path)
		}
	}
}
