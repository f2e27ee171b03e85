package filesearchnet

import (
	"errors"
	"io"
	"testing"

	"github.com/stepnet/stepnet/transport"
)

type filesThatGive struct{ err error }

func (f filesThatGive) Do(transport.FileRequest) transport.FileResult {
	return transport.FileResult{Err: f.err}
}

func TestAnEarlySyncThatFailsIsReportedByTheRealOne(t *testing.T) {
	w := &writeBehind{Files: filesThatGive{nil}, sync: filesThatGive{io.ErrShortWrite}}
	check(t, w.Do(transport.FileRequest{Op: transport.FileWrite, Name: "f", Data: make([]byte, syncEveryBytes)}).Err)
	check(t, w.Do(transport.FileRequest{Op: transport.FileSync, Name: "other"}).Err)
	if err := w.Do(transport.FileRequest{Op: transport.FileSync, Name: "f"}).Err; !errors.Is(err, io.ErrShortWrite) {
		t.Errorf("the sync gives %v", err)
	}
}
