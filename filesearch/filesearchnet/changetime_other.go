//go:build !linux && !darwin

package filesearchnet

import "io/fs"

func changeTime(fs.FileInfo) int64 { return 0 }
