package boltstore_test

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stepnet/stepnet/transport/boltstore"
)

func TestAFullDiskAtCreationLeavesNothingBehind(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "store.db")
	var usual syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual); err != nil {
		t.Fatal(err)
	}
	if err := syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 1000, Max: usual.Max}); err != nil {
		t.Skip(err)
	}
	_, full := boltstore.Open(path)
	if err := syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual); err != nil || !errors.Is(full, syscall.EFBIG) {
		t.Fatalf("on a full disk: %v; afterwards: %v", full, err)
	}
	store, err := boltstore.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	if names, _ := os.ReadDir(dir); len(names) != 1 {
		t.Errorf("the folder holds %v", names)
	}
}
