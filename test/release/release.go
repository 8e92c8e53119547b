// Package release gives tests the source of an earlier release, from the repository's history.
package release

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
)

// First is the commit of the first release.
const First = "729915368912be693d17b97630fcaf18c948945e"

// CheckOutFirst fills a directory with the first release's source.
func CheckOutFirst(dir string) error {
	_, here, _, _ := runtime.Caller(0)
	archive := filepath.Join(dir, "source.tar")
	if err := RunIn(filepath.Join(filepath.Dir(here), "..", ".."), "git", "archive", "--output", archive, First); err != nil {
		return fmt.Errorf("the first release is built from the history, which git fetch --unshallow brings: %w", err)
	}
	return RunIn(dir, "tar", "-xf", archive)
}

// RunIn runs a tool in a directory, without cgo. Its error has the tool's output.
func RunIn(dir, tool string, args ...string) error {
	cmd := exec.Command(tool, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%v: %w: %s", cmd.Args, err, output)
	}
	return nil
}
