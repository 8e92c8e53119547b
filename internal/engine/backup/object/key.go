package object

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
)

const keySize, fingerprintSize = 32, 8

// A Key encrypts and authenticates objects. A nil *Key only checksums them.
type Key struct{ secret [keySize]byte }

// ParseKey reads 64 hex digits. It takes no passphrase, which could be guessed.
func ParseKey(text []byte) (*Key, error) {
	secret, err := hex.DecodeString(string(bytes.TrimSpace(text)))
	if err != nil || len(secret) != keySize {
		return nil, errors.New("a key is 64 hex digits, such as 'openssl rand -hex 32' prints")
	}
	return &Key{[keySize]byte(secret)}, nil
}

func (k *Key) derive(purpose string, context []byte) []byte {
	mac := hmac.New(sha256.New, k.secret[:])
	mac.Write([]byte(purpose))
	mac.Write(context)
	return mac.Sum(nil)
}

// fingerprint tells a wrong key from damage. It is zero for no key.
func (k *Key) fingerprint() (fingerprint [fingerprintSize]byte) {
	if k != nil {
		copy(fingerprint[:], k.derive("fingerprint", nil))
		fingerprint[0] |= 1
	}
	return fingerprint
}

// cipher has a key of its own for each context, so nonces can simply count.
func (k *Key) cipher(context []byte) cipher.AEAD {
	block, _ := aes.NewCipher(k.derive("object", context)) // neither fails for a key of 32 bytes
	aead, _ := cipher.NewGCM(block)
	return aead
}
