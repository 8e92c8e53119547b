package testbed

import (
	"context"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// A Cluster is a formatted volume's machines, for tests that script their faults.
type Cluster struct {
	*Network
	Shards []*Machine

	mu    sync.Mutex
	route Route
}

const (
	roomyDisk = 1 << 40
	latency   = 100 * time.Microsecond
)

// Run runs a test, in simulated time, on a new volume of n shards.
func Run(t *testing.T, n int, options shardset.FormatOptions, test func(*testing.T, *Cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := NewCluster(n)
		t.Cleanup(c.Drain)
		if err := c.Connect().Format(t.Context(), options); err != nil {
			t.Fatal(err)
		}
		test(t, c)
	})
}

// NewCluster returns n blank shards.
func NewCluster(n int) *Cluster {
	c := &Cluster{Network: NewNetwork(1)}
	for range n {
		c.Shards = append(c.Shards, c.Add(roomyDisk))
	}
	return c
}

// Connect returns a new client's connections to the shards.
func (c *Cluster) Connect() *shardset.Set {
	return c.Dial(c.Shards, func(to *Machine, method string) (fate Fate) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.route != nil {
			fate = c.route(to, method)
		}
		fate.There += latency
		return fate
	})
}

// SetRoute decides the fate of every client's requests from now on. Its calls never overlap. Nil heals the network.
func (c *Cluster) SetRoute(route Route) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.route = route
}

// Drop loses the given kind of request to some shards or, if the method is empty, every request.
func (c *Cluster) Drop(method string, indexes ...int) {
	dropped := map[*Machine]bool{}
	for _, i := range indexes {
		dropped[c.Shards[i]] = true
	}
	c.SetRoute(func(to *Machine, called string) Fate {
		return Fate{Lost: dropped[to] && (method == "" || method == called)}
	})
}

// Stop cuts the power of some shards.
func (c *Cluster) Stop(indexes ...int) {
	for _, i := range indexes {
		c.Shards[i].Disk.CutPower()
	}
}

// Start starts some shards again.
func (c *Cluster) Start(indexes ...int) {
	for _, i := range indexes {
		if err := c.Shards[i].Start(); err != nil {
			panic(err) // a mistake in the test
		}
	}
}

// Replace puts blank disks in place of some shards, whose machines keep running.
func (c *Cluster) Replace(indexes ...int) {
	for _, i := range indexes {
		c.Shards[i] = c.Add(roomyDisk)
	}
}

// States returns what a survey says of each shard.
func (c *Cluster) States() (states []shardset.ShardState) {
	for _, shard := range c.Dial(c.Shards, nil).Survey(context.Background()).Shards {
		states = append(states, shard.State)
	}
	return states
}

// SegmentBytes returns the size of each of a shard's segment files, by name.
func (m *Machine) SegmentBytes() (sizes map[string]int64, total int64) {
	sizes = m.Disk.Files()
	for name, size := range sizes {
		if strings.HasSuffix(name, ".segment") {
			total += size
		} else {
			delete(sizes, name)
		}
	}
	return sizes, total
}
