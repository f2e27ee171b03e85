package sim

import (
	"encoding/binary"
	"hash/crc32"
)

// These hashes are the same in every process and on every platform. They tell
// honest inputs apart, and are no defence against chosen ones.

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// hashBytes folds data into h.
func hashBytes(h uint64, data []byte) uint64 {
	const long = 256 // from here on, the processor's CRC instructions are faster
	h += uint64(len(data))
	if len(data) >= long {
		return mix(h, uint64(crc32.Checksum(data, castagnoli))<<32|uint64(crc32.ChecksumIEEE(data)))
	}
	for ; len(data) >= 8; data = data[8:] {
		h = fold(h, binary.LittleEndian.Uint64(data))
	}
	var tail uint64
	for _, b := range data {
		tail = tail<<8 | uint64(b)
	}
	return mix(h, tail)
}

// hashString folds s into h.
func hashString(h uint64, s string) uint64 {
	h += uint64(len(s))
	for ; len(s) >= 8; s = s[8:] {
		h = fold(h, binary.LittleEndian.Uint64([]byte(s[:8])))
	}
	var tail uint64
	for i := range len(s) {
		tail = tail<<8 | uint64(s[i])
	}
	return fold(h, tail)
}

func fold(h, word uint64) uint64 {
	h = (h ^ word) * 0x9e3779b97f4a7c15
	return h ^ h>>29
}
