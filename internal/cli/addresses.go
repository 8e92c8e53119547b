package cli

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/cli/shardlist"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// addressBook makes every change to the addresses of a running command's shards.
type addressBook struct {
	set *shardset.Set

	// mu keeps the set in step with the fields, which the shards file and an export both change.
	mu     sync.Mutex
	listed shardlist.List
	// leftOut has the listed addresses that the command goes on without.
	leftOut []string
}

// apply needs mu.
func (b *addressBook) apply(listed shardlist.List) error {
	used := slices.Clone(listed)
	for i, address := range used {
		if slices.Contains(b.leftOut, address) {
			used[i] = ""
		}
	}
	if err := b.set.SetAddresses(used); err != nil {
		return err
	}
	b.listed = listed
	return nil
}

func (b *addressBook) address(index int) string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.listed[index]
}

// leaveOut empties a shard's place, and returns the address that was listed there.
func (b *addressBook) leaveOut(index int) (string, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.leftOut = append(b.leftOut, b.listed[index])
	return b.listed[index], b.apply(b.listed)
}

func (b *addressBook) reload(path string, log logr.Logger) error {
	listed, err := shardlist.ReadFile(path)
	if err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if listed = listed.Trimmed(b.set.Size()); slices.Equal(listed, b.listed) {
		return nil
	}
	if err := b.apply(listed); err != nil {
		return err
	}
	log.Info("The shards' addresses changed", "addresses", listed)
	return nil
}

// follow applies changes of the shards file. While the file is missing or
// half written, the last good list stands.
func (b *addressBook) follow(ctx context.Context, path string, log logr.Logger) {
	failing := false
	for pause.For(ctx, time.Second) == nil {
		err := b.reload(path, log)
		if err != nil && !failing {
			log.Error(err, "Keeping the shards' last addresses")
		}
		failing = err != nil
	}
}
