package host

import (
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// renameIfFree renames in one step that cannot overwrite. It reports false if it
// did nothing, as on a file system that lacks the call.
func renameIfFree(root *os.Root, from, to string) (bool, error) {
	source, sourceErr := root.Open(filepath.Dir(from))
	if sourceErr == nil {
		defer source.Close()
	}
	target, targetErr := root.Open(filepath.Dir(to))
	if targetErr == nil {
		defer target.Close()
	}
	if err := errors.Join(sourceErr, targetErr); err != nil {
		return false, err
	}
	err := unix.Renameat2(int(source.Fd()), filepath.Base(from), int(target.Fd()), filepath.Base(to), unix.RENAME_NOREPLACE)
	return err == nil, nil
}
