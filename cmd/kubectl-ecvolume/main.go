// Command kubectl-ecvolume is the kubectl plugin.
package main

import (
	"os"

	"github.com/ecvolume/ecvolume/internal/kube/plugin"
)

func main() { os.Exit(plugin.Main()) }
