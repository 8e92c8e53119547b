//go:build root

package keeper

import (
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	. "github.com/onsi/gomega"
	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/log/zap"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
	"github.com/ecvolume/ecvolume/test/loopback"
)

const runAsCommand = "KEEPER_TEST_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(runAsCommand) != "" {
		log.SetLogger(zap.New())
		root := &cobra.Command{}
		root.AddCommand(AttachCommand(), HolderCommand(), engine.Command(), &cobra.Command{Use: "keeper", RunE: keepWithFiles})
		os.Exit(program.Run(root))
	}
	SetDefaultEventuallyTimeout(time.Minute)
	m.Run()
}

// keepWithFiles is Command with a directory in place of its pod. It takes that, the node's directory and its IP.
func keepWithFiles(command *cobra.Command, args []string) error {
	n := &node{dir: args[1], ordersPath: filepath.Join(args[0], "orders"), log: log.Log}
	n.publish = func(_ context.Context, report string) error {
		return replaceFile(filepath.Join(args[0], "report"), []byte(report))
	}
	g := gateway{metricsAddress: args[2] + ":7421", controlAddress: args[2] + ":7422", mounts: n.mounts, ready: n.ready.Load}
	if err := g.start(command.Context(), n.log); err != nil {
		return err
	}
	return n.run(command.Context())
}

// A rig plays the operator and the kubelet for one node.
type rig struct {
	*WithT
	t   testing.TB
	dir string
}

func newRig(t testing.TB) *rig {
	dir, err := os.MkdirTemp("", "keeper") // short, for the sockets' paths
	r := &rig{NewWithT(t), t, dir}
	r.Expect(err).NotTo(HaveOccurred())
	t.Cleanup(func() { r.Expect(os.RemoveAll(dir)).To(Succeed()) })
	return r
}

// A pod is a process, and all that it starts dies with it.
type pod struct {
	*rig
	*os.Process
	files, ip string
	ended     chan struct{}
}

func (r *rig) start(args ...string) *pod {
	process := exec.CommandContext(context.Background(), os.Args[0], args...)
	process.Env, process.SysProcAttr = append(os.Environ(), runAsCommand+"="+r.dir), &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if testing.Verbose() {
		process.Stderr = os.Stderr
	}
	r.Expect(process.Start()).To(Succeed())
	p := &pod{rig: r, Process: process.Process, ended: make(chan struct{})}
	go func() {
		defer close(p.ended)
		_ = process.Wait()
	}()
	r.t.Cleanup(p.kill)
	return p
}

func (p *pod) kill() {
	_ = p.Kill()
	p.Eventually(p.ended).Should(BeClosed())
}

func (p *pod) terminate() { p.Expect(p.Signal(syscall.SIGTERM)).To(Succeed()) }

func (r *rig) startHolder() *pod { return r.start("holder", "--dir", r.dir) }

// startKeeper returns once it runs the engines.
func (r *rig) startKeeper() *pod {
	files, ip := r.t.TempDir(), fmt.Sprintf("127.254.%d.%d", mathrand.IntN(250), 1+mathrand.IntN(250))
	r.Expect(os.WriteFile(filepath.Join(files, "orders"), nil, 0o600)).To(Succeed())
	p := r.start("keeper", files, r.dir, ip)
	p.files, p.ip = files, ip
	r.Eventually(p.report).ShouldNot(HaveField("Term", BeZero()))
	return p
}

func (p *pod) report() orders.Report {
	text, _ := os.ReadFile(filepath.Join(p.files, "report"))
	return orders.Decode[orders.Report](string(text))
}

func (p *pod) order(given orders.Orders) {
	given.Term = p.report().Term
	p.Expect(replaceFile(filepath.Join(p.files, "orders"), []byte(orders.Encode(given)))).To(Succeed())
	p.Eventually(p.report).Should(HaveField("Obeyed", orders.Digest(orders.Encode(given))))
}

// awaitHolders waits until so many processes have a disk.
func (r *rig) awaitHolders(d *disk, count int) {
	r.Eventually(func() (having int) {
		sockets, _ := filepath.Glob(filepath.Join(r.dir, holdersDir, "*"))
		for _, socket := range sockets {
			if files, _ := askPeer(socket, diskName(d.Label, d.Inode)); files != nil {
				_, _, having = files.Connection.Close(), files.Memory.Close(), having+1
			}
		}
		return having
	}).Should(Equal(count))
}

// A disk is a volume that a keeper serves.
type disk struct {
	*rig
	engine.Status
	id   orders.EngineID
	spec orders.Spec
}

func (r *rig) newDisk() *disk {
	const capacity = 64 << 20
	v, name := loopback.NewVolume(r.t.Context(), r.t, capacity), rand.Text()[:8]
	return &disk{rig: r, id: orders.EngineID(name), spec: orders.Spec{
		Handle: "team/" + name, VolumeID: v.Client.Volume.String(), Generation: 1, Keys: v.Keys,
		Config: engine.Config{Shards: v.Client.Addresses, Capacity: capacity}.String(),
	}}
}

func (p *pod) attach(disks ...*disk) {
	var given orders.Orders
	for _, d := range disks {
		sealed, err := d.spec.Seal(d.id, p.report().Key)
		p.Expect(err).NotTo(HaveOccurred())
		given.Run = append(given.Run, sealed)
	}
	p.order(given)
	for _, d := range disks {
		p.Eventually(func() (err error) {
			d.Status, err = engine.SocketOf(p.dir, d.spec.Handle, d.spec.Generation).Status(p.t.Context())
			return err
		}).Should(Succeed())
	}
}

// use holds the disk as a mount would. It does no I/O, so this process never waits for an engine.
func (d *disk) use() {
	file, err := d.OpenDevice(d.t.Context())
	d.Expect(err).NotTo(HaveOccurred())
	d.t.Cleanup(func() { _ = file.Close() })
}

// exchange returns what the disk began with, and leaves other text there that it does not flush.
func (d *disk) exchange(text string) (string, error) {
	output, err := exec.CommandContext(d.t.Context(), "sh", "-ec",
		`dd if="$0" bs=4k count=1 iflag=direct status=none; printf %s "$1" | dd of="$0" bs=4k oflag=direct conv=sync status=none`, d.Device, text).Output()
	return string(output), err
}
