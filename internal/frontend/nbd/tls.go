package nbd

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// TLS returns a configuration that serves only clients with a certificate from the CA in dir. The
// files have the names that qemu and libnbd use, and are read again for each connection.
func TLS(dir string) (*tls.Config, error) {
	load := func(*tls.ClientHelloInfo) (*tls.Config, error) {
		own, err := tls.LoadX509KeyPair(filepath.Join(dir, "server-cert.pem"), filepath.Join(dir, "server-key.pem"))
		if err != nil {
			return nil, err
		}
		caFile := filepath.Join(dir, "ca-cert.pem")
		ca, err := os.ReadFile(caFile)
		if err != nil {
			return nil, err
		}
		authorities := x509.NewCertPool()
		if !authorities.AppendCertsFromPEM(ca) {
			return nil, fmt.Errorf("%s holds no certificate", caFile)
		}
		return &tls.Config{
			MinVersion:   tls.VersionTLS12, // which the protocol demands of every server
			Certificates: []tls.Certificate{own},
			ClientCAs:    authorities,
			ClientAuth:   tls.RequireAndVerifyClientCert,
			// Each connection is checked against the CA as it is now.
			SessionTicketsDisabled: true,
		}, nil
	}
	if _, err := load(nil); err != nil {
		return nil, err
	}
	return &tls.Config{GetConfigForClient: load}, nil
}

// awaitsTLS reports whether the client has yet to start the TLS that is demanded of it.
func (c *conn) awaitsTLS() bool { return c.remote && c.TLS != nil && c.secured == nil }

// answerBeforeTLS is the protocol's FORCEDTLS mode. As it agrees to nothing else, nothing
// that was said in plain text has to be forgotten afterwards.
func (c *conn) answerBeforeTLS(ctx context.Context, opt option, data []byte) error {
	switch {
	case opt == optExportName: // the one option that cannot be refused
		return errors.New("the client does not use TLS")
	case opt != optStartTLS:
		return c.refuse(opt, repErrTLSRequired, "this server needs TLS and a client certificate")
	case len(data) != 0:
		return c.refuse(opt, repErrInvalid, "a request for TLS takes no data")
	case c.in.Buffered() != 0:
		return errors.New("the client sent plain text after asking for TLS")
	}
	if err := c.replyOption(opt, repAck, nil); err != nil {
		return err
	}
	secured := tls.Server(c.socket, c.TLS)
	if err := secured.HandshakeContext(ctx); err != nil {
		return fmt.Errorf("start TLS: %w", err)
	}
	c.socket, c.secured = secured, secured
	c.in.Reset(secured)
	return nil
}

func (c *conn) refuseTLS() error {
	if c.secured != nil {
		return c.refuse(optStartTLS, repErrInvalid, "TLS has started already")
	}
	return c.refuse(optStartTLS, repErrPolicy, "this server has no TLS here")
}
