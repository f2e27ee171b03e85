package entry

import "encoding/binary"

const (
	// MaxPieceBytes is the size of a piece, unless a post names a smaller one.
	MaxPieceBytes = 256 << 10
	// MaxPieces lets a file's list of hashes fit one message.
	MaxPieces = 1 << 16
)

// File is what a post says of a file's contents.
type File struct {
	Size       int64
	PieceBytes int
	// Root is the HASH of the pieces' hashes, one after another.
	Root Hash
}

// Hash returns file_hash. It is computed, never taken from a post, so no post
// can tie a true hash to a false size.
func (f File) Hash() Hash {
	size := binary.BigEndian.AppendUint64(nil, uint64(f.Size))
	return HashOf(binary.BigEndian.AppendUint32(size, uint32(f.PieceBytes)), f.Root[:])
}

// Pieces returns the number of pieces.
func (f File) Pieces() int { return int((f.Size + int64(f.PieceBytes) - 1) / int64(f.PieceBytes)) }

// Piece returns where piece i lies.
func (f File) Piece(i int) (offset int64, length int) {
	offset = int64(i) * int64(f.PieceBytes)
	return offset, int(min(f.Size-offset, int64(f.PieceBytes)))
}

// Matches reports whether hashes are those of the file's pieces.
func (f File) Matches(hashes []byte) bool {
	return len(hashes) == f.Pieces()*len(Hash{}) && HashOf(hashes) == f.Root
}
