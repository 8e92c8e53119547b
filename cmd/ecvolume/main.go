// Command ecvolume is the data plane: shards, and the tools that use them.
package main

import (
	"os"

	"github.com/ecvolume/ecvolume/internal/cli"
	"github.com/ecvolume/ecvolume/internal/program"
)

func main() { os.Exit(program.Run(cli.NewCommand())) }
