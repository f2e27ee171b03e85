package logfile

import (
	"bytes"
	"slices"
	"testing"
)

// The last payload holds a whole record, as a dishonest member's entry might.
func sample() (payloads [][]byte, file []byte, ends []int) {
	payloads = [][]byte{[]byte("first"), {End, escape, End ^ mask, 0}, {}, Append([]byte{End}, TagEntry, []byte("smuggled"))}
	for _, p := range payloads {
		file = Append(file, TagEntry, p)
		ends = append(ends, len(file))
	}
	return payloads, file, ends
}

func scan(file []byte, chunk int) (good [][]byte, damaged int, whole int64) {
	var s Scanner
	for part := range slices.Chunk(file, chunk) {
		for _, r := range s.Scan(part) {
			if r.Damaged {
				damaged++
			} else {
				good = append(good, r.Data)
			}
		}
	}
	return good, damaged, s.Whole()
}

func TestCutAtAnyByte(t *testing.T) {
	payloads, file, ends := sample()
	for cut := range len(file) + 1 {
		n, _ := slices.BinarySearch(ends, cut+1)
		good, damaged, whole := scan(file[:cut], 1+cut%7)
		if !slices.EqualFunc(good, payloads[:n], bytes.Equal) || damaged > 0 || (n > 0 && whole != int64(ends[n-1])) {
			t.Errorf("cut at %d: %q, %d damaged, whole up to %d", cut, good, damaged, whole)
		}
	}
}

func TestDamageIsReportedAndStaysLocal(t *testing.T) {
	payloads, file, _ := sample()
	for at := range len(file) - 1 {
		spoilt := bytes.Clone(file)
		spoilt[at] ^= 4
		good, damaged, _ := scan(spoilt, len(file))
		if damaged == 0 || len(good) < len(payloads)-2 {
			t.Errorf("byte %d: %d good and %d damaged records", at, len(good), damaged)
		}
		for _, p := range good {
			if !slices.ContainsFunc(payloads, func(want []byte) bool { return bytes.Equal(p, want) }) {
				t.Errorf("byte %d: read %q, which was never written", at, p)
			}
		}
	}
}

func TestEndlessGarbageIsNotKept(t *testing.T) {
	var s Scanner
	s.Scan(make([]byte, 3*maxFramed))
	records := s.Scan(Append([]byte{End}, TagEntry, []byte("after")))
	if len(records) != 2 || !records[0].Damaged || len(records[0].Data) > 0 || string(records[1].Data) != "after" {
		t.Errorf("got %d records", len(records))
	}
}

func FuzzScan(f *testing.F) {
	_, file, _ := sample()
	f.Add(file, []byte("next"))
	f.Fuzz(func(t *testing.T, garbage, payload []byte) {
		good, _, _ := scan(Append(append(bytes.Clone(garbage), End), TagEntry, payload), 64)
		if len(payload) < maxFramed/2 && (len(good) == 0 || !bytes.Equal(good[len(good)-1], payload)) {
			t.Error("the record after the garbage is lost")
		}
	})
}
