//go:build vm

// Package vm tests what takes a whole kernel: every capability, scarce memory and a power cut. run.sh gives each test a
// machine of its own, so none cleans up. The working directory is outside that machine, and outlasts it.
package vm

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/onsi/gomega"
)

const (
	mebibyte = 1 << 20
	// patience bounds every wait. It is no measure of speed.
	patience = 5 * time.Minute

	cgroupRoot = "/sys/fs/cgroup"
)

func TestMain(m *testing.M) {
	// Anywhere else these tests would mount the machine's own disks, and reset it.
	if line, _ := os.ReadFile("/proc/cmdline"); !slices.Contains(strings.Fields(string(line)), "ecvolume_vm=1") {
		fmt.Fprintln(os.Stderr, "These tests run only in the machine that make test-vm boots.")
		os.Exit(1)
	}
	if err := os.Setenv("PATH", filepath.Dir(os.Args[0])+":"+os.Getenv("PATH")); err != nil {
		panic(err)
	}
	m.Run()
}

// guest is the machine that a test runs in.
type guest struct {
	*WithT
	t *testing.T
}

func newGuest(t *testing.T) *guest {
	g := &guest{NewWithT(t), t}
	g.SetDefaultEventuallyTimeout(patience)
	g.SetDefaultEventuallyPollingInterval(200 * time.Millisecond)
	g.write(cgroupRoot+"/cgroup.subtree_control", "+memory +io")
	t.Cleanup(func() {
		if t.Failed() {
			g.write("/proc/sysrq-trigger", "w") // logs the stacks of blocked tasks
			t.Log("The kernel's log ends:\n" + g.run("sh", "-c", "dmesg | tail -n 300"))
		}
	})
	return g
}

func (g *guest) read(path string) string {
	g.t.Helper()
	content, err := os.ReadFile(path)
	g.Expect(err).NotTo(HaveOccurred())
	return string(content)
}

func (g *guest) write(path, content string) {
	g.t.Helper()
	g.Expect(os.WriteFile(path, []byte(content), 0o600)).To(Succeed())
}

func (g *guest) mkdir(path string) string {
	g.t.Helper()
	g.Expect(os.MkdirAll(path, 0o755)).To(Succeed())
	return path
}

// counter reads a number from one of the kernel's tables, such as /proc/vmstat.
func (g *guest) counter(table, name string) int64 {
	g.t.Helper()
	match := regexp.MustCompile(`(?m)^` + name + `:? +(\d+)`).FindStringSubmatch(g.read(table))
	g.Expect(match).NotTo(BeNil(), "%s has no %s", table, name)
	number, err := strconv.ParseInt(match[1], 10, 64)
	g.Expect(err).NotTo(HaveOccurred())
	return number
}

func (g *guest) run(program string, args ...string) string {
	g.t.Helper()
	return g.output(exec.Command(program, args...))
}

func (g *guest) output(command *exec.Cmd) string {
	g.t.Helper()
	var complaints strings.Builder
	command.Stderr = &complaints
	output, err := command.Output()
	g.Expect(err).NotTo(HaveOccurred(), "%s: %s%s", command, output, &complaints)
	return strings.TrimSpace(string(output))
}

// process is a program that runs beside the test, and logs to the console.
type process struct {
	*exec.Cmd
	exited chan error
}

// start runs a command in the named cgroup, as a container's is.
func (g *guest) start(cgroup string, command *exec.Cmd) *process {
	g.t.Helper()
	dir, err := os.Open(g.mkdir(filepath.Join(cgroupRoot, cgroup)))
	g.Expect(err).NotTo(HaveOccurred())
	defer dir.Close()
	if command.SysProcAttr == nil {
		command.SysProcAttr = &syscall.SysProcAttr{}
	}
	command.SysProcAttr.UseCgroupFD, command.SysProcAttr.CgroupFD = true, int(dir.Fd())
	command.Stderr = os.Stderr
	g.Expect(command.Start()).To(Succeed())
	p := &process{command, make(chan error, 1)}
	go func() { p.exited <- command.Wait() }()
	return p
}

func (g *guest) stop(p *process, signal syscall.Signal) {
	g.t.Helper()
	g.Expect(p.Process.Signal(signal)).To(Succeed())
	g.Eventually(p.exited).Should(Receive(Succeed()))
}
