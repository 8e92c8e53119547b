package shardserver_test

import (
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-logr/logr"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

func check[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func issue(ca *pki.Authority, role pki.Role, when time.Time) shardserver.KeyPair {
	pair := check(ca.Issue(role, when))
	return shardserver.KeyPair{CA: ca.KeyPair().Cert, Cert: pair.Cert, Key: pair.Key}
}

func fixed(pair shardserver.KeyPair) credentials.TransportCredentials {
	return check(shardserver.TLS(func() (shardserver.KeyPair, error) { return pair, nil }))
}

func serveTLS(t *testing.T, creds credentials.TransportCredentials) (ask func(credentials.TransportCredentials) error) {
	store, listener := check(shardserver.Open(t.TempDir(), logr.Discard())), check(net.Listen("tcp", "127.0.0.1:0"))
	server := shardserver.NewServer(store, creds)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { server.Stop(); _ = store.Close() })
	return func(creds credentials.TransportCredentials) error {
		conn := check(shardserver.Dial(listener.Addr().String(), creds))
		defer func() { _ = conn.Close() }()
		client := shardserver.NewClient(conn, shardserver.Identity{})
		_, err := client.Status(t.Context())
		// This goes by a lane, and only a client that got in is told that the shard is blank.
		if laneErr := client.Fill(t.Context(), shardserver.SegmentID{}); errors.Is(laneErr, shardserver.ErrWrongShard) != (err == nil) {
			t.Errorf("gRPC gave %v, but a lane %v", err, laneErr)
		}
		return err
	}
}

func TestOnlyTheVolumesOwnClientsGetIn(t *testing.T) {
	now := time.Now()
	ours, theirs, namesake := check(pki.NewAuthority("a", now)), check(pki.NewAuthority("b", now)), check(pki.NewAuthority("a", now))
	// Even a shard that trusts another volume's authority refuses that volume's clients.
	shard := issue(ours, pki.Shard, now)
	shard.CA = slices.Concat(shard.CA, theirs.KeyPair().Cert)
	ask := serveTLS(t, fixed(shard))
	if err := ask(fixed(issue(ours, pki.Client, now))); err != nil {
		t.Fatal(err)
	}

	// These clients accept any server, so each refusal is the shard's.
	presenting := func(pairs ...shardserver.KeyPair) credentials.TransportCredentials {
		config := &tls.Config{InsecureSkipVerify: true}
		for _, pair := range pairs {
			config.Certificates = append(config.Certificates, check(tls.X509KeyPair(pair.Cert, pair.Key)))
		}
		return credentials.NewTLS(config)
	}
	if err := ask(presenting(issue(ours, pki.Client, now))); err != nil {
		t.Fatal(err)
	}
	for name, creds := range map[string]credentials.TransportCredentials{
		"plain text":            insecure.NewCredentials(),
		"no certificate":        presenting(),
		"another volume's":      presenting(issue(theirs, pki.Client, now)),
		"another authority's":   presenting(issue(namesake, pki.Client, now)),
		"a shard's certificate": presenting(issue(ours, pki.Shard, now)),
	} {
		if ask(creds) == nil {
			t.Errorf("%s got in", name)
		}
	}
}

func TestAClientRefusesAShardOfAnotherAuthority(t *testing.T) {
	now := time.Now()
	ours, namesake := check(pki.NewAuthority("a", now)), check(pki.NewAuthority("a", now))
	impostor := issue(namesake, pki.Shard, now)
	impostor.CA = ours.KeyPair().Cert
	if serveTLS(t, fixed(impostor))(fixed(issue(ours, pki.Client, now))) == nil {
		t.Fatal("the client talked to it")
	}
}

func TestNewCertificatesNeedNoRestart(t *testing.T) {
	var shard, client atomic.Pointer[shardserver.KeyPair]
	following := func(pair *atomic.Pointer[shardserver.KeyPair]) credentials.TransportCredentials {
		return check(shardserver.TLS(func() (shardserver.KeyPair, error) { return *pair.Load(), nil }))
	}
	now := time.Now()
	first, second := check(pki.NewAuthority("a", now)), check(pki.NewAuthority("a", now))
	shard.Store(new(issue(first, pki.Shard, now)))
	client.Store(new(issue(first, pki.Client, now)))
	ask, creds := serveTLS(t, following(&shard)), following(&client)

	shard.Store(new(issue(second, pki.Shard, now)))
	if ask(creds) == nil {
		t.Fatal("the shard kept its old certificate")
	}
	client.Store(new(issue(second, pki.Client, now)))
	if err := ask(creds); err != nil {
		t.Fatal(err)
	}
}
