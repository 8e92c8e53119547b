//go:build root

package csi

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/log/zap"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/csi/keeper"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
	"github.com/ecvolume/ecvolume/test/loopback"
)

const runAsEngine, runAsFreezer = "CSI_TEST_ENGINE", "CSI_TEST_FREEZER"

func TestMain(m *testing.M) {
	if os.Getenv(runAsEngine) != "" {
		log.SetLogger(zap.New())
		root := &cobra.Command{}
		root.AddCommand(keeper.AttachCommand(), engine.Command())
		os.Exit(program.Run(root))
	}
	if dir := os.Getenv(runAsFreezer); dir != "" {
		panic(freezer{newNode("node", kubeletDir(dir), dir), zap.New()}.serve(context.Background()))
	}
	m.Run()
}

// shortTempDir leaves room in a socket's path.
func shortTempDir() string {
	dir, err := os.MkdirTemp("", "csi")
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(os.RemoveAll, dir)
	return dir
}

// newKubeletDir is a shared mount, as a Bidirectional one is in the plugin's container.
func newKubeletDir() kubeletDir {
	dir := shortTempDir()
	Expect(unix.Mount(dir, dir, "", unix.MS_BIND, "")).To(Succeed())
	DeferCleanup(unix.Unmount, dir, unix.MNT_DETACH)
	// By way of private, so that it has no peers in the host's own mounts.
	for _, propagation := range []uintptr{unix.MS_PRIVATE, unix.MS_SHARED} {
		Expect(unix.Mount("", dir, "", propagation, "")).To(Succeed())
	}
	Expect(os.Mkdir(kubeletDir(dir).registry(), 0o750)).To(Succeed())
	return kubeletDir(dir)
}

// rig does for one volume what the operator does in a cluster: it runs three shards, and an engine in
// a process of its own.
type rig struct {
	handle, dir, socketDir string
	id                     shardserver.VolumeID
	config                 engine.Config
	remote                 engine.Remote
	client                 shardset.Config
	servers                []*shardserver.Server

	generation uint32
	engine     *exec.Cmd
	exited     chan error
}

func newRig(ctx context.Context, handle, socketDir string, capacity int64) *rig {
	v := loopback.NewVolume(ctx, GinkgoTB(), capacity)
	r := &rig{handle: handle, dir: shortTempDir(), socketDir: socketDir, id: v.Client.Volume, client: v.Client, servers: v.Servers}
	for name, content := range map[string][]byte{names.CAKey: v.Keys.CA, names.CertKey: v.Keys.Cert, names.KeyKey: v.Keys.Key} {
		Expect(os.WriteFile(filepath.Join(r.dir, name), content, 0o600)).To(Succeed())
	}
	r.remote.Keys, r.remote.VolumeID, r.config.Shards = v.Keys, r.id.String(), slices.Clone(v.Client.Addresses)
	r.configure(func(config *engine.Config) { config.Capacity = capacity })
	r.startEngine(ctx)
	return r
}

func (r *rig) configure(change func(*engine.Config)) {
	change(&r.config)
	next := filepath.Join(r.dir, "config.next")
	Expect(os.WriteFile(next, []byte(r.config.String()), 0o600)).To(Succeed())
	Expect(os.Rename(next, filepath.Join(r.dir, "config"))).To(Succeed())
}

func (r *rig) socket() engine.Socket { return engine.SocketOf(r.socketDir, r.handle, r.generation) }

func (r *rig) publishContext() map[string]string {
	return map[string]string{GenerationKey: fmt.Sprint(r.generation), OwnerKey: "original"}
}

func (r *rig) startEngine(ctx context.Context) {
	r.generation++
	// Each engine has an address of its own, as its pod does.
	r.remote.Address = fmt.Sprintf("127.%d.%d.%d:%d", 1+rand.IntN(250), rand.IntN(256), 1+rand.IntN(250), names.ControlPort)
	process := exec.Command(os.Args[0], "attach", "--volume-id", r.id.String(), "--generation", fmt.Sprint(r.generation),
		"--socket", string(r.socket()), "--config", filepath.Join(r.dir, "config"), "--tls-dir", r.dir, "--control-listen", r.remote.Address)
	process.Env, process.Stderr = append(os.Environ(), runAsEngine+"=1"), GinkgoWriter
	// An engine that outlived its shards would hold its disk's users for ever.
	process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	Expect(process.Start()).To(Succeed())
	exited := make(chan error, 1)
	go func() {
		exited <- process.Wait()
		close(exited)
	}()
	DeferCleanup(func() {
		_ = process.Process.Kill()
		Eventually(exited).Should(BeClosed())
	})
	r.engine, r.exited = process, exited
	Eventually(ctx, r.socket().Status).Should(HaveField("Device", HavePrefix("/dev/loop")))
}

func (r *rig) killEngine() {
	Expect(r.engine.Process.Kill()).To(Succeed())
	Eventually(r.exited).Should(BeClosed())
	Eventually(r.keptEngine).Should(BeZero())
}

// keptEngine returns the id of the keeper's engine process, or zero while there is none.
func (r *rig) keptEngine() (pid int) {
	commands, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range commands {
		if line, _ := os.ReadFile(path); bytes.Contains(line, []byte(r.socket())) && bytes.Contains(line, []byte("\x00engine\x00")) {
			pid, _ = strconv.Atoi(filepath.Base(filepath.Dir(path)))
		}
	}
	return pid
}

// signalKeptEngine leaves the keeper alone.
func (r *rig) signalKeptEngine(signal syscall.Signal) {
	GinkgoHelper()
	var pid int
	Eventually(func() int { pid = r.keptEngine(); return pid }).ShouldNot(BeZero())
	Expect(syscall.Kill(pid, signal)).To(Succeed())
	if signal != syscall.SIGSTOP {
		Eventually(r.keptEngine).WithPolling(time.Millisecond).ShouldNot(Equal(pid))
	}
}

func (r *rig) stopEngine() {
	GinkgoHelper()
	Expect(r.engine.Process.Signal(syscall.SIGTERM)).To(Succeed())
	Eventually(r.exited).Should(Receive(Succeed()))
}
