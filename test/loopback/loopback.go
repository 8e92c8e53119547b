// Package loopback serves a real (3,2,1) volume from the test's own process, over mutual TLS.
package loopback

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/go-logr/logr"
	"github.com/onsi/gomega"
	"google.golang.org/grpc/credentials"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A Volume is formatted, and lasts as long as its test.
type Volume struct {
	// Client is for shardset.Dial, and Keys are those behind it.
	Client  shardset.Config
	Keys    pki.KeyPair
	Servers []*shardserver.Server
}

// NewVolume makes one.
func NewVolume(ctx context.Context, t testing.TB, capacity int64) *Volume {
	t.Helper()
	g, v := gomega.NewWithT(t), &Volume{Client: shardset.Config{Volume: shardserver.NewVolumeID()}}
	authority, err := pki.NewAuthority(v.Client.Volume.String(), time.Now())
	g.Expect(err).NotTo(gomega.HaveOccurred())
	issue := func(role pki.Role) (pki.KeyPair, credentials.TransportCredentials) {
		pair, err := authority.Issue(role, time.Now())
		g.Expect(err).NotTo(gomega.HaveOccurred())
		transport, err := shardserver.TLS(func() (shardserver.KeyPair, error) { return pair, nil })
		g.Expect(err).NotTo(gomega.HaveOccurred())
		return pair, transport
	}
	_, shardTransport := issue(pki.Shard)
	for range 3 {
		store, err := shardserver.Open(t.TempDir(), logr.Discard())
		g.Expect(err).NotTo(gomega.HaveOccurred())
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
		g.Expect(err).NotTo(gomega.HaveOccurred())
		server := shardserver.NewServer(store, shardTransport)
		t.Cleanup(func() {
			server.Stop()
			g.Expect(store.Close()).To(gomega.Succeed())
		})
		go func() { _ = server.Serve(listener) }()
		v.Servers, v.Client.Addresses = append(v.Servers, server), append(v.Client.Addresses, listener.Addr().String())
	}
	v.Keys, v.Client.Credentials = issue(pki.Client)
	shards, err := shardset.Dial(v.Client)
	g.Expect(err).NotTo(gomega.HaveOccurred())
	defer func() { _ = shards.Close() }()
	g.Expect(shards.Format(ctx, shardset.FormatOptions{K: 2, T: 1, Capacity: capacity})).To(gomega.Succeed())
	return v
}
