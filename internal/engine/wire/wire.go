// Package wire reads the variable-length integers that stored structures are made of.
// They are written with encoding/binary's AppendUvarint and AppendVarint.
package wire

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed is the error of a Reader that met truncated or out-of-range input.
var ErrMalformed = errors.New("malformed")

// A Reader consumes a buffer. After its first error it returns zeroes, so callers check Err once.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader returns a Reader over buf.
func NewReader(buf []byte) *Reader { return &Reader{rest: buf} }

// Uint64 reads an unsigned integer.
func (r *Reader) Uint64() uint64 {
	value, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.Fail()
		return 0
	}
	r.rest = r.rest[size:]
	return value
}

// Signed reads a signed integer.
func (r *Reader) Signed() int64 {
	value, size := binary.Varint(r.rest)
	if size <= 0 {
		r.Fail()
		return 0
	}
	r.rest = r.rest[size:]
	return value
}

// Int reads an unsigned integer that may not exceed limit.
func (r *Reader) Int(limit int64) int64 {
	value := r.Uint64()
	if limit < 0 || value > uint64(limit) {
		r.Fail()
		return 0
	}
	return int64(value)
}

// Count reads the length of a list. Each item takes a byte or more, which bounds what a caller allocates.
func (r *Reader) Count() int { return int(r.Int(int64(len(r.rest)))) }

// Skip passes over so many integers.
func (r *Reader) Skip(count int) {
	for ; count > 0 && !r.failed; count-- {
		r.Uint64()
	}
}

// Len returns how many bytes are left.
func (r *Reader) Len() int { return len(r.rest) }

// More reports whether input is left.
func (r *Reader) More() bool { return len(r.rest) > 0 }

// Fail marks the input as malformed.
func (r *Reader) Fail() { r.rest, r.failed = nil, true }

// Err returns ErrMalformed if any read failed.
func (r *Reader) Err() error {
	if r.failed {
		return ErrMalformed
	}
	return nil
}

// Append appends each value as an unsigned integer.
func Append[T ~int | ~int64 | ~uint32 | ~uint64](buf []byte, values ...T) []byte {
	for _, value := range values {
		buf = binary.AppendUvarint(buf, uint64(value))
	}
	return buf
}
