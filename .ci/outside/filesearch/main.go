// Command filesearch finds a file two hops away and fetches it.
package main

import (
	"bytes"
	"context"
	"os"
	"path/filepath"

	"example.com/outside/internal/try"
	"github.com/stepnet/stepnet/filesearch"
	"github.com/stepnet/stepnet/filesearch/filesearchnet"
)

func main() { try.Main(run) }

func run(ctx context.Context, dir string) {
	const name = "Blue Train.flac"
	music := bytes.Repeat([]byte("C E G "), 100_000)
	far, middle, near := try.Get(os.MkdirTemp(dir, "")), try.Get(os.MkdirTemp(dir, "")), try.Get(os.MkdirTemp(dir, ""))
	try.Do(os.WriteFile(filepath.Join(far, name), music, 0o600))

	var chain []*filesearchnet.Node
	for i, folder := range []string{far, middle, near} {
		chain = append(chain, try.Get(filesearchnet.Open(ctx, filesearchnet.Config{Dir: folder})))
		if i > 0 {
			try.Get(chain[i].Join(ctx, chain[i-1].Addr().String()))
		}
	}

	seeker := chain[2]
	var results []filesearch.Result
	try.Get(seeker.Search(ctx, "blue train", func(r filesearch.Result) { results = append(results, r) }))
	try.Equal(len(results), 1)
	try.Equal(results[0].Distance, 2)
	try.Get(seeker.Fetch(ctx, results[0], nil))
	try.Equal(try.Get(os.ReadFile(filepath.Join(near, name))), music)

	for _, node := range chain {
		try.Do(node.Close())
	}
}
