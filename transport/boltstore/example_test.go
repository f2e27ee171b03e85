package boltstore_test

import (
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/boltstore"
)

func ExampleOpen() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()

	store, err := boltstore.Open(filepath.Join(dir, "replica", "state.db"))
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	if err := store.Commit([]transport.Write{{Key: "term", Value: []byte("7")}}); err != nil {
		log.Fatal(err)
	}
	records, err := store.Load()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", records)
	// Output: [{term 7}]
}
