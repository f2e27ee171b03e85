package sim_test

import (
	"errors"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/stepnet/stepnet/transport"
	"github.com/stepnet/stepnet/transport/host"
	"github.com/stepnet/stepnet/transport/sim"
)

type request = transport.FileRequest

func writeAt(offset int64, text string) request {
	return request{Op: transport.FileWrite, Name: "f", Offset: offset, Data: []byte(text)}
}

func (s *stage) request(requests ...request) {
	s.do(0, func(p *puppet) { p.requests = requests })
	s.Wait(time.Second)
}

func (s *stage) file(name string) string {
	data, ok := s.Node(0).Files().Get(name)
	if !ok {
		return "missing"
	}
	return strings.ReplaceAll(string(data), "\x00", "_")
}

func TestFilesAnswerLikeARealFolder(t *testing.T) {
	names := rapid.SampledFrom([]string{"a", "b", "dir/c", "../out"})
	requests := rapid.Custom(func(t *rapid.T) request {
		return request{
			Op:   transport.FileOp(rapid.IntRange(1, int(transport.FileRemove)).Draw(t, "op")),
			Name: names.Draw(t, "name"), NewName: names.Draw(t, "new name"),
			Offset: rapid.Int64Range(0, 9).Draw(t, "offset"), Length: rapid.IntRange(0, 9).Draw(t, "length"),
			Data: rapid.SliceOfN(rapid.Byte(), 0, 5).Draw(t, "data"),
		}
	})
	rapid.Check(t, func(rt *rapid.T) {
		root, err := os.OpenRoot(t.TempDir())
		if err != nil {
			rt.Fatal(err)
		}
		defer root.Close()
		disk, simulated := host.NewDir(root, 0o600), new(sim.Files)
		for _, r := range rapid.SliceOfN(requests, 10, 30).Draw(rt, "requests") {
			want, got := disk.Do(r), simulated.Do(r)
			same := string(got.Data) == string(want.Data) && got.Size == want.Size && (got.Err == nil) == (want.Err == nil)
			if r.Name != "../out" && r.NewName != "../out" && !errors.Is(got.Err, fs.ErrNotExist) {
				same = same && errors.Is(got.Err, fs.ErrExist) == errors.Is(want.Err, fs.ErrExist)
			}
			if !same {
				rt.Fatalf("%+v: got %+v, want %+v", r, got, want)
			}
		}
	})
}

// crashOutcomes lists what the file f can hold after the requests and a crash.
func crashOutcomes(t *testing.T, requests func() []request) map[string]bool {
	t.Helper()
	outcomes := make(map[string]bool)
	for seed := range uint64(400) {
		s := newStage(t, sim.Plan{Seed: seed})
		s.request(requests()...)
		s.Apply(sim.Action{Node: 0, Fault: sim.Crash})
		outcomes[s.file("f")] = true
	}
	return outcomes
}

func TestCrashLosesAnyPartOfWhatWasNotSynced(t *testing.T) {
	sync := request{Op: transport.FileSync, Name: "f"}
	for name, c := range map[string]struct {
		requests func() []request
		allowed  string
		required []string
	}{
		"append": {
			func() []request { return []request{writeAt(0, "ab"), sync, writeAt(2, "cd"), writeAt(4, "ef")} },
			`ab([c_]([d_]([e_]f?)?)?)?`,
			[]string{"ab", "abc", "abcde", "abcdef", "ab__ef"},
		},
		"overwrite": {
			func() []request { return []request{writeAt(0, "abcd"), sync, writeAt(1, "XY")} },
			`a[bX][cY]d`,
			[]string{"abcd", "aXcd", "aXYd"},
		},
		"truncate": {
			func() []request {
				return []request{writeAt(0, "abcd"), sync, {Op: transport.FileTruncate, Name: "f", Offset: 1}}
			},
			`a|abcd`,
			[]string{"a", "abcd"},
		},
		"new file": {
			func() []request { return []request{writeAt(0, "ab")} },
			`missing|([a_]b?)?`,
			[]string{"missing", "", "a", "ab"},
		},
		"renamed without a sync": {
			func() []request {
				return []request{
					{Op: transport.FileWrite, Name: "tmp", Data: []byte("ab")},
					{Op: transport.FileRename, Name: "tmp", NewName: "f"},
				}
			},
			`([a_]b?)?`,
			[]string{"", "ab"},
		},
	} {
		outcomes, allowed := crashOutcomes(t, c.requests), regexp.MustCompile("^("+c.allowed+")$")
		for outcome := range outcomes {
			if !allowed.MatchString(outcome) {
				t.Errorf("%s: a crash left %q", name, outcome)
			}
		}
		for _, outcome := range c.required {
			if !outcomes[outcome] {
				t.Errorf("%s: no crash left %q", name, outcome)
			}
		}
	}
}

func TestFullDiskFailsWritesHalfway(t *testing.T) {
	s := newStage(t, sim.Plan{})
	s.Apply(sim.Action{Node: 0, Fault: sim.DiskFull, For: time.Second / 2})
	s.request(writeAt(0, "abcd"))
	s.request(writeAt(4, "ef"))
	if r := s.puppets[0].results; !errors.Is(r[0].Err, sim.ErrDiskFull) || r[1].Err != nil || s.file("f") != "ab__ef" {
		t.Errorf("results %+v, file %q", r, s.file("f"))
	}
}

func TestFileResultsDoNotWaitBehindDatagrams(t *testing.T) {
	s := newStage(t, sim.Plan{})
	s.puppets[0].paused = true
	s.send(1, 0, "waits")
	s.Wait(time.Second)
	if s.request(writeAt(0, "a")); len(s.puppets[0].results) != 1 {
		t.Error("a machine that pauses until its write is done would wait for ever")
	}
}

func TestFileRequestsRunInOrderAndMayShareBytes(t *testing.T) {
	s := newStage(t, sim.Plan{})
	shared := []byte("ab")
	s.request(
		request{Op: transport.FileWrite, Name: "f", Data: shared},
		request{Op: transport.FileWrite, Name: "f", Offset: 2, Data: shared},
		request{Op: transport.FileRead, Name: "f", Length: 9},
	)
	if got := string(s.puppets[0].results[2].Data); got != "abab" {
		t.Errorf("read %q", got)
	}
	if string(shared) == "ab" || string(s.puppets[0].lastLent) == "abab" {
		t.Error("a lent buffer was left intact")
	}
}

func TestKeptBytesStayTheMachines(t *testing.T) {
	s := newStage(t, sim.Plan{})
	kept := []byte("ab")
	s.request(request{Op: transport.FileWrite, Name: "f", Data: kept, Kept: true}, request{Op: transport.FileRead, Name: "f", Length: 9})
	if got := string(s.puppets[0].results[1].Data); got != "ab" || string(kept) != "ab" {
		t.Errorf("read %q, and the machine has %q", got, kept)
	}
}

func TestWipeEmptiesTheFolder(t *testing.T) {
	s := newStage(t, sim.Plan{})
	s.Node(0).Files().Put("f", []byte("a"))
	if s.Apply(sim.Action{Node: 0, Fault: sim.Wipe}); len(s.Node(0).Files().Names()) > 0 || s.Node(0).Wipes() != 1 {
		t.Errorf("files %q after %d wipes", s.Node(0).Files().Names(), s.Node(0).Wipes())
	}
}
