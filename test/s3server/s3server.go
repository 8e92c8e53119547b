// Package s3server gives tests a real S3 server, versitygw, behind a loopback proxy that can inject faults.
package s3server

import (
	"context"
	"encoding/pem"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/signer"

	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
)

const (
	// Bucket exists from the start.
	Bucket = "backups"

	accessKey, secretKey, region = "tester", "not-a-secret", "us-east-1"
	patience                     = 3 * time.Minute
)

// A Fault handles a request in place of the server, to which it may pass it on.
type Fault func(w http.ResponseWriter, r *http.Request, server http.Handler)

// A Server lasts as long as its test.
type Server struct {
	// Options reaches it over TLS.
	Options store.S3Options
	// PlainEndpoint reaches it without.
	PlainEndpoint string
	// Dir has a file for each object of the Bucket.
	Dir string

	fault atomic.Pointer[Fault]
}

var program = sync.OnceValues(func() (string, error) {
	_, here, _, _ := runtime.Caller(0)
	build := exec.Command(filepath.Join(filepath.Dir(here), "../../hack/tool.sh"), "s3", "versitygw")
	build.Stderr = os.Stderr
	dir, err := build.Output()
	return filepath.Join(strings.TrimSpace(string(dir)), "versitygw"), err
})

// Start builds the pinned server if need be.
func Start(t testing.TB) *Server {
	t.Helper()
	root := t.TempDir()
	s := &Server{Dir: filepath.Join(root, Bucket)}
	backend := proxyTo(serve(t, root))
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if fault := s.fault.Load(); fault != nil && *fault != nil {
			(*fault)(w, r, backend)
		} else {
			backend.ServeHTTP(w, r)
		}
	})
	plain, secure := httptest.NewServer(handler), httptest.NewUnstartedServer(handler)
	secure.Config.ErrorLog = log.New(io.Discard, "", 0)
	secure.StartTLS()
	t.Cleanup(plain.Close)
	t.Cleanup(secure.Close)

	s.PlainEndpoint = plain.URL
	s.Options = store.S3Options{Endpoint: secure.URL, AccessKeyID: accessKey, SecretAccessKey: secretKey, CAFile: filepath.Join(t.TempDir(), "ca.crt")}
	must(t, os.WriteFile(s.Options.CAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o600))
	client, err := minio.New(plain.Listener.Addr().String(), &minio.Options{Creds: credentials.NewStaticV4(accessKey, secretKey, ""), Region: region})
	must(t, err)
	must(t, client.MakeBucket(t.Context(), Bucket, minio.MakeBucketOptions{}))
	return s
}

// serve returns the server's socket, which spares it a port that another test might take.
func serve(t testing.TB, root string) string {
	path, err := program()
	must(t, err)
	dir, err := os.MkdirTemp("", "s3-") // a test's own directory can be too long for a socket
	must(t, err)
	socket := filepath.Join(dir, "socket")
	server := exec.Command(path, "--port", socket, "--access", accessKey, "--secret", secretKey, "--quiet", "--keep-alive", "posix", root)
	server.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, server.Start())
	t.Cleanup(func() {
		_ = server.Process.Kill()
		_ = server.Wait()
		_ = os.RemoveAll(dir)
	})
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		conn, err := net.Dial("unix", socket)
		if err == nil {
			must(t, conn.Close())
			return socket
		}
		if time.Now().After(deadline) {
			t.Fatalf("versitygw does not listen: %v", err)
		}
	}
}

func proxyTo(socket string) http.Handler {
	return &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", "localhost" },
		Transport: &http.Transport{MaxIdleConnsPerHost: 32, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		}},
		ErrorLog: log.New(io.Discard, "", 0),
	}
}

// Inject replaces the fault. Nil is none.
func (s *Server) Inject(fault Fault) { s.fault.Store(&fault) }

// Environment returns the variables that point a program at the server, and nowhere else.
func (s *Server) Environment() []string {
	return []string{
		"AWS_ENDPOINT_URL_S3=" + s.Options.Endpoint, "AWS_CA_BUNDLE=" + s.Options.CAFile, "AWS_REGION=" + region,
		"AWS_ACCESS_KEY_ID=" + accessKey, "AWS_SECRET_ACCESS_KEY=" + secretKey, "AWS_SESSION_TOKEN=",
	}
}

// IsListing reports whether a request is for a page of a listing.
func IsListing(r *http.Request) bool { return r.URL.Query().Has("list-type") }

// ShortPages makes the server put two entries on a page of a listing. It leaves other requests as they are.
func ShortPages(r *http.Request) *http.Request {
	if !IsListing(r) {
		return r
	}
	r = r.Clone(r.Context())
	r.URL.RawQuery += "&max-keys=2"
	r.Header = http.Header{"X-Amz-Content-Sha256": r.Header["X-Amz-Content-Sha256"]}
	return signer.SignV4(*r, accessKey, secretKey, "", region)
}

// Refuse answers as S3 does when it fails.
func Refuse(w http.ResponseWriter, status int, code string) {
	w.Header().Set("Content-Type", "application/xml")
	w.WriteHeader(status)
	_, _ = io.WriteString(w, "<Error><Code>"+code+"</Code><Message>injected "+code+"</Message></Error>")
}

// CutShort lets the server carry out a request, and drops the connection half-way through its answer.
func CutShort(w http.ResponseWriter, r *http.Request, server http.Handler) {
	answer := httptest.NewRecorder()
	server.ServeHTTP(answer, r)
	if body := answer.Body.Bytes(); len(body) > 0 {
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		_, _ = w.Write(body[:len(body)/2])
		_ = http.NewResponseController(w).Flush()
	}
	panic(http.ErrAbortHandler)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
