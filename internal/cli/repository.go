package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/engine/backup"
	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
)

// storeTimeoutFlag is on every verb that works on backups.
const storeTimeoutFlag = "store-timeout"

// repository is the flags that say where backups are.
type repository struct {
	url, keyFile, dir string
	patience          time.Duration
}

func (r *repository) addFlags(cmd *cobra.Command, urlFlag string) {
	flags := cmd.Flags()
	flags.StringVar(&r.url, urlFlag, "", "`URL` of the backups: s3://BUCKET/PREFIX or file:///DIRECTORY")
	flags.StringVar(&r.keyFile, "key-file", "", "`FILE` with the key that encrypts the backups, as 64 hex digits")
	flags.DurationVar(&r.patience, storeTimeoutFlag, time.Minute, "how long to repeat a request to S3 that keeps failing; 0 is for ever")
	flags.StringVar(&r.dir, storeDirFlag, "", "`DIRECTORY` with the files URL, KEY and AWS_…, in the place of the flags and variables")
	cmd.MarkFlagsOneRequired(urlFlag, storeDirFlag)
	cmd.MarkFlagsMutuallyExclusive(urlFlag, storeDirFlag)
	cmd.MarkFlagsMutuallyExclusive("key-file", storeDirFlag)
	// An unset variable in a script must not turn encryption off, or widen a deletion.
	check := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		for _, name := range []string{storeDirFlag, "key-file", "snapshot", "source-volume", "id"} {
			if flag := flags.Lookup(name); flag != nil && flag.Changed && flag.Value.String() == "" {
				return fmt.Errorf("--%s is empty", name)
			}
		}
		return check(cmd, args)
	}
}

func (r *repository) open(options store.Options) (*backup.Repository, error) {
	if r.patience < 0 {
		return nil, fmt.Errorf("--%s is negative", storeTimeoutFlag)
	}
	settings, keySource := storeSettings{r.url, r.keyFile, store.S3From(os.Getenv)}, "--key-file"
	if r.dir != "" {
		var err error
		if settings, err = readStoreDir(r.dir); err != nil {
			return nil, fmt.Errorf("the store's Secret or directory: %w", err)
		}
		keySource = "the store's " + keySetting
	}
	key, err := readKey(settings.keyFile)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", keySource, err)
	}
	options.S3, options.Patience = settings.s3, r.patience
	s, err := store.Open(settings.url, options)
	if err != nil {
		return nil, err
	}
	return backup.New(s, key), nil
}

func readKey(path string) (*object.Key, error) {
	if path == "" {
		return nil, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	const longest = 1 << 10
	text, err := io.ReadAll(io.LimitReader(file, longest))
	if err != nil {
		return nil, err
	}
	return object.ParseKey(text)
}

// selection is the flags that pick existing backups.
type selection struct {
	repository
	backup.Selector
}

func (s *selection) addVolumeFlags(cmd *cobra.Command) {
	s.repository.addFlags(cmd, "from")
	cmd.Flags().StringVar(&s.Volume, "source-volume", "", "only backups of the volume with this `UUID`")
}

func (s *selection) addFlags(cmd *cobra.Command) {
	s.addVolumeFlags(cmd)
	cmd.Flags().StringVar(&s.Snapshot, "snapshot", "", "only backups of the snapshot with this `NAME`")
	cmd.Flags().StringVar(&s.ID, "id", "", "only the backup with this `ID`")
}

// advise says which flag gets past an error.
func advise(err error) error {
	switch {
	case errors.Is(err, backup.ErrAmbiguous):
		return fmt.Errorf("%w; choose with --source-volume or --id, which 'ecvolume backup list' shows", err)
	case errors.Is(err, backup.ErrKey):
		return fmt.Errorf("%w; check --key-file, or the store's KEY", err)
	}
	return err
}

// repositoryVerb completes cmd as a verb that works on backups alone, and ends with a summary.
func repositoryVerb[S fmt.Stringer](cmd *cobra.Command, r *repository, verb func(context.Context, *backup.Repository) (S, error)) *cobra.Command {
	var o output
	o.addFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return summarize(cmd, &o, func() (result S, err error) {
			repository, err := r.open(store.Options{})
			if err == nil {
				result, err = verb(cmd.Context(), repository)
			}
			return result, advise(err)
		})
	}
	return cmd
}
