package shardserver

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"

	"google.golang.org/grpc/credentials"

	"github.com/ecvolume/ecvolume/internal/base/pki"
)

// ServerName is the DNS name in every shard's certificate, so that none depends on an address.
const ServerName = pki.ShardName

// A KeyPair is one party's credentials, in PEM. CA holds the certificates of one or more authorities.
//
//	struct{ CA, Cert, Key []byte }
//
// A certificate names the volume as its subject's organization, which both ends must agree on. A shard's
// certificate is for server authentication only and a client's for client authentication only.
type KeyPair = pki.KeyPair

// A KeySource is asked at every handshake, so renewed certificates need no restart.
type KeySource func() (KeyPair, error)

// KeyFiles returns a KeySource that reads three files.
func KeyFiles(ca, cert, key string) KeySource {
	return func() (pair KeyPair, err error) {
		if pair.CA, err = os.ReadFile(ca); err != nil {
			return pair, err
		}
		if pair.Cert, err = os.ReadFile(cert); err != nil {
			return pair, err
		}
		pair.Key, err = os.ReadFile(key)
		return pair, err
	}
}

// TLS returns mutual TLS credentials, for NewServer or for Dial. It fails if the source does so now.
func TLS(source KeySource) (credentials.TransportCredentials, error) {
	current, err := source.credentials()
	if err != nil {
		return nil, err
	}
	return renewing{current, source}, nil
}

func (source KeySource) credentials() (credentials.TransportCredentials, error) {
	pair, err := source()
	if err != nil {
		return nil, err
	}
	own, err := tls.X509KeyPair(pair.Cert, pair.Key)
	if err != nil {
		return nil, err
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(pair.CA) {
		return nil, errors.New("tls: the CA file holds no certificate")
	}
	return credentials.NewTLS(&tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{own},
		RootCAs:      authorities,
		ClientCAs:    authorities,
		ClientAuth:   tls.RequireAndVerifyClientCert,
		VerifyConnection: func(state tls.ConnectionState) error {
			ours, theirs := own.Leaf.Subject.Organization, state.PeerCertificates[0].Subject.Organization
			if !slices.Equal(ours, theirs) {
				return fmt.Errorf("the certificate is for volume %q, not %q", theirs, ours)
			}
			return nil
		},
	}), nil
}

// renewing makes each handshake with fresh credentials.
type renewing struct {
	credentials.TransportCredentials
	source KeySource
}

func (r renewing) ClientHandshake(ctx context.Context, _ string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	current, err := r.source.credentials()
	if err != nil {
		return nil, nil, err
	}
	return current.ClientHandshake(ctx, ServerName, conn)
}

func (r renewing) ServerHandshake(conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	current, err := r.source.credentials()
	if err != nil {
		return nil, nil, err
	}
	return current.ServerHandshake(conn)
}

func (r renewing) Clone() credentials.TransportCredentials { return r }
