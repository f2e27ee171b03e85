package tcp

import (
	"bytes"
	"encoding/hex"
	"os"
	"strings"
	"testing"

	"github.com/stepnet/stepnet/internal/links"
)

var samples = []hello{
	{address: "127.0.0.1:7000", token: links.Token{1, 2, 3, 15: 16}},
	{call: links.Token{1}.Digest(), rival: links.Token{2}.Digest()},
	{},
	{refusal: links.Taken},
	{refusal: refusedNeedsTLS},
}

func TestGoldenHellos(t *testing.T) {
	golden, err := os.ReadFile("testdata/hello.hex")
	if err != nil {
		t.Fatal(err)
	}
	lines := strings.Fields(string(golden))
	for i, h := range samples {
		if got := hex.EncodeToString(h.encode()); i >= len(lines) || got != lines[i] {
			t.Errorf("line %d is now %s", i+1, got)
		}
		if got, err := readHello(bytes.NewReader(h.encode())); got != h || err != nil {
			t.Errorf("%+v was read as %+v, %v", h, got, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, h := range samples {
		f.Add(h.encode())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		h, err := readHello(bytes.NewReader(data))
		if err != nil {
			return
		}
		again, err := readHello(bytes.NewReader(h.encode()))
		if err != nil || again.address != h.address || again.call != h.call || again.refusal != h.refusal {
			t.Errorf("%+v became %+v, %v", h, again, err)
		}
	})
}
