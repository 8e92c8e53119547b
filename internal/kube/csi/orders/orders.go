// Package orders is what the operator and a node's keeper tell each other, in two annotations of the keeper's pod. Either
// may be of another release.
package orders

import (
	"crypto/ecdh"
	"crypto/hpke"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/ecvolume/ecvolume/internal/base/pki"
)

const (
	// Annotation holds the Orders, which only the operator writes.
	Annotation = "ecvolume.io/orders"
	// ReportAnnotation holds the Report, which only the keeper writes.
	ReportAnnotation = "ecvolume.io/report"
)

// An EngineID names one generation of one VolumeAttachment. Once that is to stop, it is never to run again.
type EngineID string

// Orders are what a Report shows to be undone. An engine that they do not name goes on as it is.
type Orders struct {
	// Term is the Report's. A keeper in another term ignores them.
	Term int64    `json:"term"`
	Run  []Sealed `json:"run,omitempty"`
	// Stop waits for the disk's users and flushes. Abandon does neither. An engine that has ended is then forgotten.
	Stop    []EngineID `json:"stop,omitempty"`
	Abandon []EngineID `json:"abandon,omitempty"`
}

// A Report is a keeper's state.
type Report struct {
	// Term is when it began to run the node's engines, by the node's clock. It is zero, and so is the rest, while another does.
	Term int64 `json:"term,omitempty"`
	// Key is what Specs are sealed with.
	Key []byte `json:"key,omitempty"`
	// Obeyed is the Digest of the last orders that it has taken in.
	Obeyed  string   `json:"obeyed,omitempty"`
	Engines []Engine `json:"engines,omitempty"`
}

// An Engine is the state of one volume's, through all its processes.
type Engine struct {
	ID EngineID `json:"id"`
	// Spec is the Digest of its last.
	Spec string `json:"spec"`
	// Ready means that it has, or had, a disk.
	Ready bool `json:"ready,omitempty"`
	// Ended is why it has, in words.
	Ended string `json:"ended,omitempty"`
}

// A Spec is all that an engine needs. Only Config and Keys may change.
type Spec struct {
	Handle     string      `json:"handle"`
	VolumeID   string      `json:"volumeID"`
	Generation uint32      `json:"generation"`
	Config     string      `json:"config"`
	Keys       pki.KeyPair `json:"keys"`
}

// A Sealed is a Spec that only one keeper can read.
type Sealed struct {
	ID     EngineID `json:"id"`
	Digest string   `json:"digest"`
	Box    []byte   `json:"box"`
}

type message interface{ Orders | Report | Spec }

// Encode returns a message's text.
func Encode[T message](m T) string {
	text, _ := json.Marshal(m) // strings, bytes and integers always encode
	return string(text)
}

// Decode gives the zero message, which says nothing, for text that is none.
func Decode[T message](text string) (m T) {
	if json.Unmarshal([]byte(text), &m) != nil {
		return *new(T)
	}
	return m
}

// Digest tells a text from others. That of no text is empty.
func Digest(text string) string {
	if text == "" {
		return ""
	}
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%x", sum[:12])
}

// Find returns nil for an engine that the report lacks.
func (r Report) Find(id EngineID) *Engine {
	if i := slices.IndexFunc(r.Engines, func(e Engine) bool { return e.ID == id }); i >= 0 {
		return &r.Engines[i]
	}
	return nil
}

// Find returns nil unless an engine is to be started or changed.
func (o Orders) Find(id EngineID) *Sealed {
	if i := slices.IndexFunc(o.Run, func(s Sealed) bool { return s.ID == id }); i >= 0 {
		return &o.Run[i]
	}
	return nil
}

func kem() hpke.KEM { return hpke.DHKEM(ecdh.X25519()) }

// NewKey returns a keeper's. It lives only in that process.
func NewKey() (hpke.PrivateKey, error) { return kem().GenerateKey() }

// Seal takes a Report's Key.
func (s Spec) Seal(id EngineID, key []byte) (Sealed, error) {
	public, err := kem().NewPublicKey(key)
	if err != nil {
		return Sealed{}, err
	}
	text := Encode(s)
	box, err := hpke.Seal(public, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(id), []byte(text))
	return Sealed{id, Digest(text), box}, err
}

// Open undoes Seal.
func (s Sealed) Open(key hpke.PrivateKey) (spec Spec, _ error) {
	text, err := hpke.Open(key, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(s.ID), s.Box)
	if err == nil {
		err = json.Unmarshal(text, &spec)
	}
	return spec, err
}
