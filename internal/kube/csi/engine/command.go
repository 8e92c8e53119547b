package engine

import (
	"fmt"
	"os"
	"os/signal"
	"path/filepath"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/metrics"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const commandName = "engine"

// Settings are what an engine is started with.
type Settings struct {
	// Name is for the log.
	Name       string
	VolumeID   string
	Generation uint32
	// Socket is the name by which the node plugin knows it.
	Socket             Socket
	ConfigPath, TLSDir string
}

// Args returns the command line, after the program's name, that a keeper runs with InheritedFiles.
func (s Settings) Args() []string {
	return []string{
		commandName, "--name=" + s.Name, "--volume-id=" + s.VolumeID, fmt.Sprint("--generation=", s.Generation),
		"--socket=" + string(s.Socket), "--config=" + s.ConfigPath, "--tls-dir=" + s.TLSDir,
	}
}

// Keys reads the volume's afresh each time.
func (s Settings) Keys() shardserver.KeySource {
	return shardserver.KeyFiles(filepath.Join(s.TLSDir, names.CAKey), filepath.Join(s.TLSDir, names.CertKey), filepath.Join(s.TLSDir, names.KeyKey))
}

// AddFlags adds all but the Name.
func (s *Settings) AddFlags(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&s.VolumeID, "volume-id", "", "id of the volume that the shards must hold")
	flags.Uint32Var(&s.Generation, "generation", 0, "attachment generation; the shards refuse one below the highest they have seen")
	flags.StringVar((*string)(&s.Socket), "socket", "", "Unix socket on which to answer the node plugin")
	flags.StringVar(&s.ConfigPath, "config", "", "JSON file with the shards' addresses and the capacity; changes are followed")
	flags.StringVar(&s.TLSDir, "tls-dir", "", "directory with ca.crt, tls.crt and tls.key")
}

// InheritedFiles returns those that an engine expects after the standard three. The listener is a Unix socket's.
func InheritedFiles(disk blockdev.Files, listener *os.File) []*os.File {
	return []*os.File{disk.Connection, disk.Memory, listener}
}

func inheritedFiles() (_ blockdev.Files, listener *os.File) {
	return blockdev.Files{Connection: os.NewFile(3, "/dev/fuse"), Memory: os.NewFile(4, "memory")}, os.NewFile(5, "socket")
}

// Command runs an engine for the keeper that started the process.
func Command() *cobra.Command {
	var settings Settings
	command := &cobra.Command{
		Use: commandName, Hidden: true, Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			// It has nothing to put in order: the next one carries on.
			signal.Reset()
			return (&engine{Settings: settings, metrics: metrics.NewEngine(), log: log.Log.WithValues("volume", settings.Name)}).run()
		},
	}
	settings.AddFlags(command)
	command.Flags().StringVar(&settings.Name, "name", "", "the volume's name, for the log")
	return command
}
