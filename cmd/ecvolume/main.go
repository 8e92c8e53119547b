// Command ecvolume is the data plane: shards, and the tools that use them.
package main

import (
	"os"

	"github.com/ecvolume/ecvolume/internal/cli"
)

func main() { os.Exit(cli.Main()) }
