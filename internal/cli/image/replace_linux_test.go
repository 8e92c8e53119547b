package image

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/ecvolume/ecvolume/internal/base/program"
)

const replacing = "ECVOLUME_TEST_REPLACING"

func noUnnamedFiles(string) (*os.File, error) { return nil, errors.ErrUnsupported }

// TestMain can act as a program that is replacing a file, on a file system without unnamed files.
// It never closes its Sink, like one that a second signal kills.
func TestMain(m *testing.M) {
	if path := os.Getenv(replacing); path != "" {
		os.Exit(program.Run(&cobra.Command{RunE: func(*cobra.Command, []string) error {
			if _, err := replace(path, 1, 0o600, noUnnamedFiles); err != nil {
				return err
			}
			fmt.Println("ready")
			_, err := os.Stdin.Read(make([]byte, 1))
			return err
		}}))
	}
	m.Run()
}

func entries(t *testing.T, dir string) int {
	found, err := os.ReadDir(dir)
	must(t, err)
	return len(found)
}

func TestSignalsRemoveATemporaryName(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM, syscall.SIGQUIT, syscall.SIGABRT} {
		dir := t.TempDir()
		// env undoes nohup, if the tests run under it.
		child := exec.CommandContext(t.Context(), "env", "--default-signal", os.Args[0])
		child.Env = append(os.Environ(), replacing+"="+filepath.Join(dir, "image"))
		_, err := child.StdinPipe()
		must(t, err)
		stdout, err := child.StdoutPipe()
		must(t, err)
		must(t, child.Start())
		if line, err := bufio.NewReader(stdout).ReadString('\n'); err != nil || entries(t, dir) != 1 {
			t.Fatalf("the child says %q, %v, and has made %d files", line, err, entries(t, dir))
		}
		ended := make(chan struct{})
		go func() {
			_ = child.Wait() // the signal is its end
			close(ended)
		}()
		for running := true; running; {
			_ = child.Process.Signal(signal) // it may just have ended
			select {
			case <-ended:
				running = false
			case <-time.After(20 * time.Millisecond):
			}
		}
		if entries(t, dir) != 0 {
			t.Errorf("%v left a file behind", signal)
		}
	}
}

func TestAFileIsReplacedOnlyWhenFinishedAndKeepsItsAccessList(t *testing.T) {
	const attribute = "system.posix_acl_access"
	// The owner and user 7 may read and write, and the group may not.
	list := []byte("\x02\x00\x00\x00" + "\x01\x00\x06\x00\xff\xff\xff\xff" + "\x02\x00\x06\x00\x07\x00\x00\x00" +
		"\x04\x00\x00\x00\xff\xff\xff\xff" + "\x10\x00\x06\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff")
	for _, unnamed := range []func(string) (*os.File, error){createUnnamed, noUnnamedFiles} {
		path := filepath.Join(t.TempDir(), "image")
		must(t, os.WriteFile(path, []byte("old"), 0o600))
		must(t, unix.Setxattr(path, attribute, list, 0))
		for _, want := range []string{"old", "new"} {
			sink, err := replace(path, 3, 0o660, unnamed)
			must(t, err)
			must(t, sink.Put([]byte("new"), 0))
			if want == "new" {
				must(t, sink.Finish())
			}
			sink.Close()
			if got, err := os.ReadFile(path); err != nil || string(got) != want || entries(t, filepath.Dir(path)) != 1 {
				t.Errorf("the file holds %q, %v, and is one of %d", got, err, entries(t, filepath.Dir(path)))
			}
		}
		got := make([]byte, len(list))
		if _, err := unix.Getxattr(path, attribute, got); err != nil || !bytes.Equal(got, list) {
			t.Errorf("the access list is %x, %v", got, err)
		}
	}
}
