package filesearchnet

import (
	"io/fs"
	"syscall"
)

// changeTime shows a write even if the writer put the time of modification back.
func changeTime(info fs.FileInfo) int64 {
	if s, ok := info.Sys().(*syscall.Stat_t); ok {
		return s.Ctimespec.Nano()
	}
	return 0
}
