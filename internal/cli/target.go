package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/cli/shardlist"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// target is the flags that say which volume a command works on.
type target struct {
	transport
	lists    repeated
	listFile string
	volumeID string
	timeout  time.Duration
	verbose  bool
	// server makes the command log even if it is no writer.
	server bool
}

func (t *target) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.Var(&t.lists, "shards", "the shards' `ADDRESSES` in order, as HOST:PORT,HOST:PORT,…; leave a missing shard's empty")
	flags.StringVar(&t.listFile, "shards-file", "", "`FILE` that holds the list for --shards, read again every second")
	flags.StringVar(&t.volumeID, "volume-id", "", "the volume's `UUID`; a shard of any other then counts as missing, instead of being an error")
	flags.DurationVar(&t.timeout, "timeout", 15*time.Second, "how long to wait for missing shards; 0 waits for ever")
	flags.BoolVarP(&t.verbose, "verbose", "v", false, "log in detail to standard error; without it only a writer logs, and only what matters")
	t.transport.addFlags(cmd)
	if cmd.Args == nil {
		cmd.Args = cobra.NoArgs
	}
	cmd.Args = explainSplitLists(cmd.Args, &t.lists)
}

// connection is a command's view of the shards.
type connection struct {
	set     *shardset.Set
	config  shardset.Config // as first dialled
	book    *addressBook
	timeout time.Duration
	// doubt says why the list may mean something else, if no volume has settled that.
	doubt error
	// log is silent unless the command is verbose or a server. A writer uses writerLog, which never is.
	log, writerLog logr.Logger
}

// withShards runs do on the shards that the flags name.
func withShards[T any](cmd *cobra.Command, t *target, do func(context.Context, *connection) (T, error)) (T, error) {
	ctx, cancel := context.WithCancel(cmd.Context())
	defer cancel()
	c, err := t.dial(ctx)
	if err != nil {
		var none T
		return none, err
	}
	defer func() { _ = c.set.Close() }()
	c.writerLog = newLogger(cmd)
	if t.verbose {
		c.writerLog = newDetailedLogger(cmd)
	}
	if t.verbose || t.server {
		c.log = c.writerLog
	}
	c.book = &addressBook{set: c.set, listed: c.config.Addresses}
	if t.listFile != "" {
		go c.book.follow(ctx, t.listFile, c.log)
	}
	return do(ctx, c)
}

func (t *target) dial(ctx context.Context) (*connection, error) {
	if t.timeout < 0 {
		return nil, errors.New("--timeout is negative")
	}
	readings, err := t.readings()
	if err != nil {
		return nil, err
	}
	c := &connection{timeout: t.timeout}
	if c.config.Credentials, err = t.credentials(); err != nil {
		return nil, err
	}
	if t.volumeID != "" {
		if c.config.Volume, err = shardserver.ParseVolumeID(t.volumeID); err != nil {
			return nil, fmt.Errorf("--volume-id: %w", err)
		}
	}
	c.config.Addresses, c.doubt = chooseReading(ctx, c.config, readings)
	c.set, err = shardset.Dial(c.config)
	return c, err
}

func (t *target) readings() ([]shardlist.List, error) {
	if (len(t.lists) == 0) == (t.listFile == "") {
		return nil, errors.New("give either --shards or --shards-file")
	}
	if t.listFile != "" {
		list, err := shardlist.ReadFile(t.listFile)
		if err != nil {
			return nil, err
		}
		return shardlist.Readings([]shardlist.List{list}), nil
	}
	given := make([]shardlist.List, len(t.lists))
	for i, text := range t.lists {
		var err error
		if given[i], err = shardlist.Parse(text); err != nil {
			return nil, fmt.Errorf("--shards: %w", err)
		}
	}
	return shardlist.Readings(given), nil
}

// chooseReading asks the shards which reading of the list fits their volume. If none does it
// returns the most literal one, and the doubt about it.
func chooseReading(ctx context.Context, config shardset.Config, readings []shardlist.List) (_ shardlist.List, doubt error) {
	literal := readings[0]
	if len(readings) == 1 {
		return literal, nil
	}
	for _, config.Addresses = range readings {
		set, err := shardset.Dial(config)
		if err != nil {
			continue
		}
		n := set.Survey(ctx).N
		_ = set.Close()
		if n == len(config.Addresses) {
			return config.Addresses, nil
		}
	}
	if slices.ContainsFunc(readings, func(other shardlist.List) bool { return len(other) > len(literal) }) {
		return literal, errors.New("--shards is given more than once, and the last may replace the others or continue them: give one list")
	}
	return literal, fmt.Errorf("the list ends in a comma, which leaves shard %d without an address: add that, or remove the comma", len(literal)-1)
}
