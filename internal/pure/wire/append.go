// Package wire reads and writes the protobuf wire format, for the protocols'
// hand-written codecs.
//
// The Append functions leave out a zero value, as proto3 does. The Put
// functions always write, for required and repeated fields.
package wire

import (
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/stepnet/stepnet/transport"
)

// Field is a field number.
type Field = protowire.Number

// PutUint writes a uint64, uint32, enum or, sign-extended, an int32 or int64.
func PutUint(dst []byte, f Field, v uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(dst, f, protowire.VarintType), v)
}

// PutBool writes a bool.
func PutBool(dst []byte, f Field, v bool) []byte { return PutUint(dst, f, protowire.EncodeBool(v)) }

// PutBytes writes a bytes field.
func PutBytes(dst []byte, f Field, v []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(dst, f, protowire.BytesType), v)
}

// PutLength begins a bytes field, whose size bytes must follow.
func PutLength(dst []byte, f Field, size int) []byte {
	return protowire.AppendVarint(protowire.AppendTag(dst, f, protowire.BytesType), uint64(size))
}

// PutString writes a string.
func PutString(dst []byte, f Field, v string) []byte {
	return protowire.AppendString(protowire.AppendTag(dst, f, protowire.BytesType), v)
}

// AppendUint is PutUint unless v is zero.
func AppendUint(dst []byte, f Field, v uint64) []byte {
	if v == 0 {
		return dst
	}
	return PutUint(dst, f, v)
}

// AppendSint writes a sint64 unless it is zero.
func AppendSint(dst []byte, f Field, v int64) []byte {
	return AppendUint(dst, f, protowire.EncodeZigZag(v))
}

// AppendBool is PutBool unless v is false.
func AppendBool(dst []byte, f Field, v bool) []byte {
	return AppendUint(dst, f, protowire.EncodeBool(v))
}

// AppendFixed64 writes a fixed64, or the bits of a double, unless v is zero.
func AppendFixed64(dst []byte, f Field, v uint64) []byte {
	if v == 0 {
		return dst
	}
	return protowire.AppendFixed64(protowire.AppendTag(dst, f, protowire.Fixed64Type), v)
}

// AppendBytes is PutBytes unless v is empty.
func AppendBytes(dst []byte, f Field, v []byte) []byte {
	if len(v) == 0 {
		return dst
	}
	return PutBytes(dst, f, v)
}

// AppendString is PutString unless v is empty.
func AppendString(dst []byte, f Field, v string) []byte {
	if v == "" {
		return dst
	}
	return PutString(dst, f, v)
}

// Begin opens a nested message. Append its fields, then call End with start.
func Begin(dst []byte, f Field) (_ []byte, start int) {
	dst = append(protowire.AppendTag(dst, f, protowire.BytesType), 0)
	return dst, len(dst)
}

// End closes the nested message that Begin opened.
func End(dst []byte, start int) []byte {
	size := len(dst) - start
	// Begin left one byte for the length; a longer one moves the body up.
	if extra := protowire.SizeVarint(uint64(size)) - 1; extra > 0 {
		dst = append(dst, make([]byte, extra)...)
		copy(dst[start+extra:], dst[start:start+size])
	}
	protowire.AppendVarint(dst[:start-1], uint64(size))
	return dst
}

// CheckVersion refuses, by name, a format that is newer than known.
func CheckVersion(format string, got, known uint64) error {
	if got > known {
		return fmt.Errorf("%w: %s version %d is newer than version %d, which this program reads",
			transport.ErrVersion, format, got, known)
	}
	return nil
}
