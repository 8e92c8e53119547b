// Command ecvolume is the real one, but for knowing the trial feature.
package main

import (
	"os"

	"github.com/ecvolume/ecvolume/internal/cli"
	_ "github.com/ecvolume/ecvolume/test/trial"
)

func main() { os.Exit(cli.Main()) }
