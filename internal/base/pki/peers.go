package pki

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
)

// PeerConfig is mutual TLS, for either end, between two clients of one volume. An engine has only a client's keys.
func PeerConfig(pair KeyPair) (*tls.Config, error) {
	own, err := tls.X509KeyPair(pair.Cert, pair.Key)
	if err != nil {
		return nil, err
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(pair.CA) {
		return nil, errors.New("tls: the CA file holds no certificate")
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{own},
		ClientAuth:   tls.RequireAnyClientCert,
		// The usual check wants a server's certificate. This one stands in for it.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			_, err := state.PeerCertificates[0].Verify(x509.VerifyOptions{Roots: authorities, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
			return err
		},
	}, nil
}
