package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const maxShardsFile = 16 << 10

// target is the flags that say which volume a command works on.
type target struct {
	transport
	list, listFile string
	volumeID       string
	timeout        time.Duration
	verbose        bool
}

func (t *target) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&t.list, "shards", "", "the shards' `ADDRESSES` in order, as HOST:PORT,HOST:PORT,…; leave a missing shard's empty")
	flags.StringVar(&t.listFile, "shards-file", "", "`FILE` that holds the list for --shards, read again every second")
	flags.StringVar(&t.volumeID, "volume-id", "", "the volume's `UUID`; a shard of any other then counts as missing, instead of being an error")
	flags.DurationVar(&t.timeout, "timeout", 15*time.Second, "how long to wait for missing shards; 0 waits for ever")
	flags.BoolVarP(&t.verbose, "verbose", "v", false, "log what happens to standard error")
	t.transport.addFlags(cmd)
}

// connection is a command's view of the shards.
type connection struct {
	set     *shardset.Set
	config  shardset.Config // as first dialled
	timeout time.Duration
	log     logr.Logger
}

// withShards runs do on the shards that the flags name.
func withShards[T any](cmd *cobra.Command, t *target, do func(context.Context, *connection) (T, error)) (T, error) {
	c, err := t.dial()
	if err != nil {
		var none T
		return none, err
	}
	defer func() { _ = c.set.Close() }()
	if t.verbose {
		c.log = newLogger(cmd)
	}
	ctx, cancel := context.WithCancel(cmd.Context())
	defer cancel()
	if t.listFile != "" {
		go t.follow(ctx, c.set, c.config.Addresses, c.log)
	}
	return do(ctx, c)
}

func (t *target) dial() (*connection, error) {
	if t.timeout < 0 {
		return nil, errors.New("--timeout is negative")
	}
	c := &connection{timeout: t.timeout}
	var err error
	if c.config.Addresses, err = t.addresses(); err != nil {
		return nil, err
	}
	if c.config.Credentials, err = t.credentials(); err != nil {
		return nil, err
	}
	if t.volumeID != "" {
		if c.config.Volume, err = shardserver.ParseVolumeID(t.volumeID); err != nil {
			return nil, fmt.Errorf("--volume-id: %w", err)
		}
	}
	c.set, err = shardset.Dial(c.config)
	return c, err
}

func (t *target) addresses() ([]string, error) {
	if (t.list == "") == (t.listFile == "") {
		return nil, errors.New("give either --shards or --shards-file")
	}
	if t.list != "" {
		return splitAddresses(t.list), nil
	}
	file, err := os.Open(t.listFile)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	list, err := io.ReadAll(io.LimitReader(file, maxShardsFile+1))
	if err != nil {
		return nil, err
	}
	if len(list) > maxShardsFile {
		return nil, fmt.Errorf("%s is longer than %d bytes", t.listFile, maxShardsFile)
	}
	return splitAddresses(strings.TrimPrefix(string(list), "\ufeff")), nil
}

func splitAddresses(list string) []string {
	addresses := strings.Split(list, ",")
	for i, address := range addresses {
		addresses[i] = strings.TrimSpace(address)
	}
	return addresses
}

// follow applies changes of the shards file. While the file is missing or
// half written, the last good list stands.
func (t *target) follow(ctx context.Context, set *shardset.Set, current []string, log logr.Logger) {
	failing := false
	for pause.For(ctx, time.Second) == nil {
		addresses, err := t.addresses()
		if err == nil && !slices.Equal(addresses, current) {
			if err = set.SetAddresses(addresses); err == nil {
				current = addresses
				log.Info("The shards' addresses changed", "addresses", addresses)
			}
		}
		if err != nil && !failing {
			log.Error(err, "Keeping the shards' last addresses")
		}
		failing = err != nil
	}
}
