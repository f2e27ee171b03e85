package filesearchnet_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"testing/fstest"

	"github.com/stepnet/stepnet/filesearch"
	"github.com/stepnet/stepnet/filesearch/filesearchnet"
)

func ExampleOpen() {
	if err := fetchFromANeighbour(context.Background()); err != nil {
		log.Fatal(err)
	}
	// Output: fetched Blue Train.flac with the keywords [jazz 1957]
}

func fetchFromANeighbour(ctx context.Context) error {
	base, err := os.MkdirTemp("", "filesearch")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(base) }()
	err = os.CopyFS(base, fstest.MapFS{
		"music/Blue Train.flac": {Data: []byte("...")},
		"music/metafile":        {Data: []byte("Blue Train.flac jazz,1957\n")},
		"downloads":             {Mode: os.ModeDir},
	})
	if err != nil {
		return err
	}
	holder, err := filesearchnet.Open(ctx, filesearchnet.Config{Dir: base + "/music"})
	if err != nil {
		return err
	}
	return errors.Join(download(ctx, base+"/downloads", holder.Addr().String(), "jazz train"), holder.Close())
}

func download(ctx context.Context, dir, peer, query string) error {
	node, err := filesearchnet.Open(ctx, filesearchnet.Config{Dir: dir})
	if err != nil {
		return err
	}
	// Closing leaves the overlay.
	defer node.Close()
	if _, err := node.Join(ctx, peer); err != nil {
		return err
	}
	var results []filesearch.Result
	_, err = node.Search(ctx, query, func(r filesearch.Result) { results = append(results, r) })
	if err != nil {
		return err // filesearch.ErrNotFound, if there are none
	}
	fetched, err := node.Fetch(ctx, results[0], nil)
	if err != nil {
		return err
	}
	fmt.Println("fetched", fetched.File.Name, "with the keywords", fetched.File.Keywords)
	return nil
}
