//go:build !linux

package host

import "os"

// renameIfFree moves a file in a way that cannot overwrite, though a crash may
// leave it with both names. It reports false if it did nothing, as on a file
// system without hard links.
func renameIfFree(root *os.Root, from, to string) (bool, error) {
	if root.Link(from, to) != nil {
		return false, nil
	}
	return true, root.Remove(from)
}
