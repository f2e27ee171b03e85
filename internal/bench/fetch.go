package main

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"time"

	"github.com/stepnet/stepnet/filesearch"
	"github.com/stepnet/stepnet/filesearch/filesearchnet"
)

const (
	fetchedName    = "file"
	downloadBuffer = 1 << 20
)

func fetchRow() row {
	const (
		work       = "filesearch, fetch"
		plain      = "net/http"
		overlapped = "net/http, overlapped"
	)
	return row{
		name: "filesearch-fetch",
		contenders: []contender{
			{ours, fetch},
			{plain, func(s *session) (figures, error) { return download(s, saveInTurn) }},
			{overlapped, func(s *session) (figures, error) { return download(s, saveOverlapped) }},
			hashing("SHA-256", sha256.New()),
		},
		goals: []goal{
			{work: work, unit: megabytes, ours: ours, peers: []string{plain}, ratio: 1},
			{work: work + ", against a pipeline", unit: megabytes, ours: ours, peers: []string{overlapped}, ratio: 1},
			{work: work, unit: megabytes, ours: ours, peers: []string{"SHA-256"}},
		},
	}
}

// share opens a filesearch node on a folder that fill has prepared.
func share(s *session, fill func(dir string) error) (*filesearchnet.Node, string, error) {
	dir, err := s.tempDir()
	if err == nil {
		err = fill(dir)
	}
	if err != nil {
		return nil, "", err
	}
	node, err := filesearchnet.Open(s, filesearchnet.Config{Dir: dir})
	if err == nil {
		s.onClose(node.Close)
	}
	return node, dir, err
}

func writeContent(dir string) error {
	file, err := os.Create(filepath.Join(dir, fetchedName))
	if err != nil {
		return err
	}
	_, err = io.Copy(file, content())
	return errors.Join(err, file.Sync(), file.Close())
}

// warmMemory has the kernel touch and free more memory than the fetched file will take. A
// virtual machine gives idle memory back to its host, and the first write to it is then ten
// times slower. That would count against whichever contender takes longer to set up.
func warmMemory() error {
	file, err := os.CreateTemp("", "stepnet-bench-")
	if err != nil {
		return err
	}
	piece := make([]byte, 1<<20)
	for size := 0; size < 2*fileBytes && err == nil; size += len(piece) {
		_, err = file.Write(piece)
	}
	return errors.Join(err, file.Close(), os.Remove(file.Name()))
}

func checkFetched(dir string) error {
	file, err := os.Open(filepath.Join(dir, fetchedName))
	if err != nil {
		return err
	}
	defer file.Close()
	return checkContent(file)
}

func fetch(s *session) (figures, error) {
	holder, _, err := share(s, writeContent)
	if err != nil {
		return nil, err
	}
	fetcher, dir, err := share(s, func(string) error { return nil })
	if err != nil {
		return nil, err
	}
	if err := warmMemory(); err != nil {
		return nil, err
	}
	began := time.Now()
	if _, err := fetcher.Fetch(s, filesearch.Result{Name: fetchedName, Holder: holder.Addr()}, nil); err != nil {
		return nil, err
	}
	return throughput(fileBytes, began), checkFetched(dir)
}

// download gets the file from an http.FileServer, which sends it with sendfile.
func download(s *session, save func(*os.File, hash.Hash, io.Reader) error) (figures, error) {
	served, err := s.tempDir()
	if err != nil {
		return nil, err
	}
	dir, err := s.tempDir()
	if err != nil {
		return nil, err
	}
	if err := writeContent(served); err != nil {
		return nil, err
	}
	want, sum := sha256.New(), sha256.New()
	if _, err := io.Copy(want, content()); err != nil {
		return nil, err
	}
	server := httptest.NewServer(http.FileServer(http.Dir(served)))
	defer server.Close()
	request, err := http.NewRequestWithContext(s, http.MethodGet, server.URL+"/"+fetchedName, nil)
	if err != nil {
		return nil, err
	}
	if err := warmMemory(); err != nil {
		return nil, err
	}

	began := time.Now()
	response, err := server.Client().Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	file, err := os.Create(filepath.Join(dir, fetchedName))
	if err != nil {
		return nil, err
	}
	if err := errors.Join(save(file, sum, response.Body), file.Sync(), file.Close()); err != nil {
		return nil, err
	}
	if !bytes.Equal(sum.Sum(nil), want.Sum(nil)) {
		return nil, errors.New("the hash differs")
	}
	return throughput(fileBytes, began), checkFetched(dir)
}

// saveInTurn is the usual way to download: it reads, writes and hashes on one goroutine.
func saveInTurn(file *os.File, sum hash.Hash, body io.Reader) error {
	_, err := io.CopyBuffer(io.MultiWriter(file, sum), body, make([]byte, downloadBuffer))
	return err
}

// saveOverlapped hashes on a second goroutine, and begins syncs on a third as the file grows.
func saveOverlapped(file *os.File, sum hash.Hash, body io.Reader) error {
	const buffers, syncEvery = 4, 16 << 20
	free, filled, grown := make(chan []byte, buffers), make(chan []byte, buffers), make(chan struct{}, 1)
	for range buffers {
		free <- make([]byte, downloadBuffer)
	}
	receive := func() error {
		defer close(filled)
		defer close(grown)
		for size := 0; size < fileBytes; size += downloadBuffer {
			buf := <-free
			if _, err := io.ReadFull(body, buf); err != nil {
				return err
			}
			if _, err := file.Write(buf); err != nil {
				return err
			}
			filled <- buf
			if size%syncEvery == 0 && len(grown) == 0 {
				grown <- struct{}{}
			}
		}
		return nil
	}
	hashFilled := func() error {
		for buf := range filled {
			sum.Write(buf)
			free <- buf
		}
		return nil
	}
	syncEarly := func() error {
		for range grown {
			if err := file.Sync(); err != nil {
				return err
			}
		}
		return nil
	}
	stages := []func() error{receive, hashFilled, syncEarly}
	return together(len(stages), func(i int) error { return stages[i]() })
}
