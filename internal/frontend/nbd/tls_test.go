package nbd

import (
	"crypto/tls"
	"crypto/x509"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pki"
)

// issueCerts writes a server's files under a new CA, and returns the configuration of a client.
func issueCerts(t *testing.T, dir string) *tls.Config {
	authority, err := pki.NewAuthority("test", time.Now())
	must(t, err)
	server, err := authority.IssueServer([]string{"127.0.0.1"}, time.Now())
	must(t, err)
	for name, content := range map[string][]byte{"ca-cert.pem": server.CA, "server-cert.pem": server.Cert, "server-key.pem": server.Key} {
		must(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	pair, err := authority.Issue(pki.Client, time.Now())
	must(t, err)
	own, err := tls.X509KeyPair(pair.Cert, pair.Key)
	must(t, err)
	config := &tls.Config{ServerName: "127.0.0.1", RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{own}}
	config.RootCAs.AppendCertsFromPEM(pair.CA)
	return config
}

func serveTLS(t *testing.T) (address, dir string, clientConfig *tls.Config) {
	dir = t.TempDir()
	clientConfig = issueCerts(t, dir)
	config, err := TLS(dir)
	must(t, err)
	l, err := ListenTCP(t.Context(), "127.0.0.1:0")
	must(t, err)
	serveOn(t, l, newMemory(4096), Options{TLS: config})
	return l.Addr().String(), dir, clientConfig
}

func (c client) startTLS(config *tls.Config) client {
	c.t.Helper()
	c.send(appendOption(nil, optStartTLS, nil))
	c.expectOptionReply(repAck)
	return client{c.t, tls.Client(c.Conn, config)}
}

func TestTCPServesNothingBeforeTLS(t *testing.T) {
	address, _, config := serveTLS(t)
	for _, last := range [][]byte{
		appendOption(nil, optExportName, nil),
		appendOption(appendOption(nil, optStartTLS, nil), optExportName, nil),
	} {
		c := greet(t, address, flagFixedNewstyle)
		c.send(last)
		c.expectHangUp()
	}

	c := greet(t, address, flagFixedNewstyle|flagNoZeroes)
	for _, opt := range []option{optList, optInfo, optGo, optStructuredReply, optSetMetaContext, optGrow, 999} {
		c.send(appendOption(nil, opt, nil))
		c.expectOptionReply(repErrTLSRequired)
	}
	c = c.startTLS(config)
	c.send(appendOption(nil, optStartTLS, nil))
	c.expectOptionReply(repErrInvalid)
	c.send(appendOption(nil, optGrow, be.AppendUint64(nil, 8192)))
	c.expectOptionReply(repErrPolicy)
	c.send(appendOption(nil, optExportName, nil))
	c.receive(10)
	c.write(5, []byte("secret"))
	if got := c.read(5, 6); string(got) != "secret" {
		t.Errorf("read %q", got)
	}
	c.send(request{command: cmdDisconnect}.appendTo(nil))
	c.expectHangUp()
}

func TestTLSNeedsACertificateOfTheCurrentCA(t *testing.T) {
	address, dir, old := serveTLS(t)
	current := issueCerts(t, dir)
	stranger, nameless := current.Clone(), current.Clone()
	stranger.Certificates, nameless.Certificates = old.Certificates, nil
	for config, want := range map[*tls.Config]bool{current: true, stranger: false, nameless: false} {
		c := greet(t, address, flagFixedNewstyle).startTLS(config)
		_, _ = c.Write(appendOption(nil, optList, nil)) // the read shows a failure too
		if _, _, err := readOptionReply(c); (err == nil) != want {
			t.Errorf("got %v from a client that is to be served: %t", err, want)
		}
	}
}

func TestTheUnixSocketNeedsNoTLS(t *testing.T) {
	path, _ := serve(t, newMemory(4096), Options{TLS: &tls.Config{}})
	connect(t, path).read(0, 1)
}
