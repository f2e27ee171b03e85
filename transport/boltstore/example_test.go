package boltstore_test

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/boltstore"
)

func ExampleOpen() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()

	store, err := boltstore.Open(filepath.Join(dir, "replica", "state.db"))
	if err != nil {
		panic(err)
	}
	defer store.Close()
	if err := store.Commit([]transport.Write{{Key: "term", Value: []byte("7")}}); err != nil {
		panic(err)
	}
	records, err := store.Load()
	fmt.Printf("%s %v\n", records, err)
	// Output: [{term 7}] <nil>
}
