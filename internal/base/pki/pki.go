// Package pki makes the certificates of a volume: a CA of its own, and under it one certificate for each role.
package pki

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"time"
)

const (
	authorityLifetime = 10 * 365 * 24 * time.Hour
	leafLifetime      = 365 * 24 * time.Hour
	clockSkew         = time.Hour
)

// ShardName is the DNS name in every shard's certificate.
const ShardName = "shard.ecvolume.io"

// Role is what a certificate's holder may be. It is the certificate's common name.
type Role string

// The roles. A shard can only serve and a client can only connect.
const (
	Shard  Role = "shard"
	Client Role = "client"
)

// KeyPair is a certificate, its key and the CA that its holder trusts, each in PEM.
type KeyPair struct{ CA, Cert, Key []byte }

// Authority is one volume's CA.
type Authority struct {
	cert *x509.Certificate
	key  crypto.Signer
	pair KeyPair
}

// NewAuthority makes a CA whose certificates name the given volume.
func NewAuthority(volume string, now time.Time) (*Authority, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	return selfSign(volume, key, now)
}

// LoadAuthority reads a CA from the Cert and Key of its KeyPair.
func LoadAuthority(cert, key []byte) (*Authority, error) {
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return nil, fmt.Errorf("reading a CA: %w", err)
	}
	signer, ok := pair.PrivateKey.(crypto.Signer)
	if !ok || !pair.Leaf.IsCA || len(pair.Leaf.Subject.Organization) != 1 {
		return nil, errors.New("the certificate is not a volume's CA")
	}
	return &Authority{cert: pair.Leaf, key: signer, pair: KeyPair{CA: cert, Cert: cert, Key: key}}, nil
}

func selfSign(volume string, key crypto.Signer, now time.Time) (*Authority, error) {
	template := newTemplate(volume, "ca", now, authorityLifetime)
	template.KeyUsage = x509.KeyUsageCertSign
	template.IsCA, template.MaxPathLenZero = true, true
	pair, err := sign(template, key, template, key)
	if err != nil {
		return nil, err
	}
	return LoadAuthority(pair.Cert, pair.Key)
}

// KeyPair returns the CA's own certificate and key.
func (a *Authority) KeyPair() KeyPair { return a.pair }

// Renewed returns a, or its successor once two thirds of its life have passed. The successor has the same key
// and name, so either verifies what the other issued and the holders need not change over together.
func (a *Authority) Renewed(now time.Time) (*Authority, error) {
	if !due(a.cert, now) {
		return a, nil
	}
	return selfSign(a.volume(), a.key, now)
}

// Issue makes a key and a certificate for a role.
func (a *Authority) Issue(role Role, now time.Time) (KeyPair, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return KeyPair{}, err
	}
	template := newTemplate(a.volume(), string(role), now, leafLifetime)
	template.KeyUsage = x509.KeyUsageDigitalSignature
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	if role == Shard {
		template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
		template.DNSNames = []string{ShardName}
	}
	pair, err := sign(template, key, a.cert, a.key)
	pair.CA = a.pair.Cert
	return pair, err
}

// Fresh reports whether pair is whole, was issued by a for the role, and is not yet due for renewal.
func (a *Authority) Fresh(pair KeyPair, role Role, now time.Time) bool {
	parsed, err := tls.X509KeyPair(pair.Cert, pair.Key)
	return err == nil && bytes.Equal(pair.CA, a.pair.Cert) && parsed.Leaf.Subject.CommonName == string(role) &&
		!due(parsed.Leaf, now) && parsed.Leaf.CheckSignatureFrom(a.cert) == nil
}

func (a *Authority) volume() string { return a.cert.Subject.Organization[0] }

func due(cert *x509.Certificate, now time.Time) bool {
	return now.Before(cert.NotBefore) || cert.NotAfter.Sub(now) < cert.NotAfter.Sub(cert.NotBefore)/3
}

func newTemplate(volume, name string, now time.Time, lifetime time.Duration) *x509.Certificate {
	return &x509.Certificate{
		Subject:               pkix.Name{Organization: []string{volume}, CommonName: name},
		NotBefore:             now.Add(-clockSkew),
		NotAfter:              now.Add(lifetime),
		BasicConstraintsValid: true,
	}
}

func sign(template *x509.Certificate, key crypto.Signer, parent *x509.Certificate, parentKey crypto.Signer) (KeyPair, error) {
	certDER, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), parentKey)
	if err != nil {
		return KeyPair{}, fmt.Errorf("signing a certificate: %w", err)
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return KeyPair{}, err
	}
	return KeyPair{
		Cert: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		Key:  pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}),
	}, nil
}
