package transport

import "fmt"

// FileOp is an operation on bulk data.
type FileOp uint8

// The operations. A missing file gives an error that matches fs.ErrNotExist.
const (
	// FileStat only reports Size and Version.
	FileStat FileOp = iota + 1
	// FileRead reads Length bytes at Offset, or fewer at the end of the file.
	FileRead
	// FileWrite writes Data at Offset, creating the file and its folders. Until
	// a FileSync, a crash may lose any part of it.
	FileWrite
	// FileTruncate sets the size to Offset, creating the file like FileWrite.
	FileTruncate
	// FileSync makes the file and its contents durable.
	FileSync
	// FileRename durably moves the file to NewName, creating its folders. If
	// that name is taken, the error matches fs.ErrExist.
	FileRename
	// FileReplace is FileRename over whatever has that name, atomically.
	FileReplace
	// FileRemove durably deletes the file.
	FileRemove
)

func (op FileOp) String() string {
	names := [...]string{"stat", "read", "write", "truncate", "sync", "rename", "replace", "remove"}
	if op < FileStat || op > FileRemove {
		return fmt.Sprintf("FileOp(%d)", uint8(op))
	}
	return names[op-FileStat]
}

// FileRequest asks for one operation. Names are relative to the node's folder,
// with slashes, and cannot leave it.
type FileRequest struct {
	// ID is the machine's own choice, and comes back in the result.
	ID   ID
	Op   FileOp
	Name string
	// Each operation says which of the rest it uses. No number may be negative.
	NewName string
	Offset  int64
	Length  int
	Data    []byte
	// Kept means that the machine leaves Data unchanged until it has the result, so the
	// driver need not copy it. Otherwise Data is lent, like all that a machine returns.
	Kept bool
}

// FileResult answers the request with the same ID.
type FileResult struct {
	ID ID
	// Data is what a FileRead found. It is lent for the call.
	Data []byte
	// Size and Version describe the file after a FileStat or FileRead. Version
	// differs once the file has been modified.
	Size    int64
	Version int64
	Err     error
}

// FileUser is a machine that keeps bulk data, too large to hold in memory, in
// files. Its requests run in order, without holding up its other input, and a
// failure does not cancel later ones. It limits how many are outstanding.
type FileUser interface {
	// FileRequests drains the requests made since the last call.
	FileRequests() []FileRequest
	// FileDone is like a command: to send, the machine makes itself due.
	FileDone(now Now, result FileResult)
}

// Files carries out a machine's file requests, one at a time.
type Files interface {
	// Do blocks until the request is done. The result's Data lasts until the
	// next call.
	Do(request FileRequest) FileResult
}
