// Package process tests the ecvolume program as users run it: real processes,
// sockets and disks, with no root and no Kubernetes.
package process

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	// Makes go test run again when the program changes.
	_ "github.com/ecvolume/ecvolume/internal/cli"

	"github.com/ecvolume/ecvolume/test/release"
)

// patience bounds every wait. It is no measure of speed.
const patience = 3 * time.Minute

// ecvolume is the program under test: $ECVOLUME, or else a fresh build.
var ecvolume = os.Getenv("ECVOLUME")

func TestMain(m *testing.M) {
	if err := buildAndRun(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func buildAndRun(m *testing.M) error {
	if ecvolume == "" {
		dir, err := os.MkdirTemp("", "ecvolume-test-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		ecvolume = filepath.Join(dir, "ecvolume")
		if err := build("../..", "./cmd/ecvolume", ecvolume); err != nil {
			return err
		}
	}
	// A scrub keeps its position there.
	state, err := os.MkdirTemp("", "ecvolume-state-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(state)
	if err := os.Setenv("XDG_STATE_HOME", state); err != nil {
		return err
	}
	m.Run()
	return nil
}

func build(module, pkg, program string) error {
	return release.RunIn(module, "go", "build", "-buildvcs=false", "-o", program, pkg)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// capture collects what a running process prints.
type capture struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (c *capture) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.buffer.Write(p)
}

func (c *capture) String() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.buffer.String()
}

// process is a program that cannot outlive its test.
type process struct {
	*exec.Cmd
	t              *testing.T
	stdout, stderr capture
	exited         chan struct{}
}

func command(t *testing.T, dir, program string, args ...string) *process {
	ctx, cancel := context.WithCancel(t.Context())
	p := &process{Cmd: exec.CommandContext(ctx, program, args...), t: t, exited: make(chan struct{})}
	p.Dir, p.Stdout, p.Stderr = dir, &p.stdout, &p.stderr
	p.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	p.WaitDelay = patience
	t.Cleanup(func() {
		cancel()
		if p.Process == nil {
			return
		}
		<-p.exited
		log := p.stderr.String()
		if strings.Contains(log, "goroutine ") {
			t.Error("a process panicked or raced")
		}
		if t.Failed() && log != "" {
			t.Logf("%v:\n%s", p.Args[:min(4, len(p.Args))], log[max(0, len(log)-4000):])
		}
	})
	return p
}

func (p *process) from(stdin io.Reader) *process {
	p.Stdin = stdin
	return p
}

func (p *process) start() *process {
	p.t.Helper()
	must(p.t, p.Start())
	go func() {
		_ = p.Wait() // ProcessState has the result
		close(p.exited)
	}()
	return p
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// wait starts the process if need be, and returns its exit status.
func (p *process) wait() int {
	p.t.Helper()
	if p.Process == nil {
		p.start()
	}
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.t.Fatalf("%v does not end", p.Args)
	}
	return p.ProcessState.ExitCode()
}

// succeeds returns the standard output.
func (p *process) succeeds() string {
	p.t.Helper()
	if status := p.wait(); status != 0 {
		p.t.Fatalf("%v exited with %d: %s%.2000s", p.Args, status, &p.stderr, &p.stdout)
	}
	return p.stdout.String()
}

// refuses demands a failure that is explained in one line.
func (p *process) refuses(pattern string) {
	p.t.Helper()
	status := p.wait()
	if line := p.stderr.String(); status != 1 || strings.Count(line, "\n") != 1 || !regexp.MustCompile(pattern).MatchString(line) {
		p.t.Errorf("%v exited with %d and said %q; want 1 and one line that matches %q", p.Args[1:], status, line, pattern)
	}
}

func (p *process) signal(signal syscall.Signal) *process {
	p.t.Helper()
	must(p.t, p.Process.Signal(signal))
	return p
}

func (p *process) kill() {
	p.t.Helper()
	p.signal(syscall.SIGKILL).wait()
}

// logs waits for pattern on standard error, and returns its submatches.
func (p *process) logs(pattern string) (match []string) {
	p.t.Helper()
	expression := regexp.MustCompile(pattern)
	eventually(p.t, "the log has "+pattern, func() bool {
		running := p.running()
		if match = expression.FindStringSubmatch(p.stderr.String()); match == nil && !running {
			p.t.Fatalf("%v ended: %s", p.Args, &p.stderr)
		}
		return match != nil
	})
	return match
}

// kernelCounter reads a line of a file in /proc/PID, or gives 0.
func (p *process) kernelCounter(file, name string) int64 {
	content, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.Process.Pid, file))
	match := regexp.MustCompile(`(?m)^` + name + `:\s*(\d+)`).FindSubmatch(content)
	if match == nil {
		return 0
	}
	value, err := strconv.ParseInt(string(match[1]), 10, 64)
	must(p.t, err)
	return value
}

// summary has the fields of every verb's JSON. They are spelled out here
// because scripts depend on them.
type summary struct {
	Error                                     string
	VolumeID                                  string
	N, K, T, CurrentShards                    int
	CapacityBytes, Bytes, DataBytes           int64
	RebuiltBytes, ReadBytes, ReedSolomonBytes int64
	CheckedBytes, DamagedBlocks, MendedBlocks int64
	ChecksumFailures, LostBytes               int64
	Lost                                      []struct{ Offset, Length int64 }
	Uncertain                                 bool
	OmittedRanges                             int
	Shards                                    []struct{ State, Problem string }
}

func parseSummary(t *testing.T, text string) (s summary) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &s); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return s
}
