package volume

import (
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/go-logr/logr"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// BenchmarkOpen opens a 16 TiB volume after a crash, from real shards with a cold cache. Opening reads only the
// checkpoint and the descriptors, so the pages themselves are never written.
func BenchmarkOpen(b *testing.B) {
	for _, bench := range []struct {
		name    string
		prepare func(*testing.B, *writer)
	}{
		{"16 TiB in order", func(b *testing.B, w *writer) { fillMap(b, w, catalog.MaxPages, ledger.LeafPages/2) }},
		{"256 GiB at random", func(b *testing.B, w *writer) { fillMap(b, w, randomPages, 1) }},
		{"that and the longest replay of changes", func(b *testing.B, w *writer) {
			fillMap(b, w, randomPages, 1)
			fillReplay(b, w, int(w.log.stripes.StripePages))
		}},
		{"the longest replay of stripes", func(b *testing.B, w *writer) { fillReplay(b, w, 1) }},
	} {
		b.Run(bench.name, func(b *testing.B) {
			dir := b.TempDir()
			set := startShards(b, dir, shardset.MaxCapacity)
			v, err := open(b.Context(), set, Options{})
			must(b, err)
			bench.prepare(b, v.writer)
			v.finish(ErrClosed)
			for b.Loop() {
				evict(b, dir)
				v, err := open(b.Context(), set, Options{})
				must(b, err)
				v.finish(ErrClosed)
			}
		})
	}
}

const randomPages = 256 << 30 / pageSize

func startShards(b testing.TB, dir string, capacity int64) *shardset.Set {
	set, _ := startShardsAt(b, dir, capacity)
	return set
}

func startShardsAt(b testing.TB, dir string, capacity int64) (_ *shardset.Set, addresses []string) {
	config := shardset.Config{Credentials: insecure.NewCredentials()}
	for _, name := range []string{"0", "1", "2", "3", "4", "5"} {
		store, err := shardserver.Open(filepath.Join(dir, name), logr.Discard())
		must(b, err)
		listener, err := new(net.ListenConfig).Listen(b.Context(), "tcp", "127.0.0.1:0")
		must(b, err)
		server := shardserver.NewServer(store, config.Credentials)
		go func() { _ = server.Serve(listener) }()
		b.Cleanup(func() {
			server.Stop()
			must(b, store.Close())
		})
		config.Addresses = append(config.Addresses, listener.Addr().String())
	}
	set, err := shardset.Dial(config)
	must(b, err)
	b.Cleanup(func() { must(b, set.Close()) })
	must(b, set.Format(b.Context(), shardset.FormatOptions{K: 4, T: 2, Capacity: capacity}))
	return set, config.Addresses
}

// fillMap checkpoints a map of runs with that many pages, as if full segments held them.
func fillMap(b testing.TB, w *writer, pages, runPages int64) {
	fillSegments(b, w, pages, runPages, 1000<<20)
	must(b, w.maintainer.renewCheckpoint())
}

func fillSegments(b testing.TB, w *writer, pages, runPages, segmentBytes int64) {
	log, stripePages := w.log, w.log.stripes.StripePages
	var stripes int64
	for done := int64(0); done < pages; stripes++ {
		if stripes%(segmentBytes/pageSize/stripePages) == 0 {
			log.nextNumber++
			log.catalog.Add(shardset.Segment{ID: shardserver.SegmentID{Epoch: w.lease.epoch, Number: log.endSegment() - 1}})
		}
		// Runs go to the two halves in turn, so that none joins the one before.
		var changes catalog.Ops
		for end := done + stripePages; done < end; done += runPages {
			run := done / runPages
			changes.Add(catalog.Write, run%2*pages/2+run/2*runPages, runPages)
		}
		changes = changes.Dated(log.catalog.Tree().Latest())
		must(b, log.catalog.Apply(log.nextNumber-1, shardserver.Layout{BlockOffset: 40, SubSymbolSize: 64}, changes))
	}
}

// fillReplay appends stripes of random changes up to the limit.
func fillReplay(b *testing.B, w *writer, changesPerStripe int) {
	for log := w.log; log.stripes.Work(log.catalog.Totals().Replay) < log.stripes.ReplayLimit(); {
		var changes catalog.Ops
		payload := []byte(nil)
		if changesPerStripe == 1 {
			changes.Add(catalog.Write, rand.Int64N(randomPages), 1)
			payload = make([]byte, pageSize)
		}
		for len(changes) < changesPerStripe {
			changes.Add(catalog.Lose, rand.Int64N(randomPages), 1)
		}
		must(b, log.append(log.draftData(changes, payload)))
	}
}

func evict(b *testing.B, dir string) {
	b.StopTimer()
	defer b.StartTimer()
	names, err := filepath.Glob(filepath.Join(dir, "*", "*.segment"))
	must(b, err)
	for _, name := range names {
		file, err := os.Open(name)
		must(b, err)
		must(b, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
		must(b, file.Close())
	}
}
