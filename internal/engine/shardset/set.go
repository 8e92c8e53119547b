// Package shardset treats a volume's n shards as one: it forms quorums, keeps the manifest, settles the tail
// of the log and reads stripes around missing shards. The engine and repair are both built on it.
// docs/promises.md gives the argument for why it is safe.
package shardset

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/ecvolume/ecvolume/internal/base/codelimit"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// Config says how to reach a volume's shards.
type Config struct {
	// Addresses is by index. An empty one is a shard that has no address now.
	Addresses   []string
	Credentials credentials.TransportCredentials
	// Volume, if set, is the volume to expect: a shard of another then counts as unreachable.
	// If it is zero, such a shard is an error.
	Volume shardserver.VolumeID
	// Connect, if set, stands in for the network.
	Connect func(address string) (Conn, error)
}

// A Conn is a connection to one shard.
type Conn interface {
	grpc.ClientConnInterface
	io.Closer
}

// A Set is the connections to a volume's shards. It is safe for concurrent use.
type Set struct {
	volume  shardserver.VolumeID
	connect func(address string) (Conn, error)

	mu    sync.Mutex
	links []*link
}

// Dial checks the addresses. It connects only when a shard is first needed.
func Dial(config Config) (*Set, error) {
	if count := len(config.Addresses); count < 2 || count > codelimit.Blocks {
		return nil, fmt.Errorf("a volume has 2 to %d shards, not %d", codelimit.Blocks, count)
	}
	s := &Set{volume: config.Volume, connect: config.Connect, links: make([]*link, len(config.Addresses))}
	if s.connect == nil {
		s.connect = func(address string) (Conn, error) { return shardserver.Dial(address, config.Credentials) }
	}
	for i := range s.links {
		s.links[i] = &link{}
	}
	if err := s.SetAddresses(config.Addresses); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// SetAddresses follows shards that moved. Requests under way to an old address fail, and are made again.
func (s *Set) SetAddresses(addresses []string) error {
	if len(addresses) != s.Size() {
		return fmt.Errorf("%d addresses for %d shards", len(addresses), s.Size())
	}
	for i, address := range addresses {
		if address != "" && slices.Index(addresses, address) != i {
			return fmt.Errorf("shard address %q is listed twice", address)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, address := range addresses {
		if address == s.links[i].address {
			continue
		}
		fresh := &link{address: address}
		if address != "" {
			conn, err := s.connect(address)
			if err != nil {
				return err
			}
			fresh.conn = conn
		}
		s.links[i].close()
		s.links[i] = fresh
	}
	return nil
}

// Close closes the connections.
func (s *Set) Close() error { return s.SetAddresses(make([]string, s.Size())) }

// Size returns the number of shards, n.
func (s *Set) Size() int { return len(s.links) }

// All returns every index.
func (s *Set) All() Mask { return Mask(1<<s.Size() - 1) }

func (s *Set) link(index int) *link {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.links[index]
}

// Addressed returns the shards that have an address.
func (s *Set) Addressed() Mask {
	return s.All().Where(func(i int) bool { return s.link(i).conn != nil })
}

// Prompt returns the shards that have not lately kept a request waiting.
func (s *Set) Prompt() Mask {
	return s.All().Where(func(i int) bool { return !s.link(i).slow() })
}

// Responsive returns the prompt shards whose last request got through.
func (s *Set) Responsive() Mask {
	return s.All().Where(func(i int) bool { return s.link(i).responsive() })
}
