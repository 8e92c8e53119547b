package simulation

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/test/testbed"
)

const (
	scale = volume.Scale(64 << 10)
	// superblockRoom is what a disk needs beside its segments.
	superblockRoom = 80 << 10
	// longestDelay is well past the time after which a shard is left out.
	longestDelay = 6 * time.Second
)

var codes = []struct{ n, k, t int }{{6, 4, 2}, {6, 4, 2}, {6, 4, 1}, {3, 2, 1}, {4, 2, 2}, {5, 3, 2}, {6, 3, 1}, {3, 1, 1}, {7, 4, 2}, {9, 6, 1}}

// A world is one seed's volume, machines and clients. Only the test's own goroutine injects faults.
type world struct {
	t      *testing.T
	seed   uint64
	random *rand.Rand
	start  time.Time

	n, k       int
	subSymbols int
	spare      int // how many more shards than k each write reaches
	capacity   int64
	// The workload uses a window of some cells, at this offset. Mostly that is the whole volume.
	window   int64
	cells    int
	diskSize int64
	// crowded worlds keep a larger volume full.
	crowded bool
	// lossy worlds lose more than the promises allow, and check only that nothing wrong is read.
	lossy bool
	// flaky is the chance that a request is lost or very late.
	flaky float64

	network *testbed.Network
	stamps  atomic.Uint32
	reverts atomic.Int64
	running sync.WaitGroup
	strays  map[*testbed.Machine][]string
	// setAside is the room that a disk has beyond the stated size, for the files that it cannot read and has to copy.
	setAside map[*testbed.Machine]int64

	mu sync.Mutex
	// shards is what clients are told, and home the machine that rightly holds each index.
	shards, home []*testbed.Machine
	former       [][]*testbed.Machine
	previous     []*testbed.Machine // what a planned move copies from
	tainted      map[*testbed.Machine]taint
	everTainted  map[*testbed.Machine]bool
	cut          map[*testbed.Machine]bool
	unretired    map[*testbed.Machine]bool // replaced, but by a disk that is not admitted yet
	clients      []*client
	writer       *writer // the latest that has opened
	opener       *client
	lastTrim     []stamp
	snapshots    map[string]*snapshot // nil in a world without them
	calm         bool
	// appendFuse is the step of its next append at which a disk loses power.
	appendFuse map[*testbed.Machine]int
	// While inSight, requests for a state or a promise get through. Shards that onlyPromise get no others.
	inSight     bool
	onlyPromise map[*testbed.Machine]bool
	story       []string
	failure     string
}

// A taint is damage that a survey cannot see.
type taint struct {
	since time.Time
	// cached means that the disk does not hold what it reads back, until it loses power.
	cached bool
}

func newWorld(t *testing.T, seed uint64) *world {
	random := rand.New(rand.NewPCG(seed, 0))
	code := codes[random.IntN(len(codes))]
	w := &world{
		t: t, seed: seed, random: random, start: time.Now(), n: code.n, k: code.k, capacity: shardset.MinCapacity,
		lossy: random.IntN(10) == 0, flaky: []float64{0, 0.002, 0.02}[random.IntN(3)],
		network: testbed.NewNetwork(seed), former: make([][]*testbed.Machine, code.n), previous: make([]*testbed.Machine, code.n),
		tainted: map[*testbed.Machine]taint{}, cut: map[*testbed.Machine]bool{}, unretired: map[*testbed.Machine]bool{},
		setAside: map[*testbed.Machine]int64{}, everTainted: map[*testbed.Machine]bool{},
		appendFuse: map[*testbed.Machine]int{},
		strays:     map[*testbed.Machine][]string{}, onlyPromise: map[*testbed.Machine]bool{},
		subSymbols: int(math.Pow(float64(code.n-code.k), float64(code.t))),
	}
	sparePercent := shardset.DefaultSparePercent
	if w.crowded = random.IntN(20) == 0; w.crowded {
		w.capacity, sparePercent = crowdedCapacity, pick(w, shardset.MinSparePercent, sparePercent)
	}
	w.cells, w.diskSize = int(w.capacity/cellSize), scale.ShardBytes(w.capacity, w.k, sparePercent)+superblockRoom
	w.lastTrim = make([]stamp, w.cells)
	if seed%3 == 0 {
		// Each snapshot may have a fork below it that is as large.
		w.snapshots, w.diskSize = map[string]*snapshot{}, scale.ShardBytes(w.capacity*(2*mostSnapshots+2), w.k, sparePercent)+superblockRoom
	}
	if random.IntN(4) == 0 && !w.crowded {
		// Across two leaves of the map, and on disks that are smaller than the volume.
		w.capacity, w.window = 64<<20, 16<<20-w.capacity/2
	}
	for range w.n {
		w.shards = append(w.shards, w.network.Add(w.diskSize))
	}
	w.home = slices.Clone(w.shards)
	least := shardset.WriteQuorum(w.n, w.k)
	options := shardset.FormatOptions{K: code.k, T: code.t, Capacity: w.capacity, SparePercent: sparePercent, MinWriteShards: min(w.n, least+random.IntN(2))}
	w.spare = options.MinWriteShards - w.k
	w.say("n=%d %+v, lossy=%v, flaky=%v", w.n, options, w.lossy, w.flaky)
	if err := w.network.Dial(w.shards, nil).Format(t.Context(), options); err != nil {
		t.Fatal(err)
	}
	w.writer = &writer{model: newModel(make([]stamp, w.cells))}
	return w
}

func (w *world) say(format string, args ...any) {
	line := fmt.Sprintf("%12v ", time.Since(w.start).Round(time.Microsecond)) + fmt.Sprintf(format, args...)
	w.locked(func() { w.story = append(w.story, line) })
}

func (w *world) fail(format string, args ...any) {
	w.say("FAILURE: "+format, args...)
	w.locked(func() {
		if w.failure == "" {
			w.failure = fmt.Sprintf(format, args...)
		}
	})
}

func (w *world) failed() (failed bool) {
	w.locked(func() { failed = w.failure != "" })
	return failed
}

func (w *world) locked(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

func (w *world) crashClients() {
	var clients []*client
	w.locked(func() { clients, w.clients = w.clients, nil })
	for _, c := range clients {
		c.crash()
	}
}

func (w *world) tearDown() {
	w.crashClients()
	w.running.Wait()
	w.network.Drain()
	if w.failure != "" || *oneSeed != 0 {
		w.t.Log("\n" + strings.Join(w.story, "\n"))
	}
	if w.failure != "" {
		w.t.Errorf("seed %d: %s\nto run it again: go test ./test/simulation -seed %[1]d -v", w.seed, w.failure)
	}
}

// between returns a duration whose logarithm is uniform, so that every time scale is tried.
func between(random *rand.Rand, least, most time.Duration) time.Duration {
	return time.Duration(float64(least) * math.Pow(float64(most)/float64(least), random.Float64()))
}

// A client is one process that talks to the shards.
type client struct {
	name  string
	ctx   context.Context
	crash context.CancelFunc
	set   *shardset.Set
	// shards is what it was first told.
	shards []*testbed.Machine
	seed   uint64
	// Guarded by world.mu.
	cut    map[*testbed.Machine]bool
	links  map[*testbed.Machine]*rand.Rand
	stale  bool // is not told of new addresses
	repair bool
}

// spawn runs a client until it returns or crashes.
func (w *world) spawn(name string, run func(*client)) *client {
	c := &client{seed: w.random.Uint64(), cut: map[*testbed.Machine]bool{}, links: map[*testbed.Machine]*rand.Rand{}}
	c.name = fmt.Sprintf("%s-%02x", name, byte(c.seed))
	c.ctx, c.crash = context.WithCancel(w.t.Context())
	c.set, c.shards = w.network.Dial(w.shards, w.route(c, anything)), slices.Clone(w.shards)
	w.locked(func() { w.clients = append(w.liveClients(), c) })
	w.say("%s starts", c.name)
	w.running.Go(func() {
		defer c.crash()
		run(c)
	})
	return c
}

// liveClients needs mu held.
func (w *world) liveClients() []*client {
	return slices.DeleteFunc(slices.Clone(w.clients), func(c *client) bool { return c.ctx.Err() != nil })
}

type purpose int

const (
	anything purpose = iota
	copying          // from a shard that is moving
)

func (w *world) route(c *client, purpose purpose) testbed.Route {
	return func(to *testbed.Machine, method string) testbed.Fate {
		w.mu.Lock()
		defer w.mu.Unlock()
		random := c.links[to]
		if random == nil {
			var link uint64
			for _, b := range []byte(to.Address) {
				link = link<<8 | uint64(b)
			}
			random = rand.New(rand.NewPCG(c.seed, link))
			c.links[to] = random
		}
		fate := testbed.Fate{
			There: between(random, 100*time.Microsecond, 20*time.Millisecond),
			Back:  between(random, 100*time.Microsecond, 5*time.Millisecond),
			Lost:  c.ctx.Err() != nil || w.cut[to] || c.cut[to],
		}
		// A client may still use a disk that was given up. What came to rest on it would be lost, past the promises.
		if w.unretired[to] && (len(w.unretired) > w.spare || method == "Status") && purpose != copying {
			fate.Lost = true
		}
		if steps := w.appendFuse[to]; steps > 0 && method == "Append" && !fate.Lost {
			to.Disk.CutPowerAfter(steps)
			delete(w.appendFuse, to)
		}
		voting := method == "Status" || method == "Promise"
		fate.Lost = fate.Lost || w.onlyPromise[to] && !voting
		if w.calm || w.inSight && voting || random.Float64() >= w.flaky {
			return fate
		}
		switch fate.Reset = random.IntN(4) != 0; random.IntN(3) {
		case 0:
			fate.Lost = true
		case 1:
			fate.Unanswered = true
		default:
			fate.There = between(random, 100*time.Millisecond, longestDelay)
		}
		return fate
	}
}

// publish tells the clients that listen where the shards are.
func (w *world) publish() {
	var listeners []*client
	w.locked(func() {
		listeners = slices.DeleteFunc(w.liveClients(), func(c *client) bool { return c.stale || c.repair })
	})
	for _, c := range listeners {
		if err := c.set.SetAddresses(testbed.Addresses(w.shards)); err != nil {
			w.fail("%v", err)
		}
	}
}

// survey is what a user would see now, over a network that works. No crash may ever look like damage.
func (w *world) survey() shardset.Health {
	shards := slices.Clone(w.shards)
	health := w.network.Dial(shards, nil).Survey(w.t.Context())
	for i, shard := range health.Shards {
		var excused bool
		if w.locked(func() { excused = w.everTainted[shards[i]] }); shard.ChecksumFailures > 0 && !excused {
			w.fail("shard %d has found damage, and nothing but crashes has happened to it", i)
		}
	}
	return health
}
