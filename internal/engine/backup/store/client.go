package store

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

const (
	defaultSilence  = time.Minute
	idleConnections = 32
)

// S3Options says which S3 service to use, and as whom. Nothing is looked up anywhere else.
type S3Options struct {
	// Endpoint is http://HOST[:PORT] or https://HOST[:PORT]. The default is Amazon's.
	Endpoint string
	// Region defaults to us-east-1.
	Region                                     string
	AccessKeyID, SecretAccessKey, SessionToken string
	// CAFile has the certificates to trust in place of the system's.
	CAFile string
	// Silence is how long a connection may carry nothing before its request fails. The default is a minute.
	Silence time.Duration
}

// S3From reads the variables that Amazon's tools do.
func S3From(get func(name string) string) S3Options {
	return S3Options{
		Endpoint:        cmp.Or(get("AWS_ENDPOINT_URL_S3"), get("AWS_ENDPOINT_URL")),
		Region:          cmp.Or(get("AWS_REGION"), get("AWS_DEFAULT_REGION")),
		AccessKeyID:     get("AWS_ACCESS_KEY_ID"),
		SecretAccessKey: get("AWS_SECRET_ACCESS_KEY"),
		SessionToken:    get("AWS_SESSION_TOKEN"),
		CAFile:          get("AWS_CA_BUNDLE"),
	}
}

func (o S3Options) client() (*minio.Core, error) {
	if o.AccessKeyID == "" || o.SecretAccessKey == "" {
		return nil, errors.New("S3 needs credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	endpoint, err := url.Parse(cmp.Or(o.Endpoint, "https://s3.amazonaws.com"))
	if err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https" || endpoint.Host == "" ||
		endpoint.User != nil || endpoint.RawQuery != "" || strings.Trim(endpoint.Path, "/") != "" {
		return nil, errors.New("the S3 endpoint is not of the form https://HOST[:PORT] or http://HOST[:PORT]")
	}
	transport, err := o.transport()
	if err != nil {
		return nil, err
	}
	return minio.NewCore(endpoint.Host, &minio.Options{
		Creds:      credentials.NewStaticV4(o.AccessKeyID, o.SecretAccessKey, o.SessionToken),
		Secure:     endpoint.Scheme == "https",
		Region:     cmp.Or(o.Region, "us-east-1"),
		Transport:  onlyS3NotFound{transport},
		MaxRetries: 1, // its retries would not cover reading the answer
	})
}

func (o S3Options) transport() (*http.Transport, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if o.CAFile != "" {
		certificates, err := os.ReadFile(o.CAFile)
		if err != nil {
			return nil, fmt.Errorf("the S3 CA bundle: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(certificates) {
			return nil, fmt.Errorf("the S3 CA bundle %s has no certificate", o.CAFile)
		}
	}
	silence := cmp.Or(o.Silence, defaultSilence)
	return &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		TLSClientConfig:     config,
		MaxIdleConnsPerHost: idleConnections,
		DisableCompression:  true,
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := (&net.Dialer{Timeout: silence}).DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return watchedConn{conn, silence}, nil
		},
	}, nil
}

// A watchedConn fails once nothing has moved in either direction for a while. A deadline
// for the whole request would have to guess the link's speed.
type watchedConn struct {
	net.Conn
	silence time.Duration
}

func (c watchedConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.silence)) // fails only if Read will
	return c.Conn.Read(p)
}

func (c watchedConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.silence))
	return c.Conn.Write(p)
}

// onlyS3NotFound makes a failure of a proxy's 404, which the client would report as NoSuchKey.
type onlyS3NotFound struct{ http.RoundTripper }

func (t onlyS3NotFound) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := t.RoundTripper.RoundTrip(request)
	if err != nil || response.StatusCode != http.StatusNotFound {
		return response, err
	}
	defer response.Body.Close()
	const longestError = 64 << 10
	body, err := io.ReadAll(io.LimitReader(response.Body, longestError))
	var answer minio.ErrorResponse
	if err != nil || xml.Unmarshal(body, &answer) != nil || answer.Code == "" {
		return nil, errors.New("a 404 came that is no answer of S3")
	}
	response.Body = io.NopCloser(bytes.NewReader(body))
	return response, nil
}
