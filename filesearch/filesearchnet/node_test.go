package filesearchnet

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/stepnet/stepnet/filesearch"
	"github.com/stepnet/stepnet/filesearch/internal/layout"
	"github.com/stepnet/stepnet/transport"
)

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func put(tb testing.TB, dir, name, content string) {
	tb.Helper()
	path := filepath.Join(dir, name)
	check(tb, os.MkdirAll(filepath.Dir(path), 0o750))
	check(tb, os.WriteFile(path, []byte(content), 0o600))
}

func folderWith(tb testing.TB, files map[string]string) string {
	dir := tb.TempDir()
	for name, content := range files {
		put(tb, dir, name, content)
	}
	return dir
}

func open(tb testing.TB, cfg Config) *Node {
	tb.Helper()
	n, err := Open(tb.Context(), cfg)
	check(tb, err)
	tb.Cleanup(func() { check(tb, n.Close()) })
	return n
}

func search(t *testing.T, n *Node, query string) (results []filesearch.Result) {
	t.Helper()
	_, err := n.Search(t.Context(), query, func(r filesearch.Result) { results = append(results, r) })
	if !errors.Is(err, filesearch.ErrNotFound) {
		check(t, err)
	}
	return results
}

func expectNames(t *testing.T, n *Node, query string, want ...string) {
	t.Helper()
	var got []string
	for _, r := range search(t, n, query) {
		got = append(got, r.Name)
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("%q finds %q, not %q", query, got, want)
	}
}

func fetch(ctx context.Context, n *Node, name string, holder *Node) error {
	_, err := n.Fetch(ctx, filesearch.Result{Name: name, Holder: holder.Addr()}, nil)
	return err
}

func expectContent(t *testing.T, dir, name, want string) {
	t.Helper()
	if got, err := os.ReadFile(filepath.Join(dir, name)); err != nil || string(got) != want {
		t.Errorf("%q holds %.40q, not %.40q: %v", name, got, want, err)
	}
}

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it never fails
	return string(data)
}

func TestAFetchedFileIsSharedWithItsKeywordsFromThenOn(t *testing.T) {
	content, dir := noise(3<<20+1), t.TempDir()
	holder := open(t, Config{Dir: folderWith(t, map[string]string{"a b.ogg": content, "metafile": "a b.ogg jazz,live"})})
	relay, n := open(t, Config{Dir: t.TempDir()}), open(t, Config{Dir: dir})
	check(t, relay.Join(t.Context(), holder.Addr().String()))
	check(t, n.Join(t.Context(), strings.Replace(relay.Addr().String(), "127.0.0.1", "localhost", 1)))

	want := filesearch.Result{
		Name: "a b.ogg", Size: int64(len(content)), Hash: sha256.Sum256([]byte(content)), Holder: holder.Addr(), Distance: 2,
	}
	if diff := cmp.Diff([]filesearch.Result{want}, search(t, n, "JAZZ")); diff != "" {
		t.Fatal(diff)
	}
	reports := 0
	_, err := n.Fetch(t.Context(), want, func(filesearch.Progress) { reports++ })
	if check(t, err); reports == 0 {
		t.Error("no progress was reported")
	}
	expectContent(t, dir, "a b.ogg", content)
	check(t, holder.Close())
	check(t, n.Rescan(t.Context()))
	if found := search(t, relay, "live"); len(found) != 1 || found[0].Holder != n.Addr() {
		t.Errorf("the relay finds %v", found)
	}
	check(t, n.Close())

	put(t, dir, "metafile", "a b.ogg mine")
	expectNames(t, open(t, Config{Dir: dir}), "jazz live mine", "a b.ogg")
}

func TestChangesToTheFolderAreNoticed(t *testing.T) {
	dir := folderWith(t, map[string]string{"old.txt": "1", "kept.txt": "1", "metafile": "kept.txt red\nsub/new.txt red"})
	n := open(t, Config{Dir: dir, ScanInterval: time.Hour})
	expectNames(t, n, "red", "kept.txt")

	check(t, os.Remove(filepath.Join(dir, "old.txt")))
	put(t, dir, "sub/new.txt", "2")
	put(t, dir, "kept.txt", "2")
	check(t, n.Rescan(t.Context()))
	expectNames(t, n, "txt", "kept.txt", "sub/new.txt")
	expectNames(t, n, "red", "kept.txt", "sub/new.txt")
	if found := search(t, n, "kept"); found[0].Hash != sha256.Sum256([]byte("2")) || found[0].Holder != n.Addr() {
		t.Errorf("the changed file is %+v", found)
	}

	put(t, dir, "metafile", "kept.txt blue")
	check(t, n.Rescan(t.Context()))
	expectNames(t, n, "red")
	expectNames(t, n, "blue", "kept.txt")
	check(t, os.Remove(filepath.Join(dir, "metafile")))
	check(t, n.Rescan(t.Context()))
	expectNames(t, n, "blue")
}

func TestAFetchedFileThatIsDeletedAtOnceIsWithdrawn(t *testing.T) {
	dir := t.TempDir()
	holder, n := open(t, Config{Dir: folderWith(t, map[string]string{"f": "1"})}), open(t, Config{Dir: dir, ScanInterval: time.Hour})
	check(t, fetch(t.Context(), n, "f", holder))
	check(t, os.Remove(filepath.Join(dir, "f")))
	check(t, n.Rescan(t.Context()))
	expectNames(t, n, "f")
}

// Only the refused fetch can make this holder look at its folder again.
func TestAFileThatChangedAfterIndexingIsRefusedAndIndexedAgain(t *testing.T) {
	from, to := folderWith(t, map[string]string{"f": "old"}), t.TempDir()
	holder, n := open(t, Config{Dir: from, ScanInterval: time.Hour}), open(t, Config{Dir: to})
	put(t, from, "f", "newer")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	err := fetch(ctx, n, "f", holder)
	if !errors.Is(err, filesearch.ErrChanged) {
		t.Fatal(err)
	}
	for errors.Is(err, filesearch.ErrChanged) {
		err = fetch(ctx, n, "f", holder)
	}
	check(t, err)
	expectContent(t, to, "f", "newer")
}

func TestACancelledFetchResumes(t *testing.T) {
	content, dir := noise(8<<20), t.TempDir()
	holder := open(t, Config{Dir: folderWith(t, map[string]string{"f": content})})
	slow := open(t, Config{Dir: dir, Protocol: filesearch.Config{ChunkBytes: 16, WindowChunks: 1}})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := slow.Fetch(ctx, filesearch.Result{Name: "f", Holder: holder.Addr()}, func(p filesearch.Progress) {
		if p.Bytes > 0 {
			cancel()
		}
	})
	if _, missing := os.Stat(filepath.Join(dir, "f")); !errors.Is(err, context.Canceled) || missing == nil {
		t.Fatalf("%v; the file: %v", err, missing)
	}
	check(t, slow.Close())
	end, err := open(t, Config{Dir: dir}).Fetch(t.Context(), filesearch.Result{Name: "f", Holder: holder.Addr()}, nil)
	if check(t, err); end.Resumed == 0 {
		t.Error("the fetch began again")
	}
	expectContent(t, dir, "f", content)
}

func TestAnyNameWorks(t *testing.T) {
	names := []string{"-rf", ".hidden", "a b", "日本語.txt", strings.Repeat("n", 255), "sub/metafile", "a/b/c", "%s", "..x"}
	if runtime.GOOS == "linux" {
		names = append(names, "line\nbreak", "tab\t\x1b[2J", `back\slash "*?`, " padded ", "caf\xe9", "dir\xff/x", "Metafile")
	}
	from, to := t.TempDir(), t.TempDir()
	for i, name := range names {
		put(t, from, name, strings.Repeat("x", i))
	}
	holder, n := open(t, Config{Dir: from}), open(t, Config{Dir: to})
	for i, name := range names {
		if !slices.ContainsFunc(search(t, holder, name), func(r filesearch.Result) bool { return r.Name == name }) {
			t.Errorf("%q is not found", name)
		}
		check(t, fetch(t.Context(), n, name, holder))
		expectContent(t, to, name, strings.Repeat("x", i))
	}
}

func TestAFileInASubfolderIsFoundByItsOwnName(t *testing.T) {
	for _, name := range []string{"- to do.txt", "# 1.txt", "🎵", "+++"} {
		n := open(t, Config{Dir: folderWith(t, map[string]string{"sub/" + name: ""})})
		expectNames(t, n, name, "sub/"+name)
		expectNames(t, n, "sub/"+name, "sub/"+name)
	}
}

func TestTheFolderStaysSharedWhenItsPathChanges(t *testing.T) {
	t.Chdir(folderWith(t, map[string]string{"music/a.ogg": "1", "music/sub/b.ogg": "2"}))
	n := open(t, Config{Dir: "music", ScanInterval: time.Hour})
	if err := os.Rename("music", "moved"); err != nil {
		t.Skip("an open folder cannot be moved here:", err)
	}
	check(t, n.Rescan(t.Context()))
	expectNames(t, n, "ogg", "a.ogg", "sub/b.ogg")
}

func link(t *testing.T, target, dir, name string) {
	t.Helper()
	if err := os.Symlink(target, filepath.Join(dir, name)); err != nil {
		t.Skip("no symbolic links here:", err)
	}
}

func TestNoLinkSharesWhatIsOutside(t *testing.T) {
	outside := folderWith(t, map[string]string{"secret.txt": "secret", "words": "f.txt secret"})
	dir := folderWith(t, map[string]string{"f.txt": "public", "swapped.txt": "public"})
	link(t, filepath.Join(outside, "secret.txt"), dir, "file.txt")
	link(t, filepath.Join("..", filepath.Base(outside), "secret.txt"), dir, "relative.txt")
	link(t, filepath.Join(outside, "words"), dir, "metafile")
	link(t, outside, dir, "folder")
	link(t, ".", dir, "loop")
	link(t, "f.txt", dir, "inside.txt")
	var log bytes.Buffer
	holder := open(t, Config{Dir: dir, ScanInterval: time.Hour, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	check(t, holder.Rescan(t.Context()))
	if got := strings.Count(log.String(), "at=file.txt"); got != 1 {
		t.Errorf("%d warnings in two scans:\n%s", got, &log)
	}
	expectNames(t, holder, "txt", "f.txt", "inside.txt", "swapped.txt")
	expectNames(t, holder, "secret")

	check(t, os.Remove(filepath.Join(dir, "swapped.txt")))
	link(t, filepath.Join(outside, "secret.txt"), dir, "swapped.txt")
	n := open(t, Config{Dir: t.TempDir()})
	for _, name := range []string{"file.txt", "folder/secret.txt", "swapped.txt"} {
		if err := fetch(t.Context(), n, name, holder); err == nil {
			t.Errorf("%q was served", name)
		}
	}
}

func TestNoLinkLeadsAFetchOutside(t *testing.T) {
	holder := open(t, Config{Dir: folderWith(t, map[string]string{"f": "x", "sub/f": "x"})})
	for name, tc := range map[string]struct{ link, target string }{
		"f": {"f", "f"}, "sub/f": {"sub", "."}, "F": {layout.WorkDir, "."},
	} {
		outside, dir := t.TempDir(), t.TempDir()
		link(t, filepath.Join(outside, tc.target), dir, tc.link)
		err := fetch(t.Context(), open(t, Config{Dir: dir}), name, holder)
		if written, _ := os.ReadDir(outside); err == nil || len(written) > 0 {
			t.Errorf("through %s: %v, and outside there is %v", tc.link, err, written)
		}
	}
}

func TestFailuresNameTheirCause(t *testing.T) {
	dir := folderWith(t, map[string]string{"f": "mine"})
	holder, n := open(t, Config{Dir: folderWith(t, map[string]string{"f": "ours"})}), open(t, Config{Dir: dir})
	_, noFolder := Open(t.Context(), Config{Dir: filepath.Join(dir, "missing")})
	neighbours := func() error {
		_, err := holder.Status(t.Context())
		return err
	}
	for i, tc := range []struct{ got, want error }{
		{noFolder, fs.ErrNotExist},
		{fetch(t.Context(), n, "f", holder), filesearch.ErrExists},
		{fetch(t.Context(), n, "g", holder), filesearch.ErrNotFound},
		{fetch(t.Context(), n, "f", n), nil},
		{n.Join(t.Context(), n.Addr().String()), filesearch.ErrRefused},
		{holder.Leave(t.Context()), nil},
		{n.Join(t.Context(), holder.Addr().String()), filesearch.ErrRefused},
		{holder.Join(t.Context(), n.Addr().String()), filesearch.ErrLeaving},
		{holder.Close(), nil},
		{holder.Join(t.Context(), n.Addr().String()), transport.ErrClosed},
		{neighbours(), transport.ErrClosed},
	} {
		if !errors.Is(tc.got, tc.want) {
			t.Errorf("case %d: got %v, want %v", i, tc.got, tc.want)
		}
	}
	expectContent(t, dir, "f", "mine")
}

// BenchmarkFetch has both ends in one process, and includes the final sync.
func BenchmarkFetch(b *testing.B) {
	const size = 256 << 20
	content := noise(size)
	b.Run("sha256", func(b *testing.B) {
		data := []byte(content)
		for b.SetBytes(size); b.Loop(); {
			sha256.Sum256(data)
		}
	})
	b.Run("fetch", func(b *testing.B) {
		dir := b.TempDir()
		holder := open(b, Config{Dir: folderWith(b, map[string]string{"f": content})})
		n := open(b, Config{Dir: dir})
		for b.SetBytes(size); b.Loop(); {
			check(b, fetch(b.Context(), n, "f", holder))
			b.StopTimer()
			check(b, os.Remove(filepath.Join(dir, "f")))
			b.StartTimer()
		}
	})
}

// BenchmarkRescan is a look at a folder in which nothing has changed.
func BenchmarkRescan(b *testing.B) {
	for _, files := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(files), func(b *testing.B) {
			dir := b.TempDir()
			for i := range files {
				put(b, dir, fmt.Sprintf("%d/%d.txt", i/1000, i), "")
			}
			n := open(b, Config{Dir: dir, ScanInterval: time.Hour})
			for b.Loop() {
				check(b, n.Rescan(b.Context()))
			}
		})
	}
}
