package object

import (
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/klauspost/compress/s2"
)

var (
	// ErrDamaged means that an object is not what was written under its name.
	ErrDamaged = errors.New("damaged")
	// ErrKey means that an object is intact, and was written with another key or none.
	ErrKey = errors.New("wrong key")
)

// Every object is a header and then frames:
//
//	header  | "ECVB" | version 1 | key's fingerprint 8 | salt 16 | checksum 4 |
//	frame   | size 4 | content | method 1 | GCM's tag 16, or checksum 4 |
//
// A frame's tag or checksum also covers its number, the header and the object's name, so nothing can be swapped.
const (
	magic         = "ECVB"
	version       = 1
	saltSize      = 16
	fingerprintAt = len(magic) + 1
	headerSize    = fingerprintAt + fingerprintSize + saltSize + crc32.Size
	frameOverhead = 4 + 1 + 16

	methodRaw, methodSnappy = 0, 1
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// An envelope seals and opens the frames of one object.
type envelope struct {
	header []byte
	aead   cipher.AEAD // nil without a key
	seed   uint32      // the checksum of the header and the name
}

func newEnvelope(key *Key, name string) envelope {
	fingerprint, salt := key.fingerprint(), make([]byte, saltSize)
	rand.Read(salt)
	header := slices.Concat([]byte(magic), []byte{version}, fingerprint[:], salt)
	return envelopeOf(key, name, binary.LittleEndian.AppendUint32(header, crc32.Checksum(header, castagnoli)))
}

func envelopeOf(key *Key, name string, header []byte) envelope {
	// Without the header's own checksum, after which a CRC is the same for every header.
	context := slices.Concat(header[:headerSize-crc32.Size], []byte(name))
	if key == nil {
		return envelope{header: header, seed: crc32.Checksum(context, castagnoli)}
	}
	return envelope{header: header, aead: key.cipher(context)}
}

func nonce(frame uint32) []byte {
	nonce := make([]byte, 12)
	binary.LittleEndian.PutUint32(nonce, frame)
	return nonce
}

func (e envelope) checksum(frame uint32, body []byte) uint32 {
	return crc32.Update(crc32.Update(e.seed, castagnoli, nonce(frame)[:4]), castagnoli, body)
}

// frameRoom is the spare capacity with which appendFrame does not allocate.
func frameRoom(content int) int { return s2.MaxEncodedLen(content) + frameOverhead }

// appendFrame adds at most frameOverhead to the content.
func (e envelope) appendFrame(out []byte, frame uint32, content []byte) []byte {
	out = slices.Grow(out, frameRoom(len(content)))
	room := out[len(out)+4 : cap(out)]
	body := append(s2.EncodeSnappy(room, content), methodSnappy)
	if len(body) > len(content) {
		body = append(append(room[:0], content...), methodRaw)
	}
	if e.aead != nil {
		body = e.aead.Seal(body[:0], nonce(frame), body, nil)
	} else {
		body = binary.LittleEndian.AppendUint32(body, e.checksum(frame, body))
	}
	out = binary.LittleEndian.AppendUint32(out, uint32(len(body)))
	return out[:len(out)+len(body)] // the body is in place
}

// seal returns an object with a frame for each content.
func seal(key *Key, name string, contents ...[]byte) []byte {
	e := newEnvelope(key, name)
	out := slices.Clone(e.header)
	for i, content := range contents {
		out = e.appendFrame(out, uint32(i), content)
	}
	return out
}

// A frameReader takes an object apart, and decrypts it in place.
type frameReader struct {
	envelope
	name    string
	rest    []byte
	frame   uint32
	scratch []byte
}

func openFrames(key *Key, name string, stored []byte) (*frameReader, error) {
	r := &frameReader{name: name}
	const sumAt = headerSize - crc32.Size
	if len(stored) < headerSize || string(stored[:len(magic)]) != magic ||
		crc32.Checksum(stored[:sumAt], castagnoli) != binary.LittleEndian.Uint32(stored[sumAt:]) {
		return nil, r.damaged("its header is bad")
	}
	if stored[len(magic)] != version {
		return nil, fmt.Errorf("%s has format %d, which needs a newer release", name, stored[len(magic)])
	}
	switch fingerprint := [fingerprintSize]byte(stored[fingerprintAt:]); {
	case fingerprint == key.fingerprint():
	case key == nil:
		return nil, fmt.Errorf("%w: the backup is encrypted, and no key was given", ErrKey)
	case fingerprint == [fingerprintSize]byte{}:
		return nil, fmt.Errorf("%w: the backup is not encrypted, and a key was given", ErrKey)
	default:
		return nil, fmt.Errorf("%w: the backup is encrypted with another", ErrKey)
	}
	r.envelope, r.rest = envelopeOf(key, name, stored[:headerSize]), stored[headerSize:]
	return r, nil
}

func (r *frameReader) damaged(why string) error {
	return fmt.Errorf("%s is %w: %s", r.name, ErrDamaged, why)
}

// next returns a frame's content, of at most limit bytes. It is valid until the next call.
func (r *frameReader) next(limit int) ([]byte, error) {
	if len(r.rest) < 4 || uint64(binary.LittleEndian.Uint32(r.rest)) > uint64(len(r.rest)-4) {
		return nil, r.damaged("it ends too soon")
	}
	end := 4 + int(binary.LittleEndian.Uint32(r.rest))
	body, intact := r.unseal(r.rest[4:end])
	if !intact || len(body) == 0 {
		return nil, r.damaged("a checksum does not match")
	}
	r.rest, r.frame = r.rest[end:], r.frame+1

	content, method := body[:len(body)-1], body[len(body)-1]
	if method == methodRaw && len(content) <= limit {
		return content, nil
	}
	if length, err := s2.DecodedLen(content); method == methodSnappy && err == nil && length <= limit {
		if r.scratch, err = s2.Decode(r.scratch, content); err == nil {
			return r.scratch, nil
		}
	}
	return nil, r.damaged("a frame cannot be unpacked")
}

func (r *frameReader) unseal(sealed []byte) (body []byte, intact bool) {
	if r.aead != nil {
		body, err := r.aead.Open(sealed[:0], nonce(r.frame), sealed, nil)
		return body, err == nil
	}
	sumAt := len(sealed) - crc32.Size
	if sumAt < 0 {
		return nil, false
	}
	return sealed[:sumAt], r.checksum(r.frame, sealed[:sumAt]) == binary.LittleEndian.Uint32(sealed[sumAt:])
}
