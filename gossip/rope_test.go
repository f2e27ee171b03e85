package gossip

import "testing"

func TestRopeSlicesAcrossPieces(t *testing.T) {
	const whole = "abcdefghi"
	var r rope
	r.add(nil, []byte("abc"), []byte("d"), nil, []byte("efghi"), nil)
	for offset := range len(whole) + 1 {
		for size := range len(whole) + 2 {
			if got, want := string(r.slice(offset, size)), whole[offset:min(offset+size, len(whole))]; got != want {
				t.Errorf("%d bytes from %d are %q, want %q", size, offset, got, want)
			}
		}
	}
}
