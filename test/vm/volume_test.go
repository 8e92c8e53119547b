//go:build vm

package vm

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"

	. "github.com/onsi/gomega"
	"golang.org/x/sys/unix"

	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	handle     = "team/data"
	volumeID   = "6f1d7c1e-52a4-4c0b-9d43-0b8e5a7c2f19"
	configPath = "/run/engine.json"
)

var shardAddresses = []string{"127.0.0.1:7430", "127.0.0.1:7431", "127.0.0.1:7432"}

// volume does the operator's part for one volume at (3,2,1): it runs a shard on each of the guest's disks, and an engine.
type volume struct {
	*guest
	kubelet    *kubelet
	generation uint32
	engine     *process
	shards     []*process
}

// newVolume formats blank disks, and mounts the volume at podDir.
func newVolume(g *guest, capacity int64) *volume {
	g.run("ecvolume", "certs", "--dir", "tls")
	g.Expect(os.Link("tls/client.crt", "tls/"+names.CertKey)).To(Succeed())
	g.Expect(os.Link("tls/client.key", "tls/"+names.KeyKey)).To(Succeed())
	v := startVolume(g, capacity)
	g.run("ecvolume", slices.Concat([]string{
		"format", "--shards", strings.Join(shardAddresses, ","), "--volume-id", volumeID,
		"--k", "2", "--t", "1", "--capacity", fmt.Sprint(capacity), "--timeout", patience.String(),
	}, tlsFlags("client"))...)
	v.mount()
	return v
}

// startVolume serves what the disks hold, with no engine yet.
func startVolume(g *guest, capacity int64) *volume {
	var shards []*process
	for i, address := range shardAddresses {
		g.Expect(unix.Mount(fmt.Sprintf("/dev/vd%c", 'a'+i), g.mkdir(shardDisk(i)), "ext4", 0, "")).To(Succeed())
		shards = append(shards, g.start(fmt.Sprint("shard", i), exec.Command("ecvolume",
			append([]string{"shard", "--dir", shardDisk(i) + "/shard", "--listen", address}, tlsFlags("shard")...)...)))
	}
	g.mkdir(engine.SocketDir)
	v := &volume{guest: g, kubelet: newKubelet(g), shards: shards}
	for _, address := range shardAddresses {
		g.Eventually(func() error {
			connection, err := net.Dial("tcp", address)
			if err != nil {
				return err
			}
			return connection.Close()
		}).Should(Succeed())
	}
	v.setCapacity(capacity)
	return v
}

func shardDisk(index int) string { return fmt.Sprint("/run/disks/", index) }

func tlsFlags(role string) []string {
	return []string{"--tls-ca", "tls/ca.crt", "--tls-cert", "tls/" + role + ".crt", "--tls-key", "tls/" + role + ".key"}
}

func (v *volume) setCapacity(capacity int64) {
	v.write(configPath+".next", engine.Config{Shards: shardAddresses, Capacity: capacity}.String())
	v.Expect(os.Rename(configPath+".next", configPath)).To(Succeed())
}

func (v *volume) socket() engine.Socket {
	return engine.SocketOf(engine.SocketDir, handle, v.generation)
}

// mount starts the next engine, and has its disk mounted at podDir.
func (v *volume) mount() {
	v.generation++
	v.engine = v.start("engine", exec.Command("ecvolume-operator", "attach", "--volume-id", volumeID,
		"--generation", fmt.Sprint(v.generation), "--socket", string(v.socket()), "--config", configPath, "--tls-dir", "tls"))
	v.Eventually(func() error {
		v.Expect(v.engine.exited).NotTo(Receive(), "the engine has ended")
		_, err := v.socket().Status(v.t.Context())
		return err
	}).Should(Succeed())
	v.kubelet.mount(v.generation)
}

// enginePID is that of the keeper's child, once it has one.
func (v *volume) enginePID() (pid int) {
	v.Eventually(func() error {
		output, _ := exec.Command("pgrep", "--parent", fmt.Sprint(v.engine.Process.Pid), "--full", " engine ").Output()
		_, err := fmt.Sscan(string(output), &pid)
		return err
	}).Should(Succeed())
	return pid
}

// unmount also checks the file system and ends the engine, so that what is read next comes from the shards.
func (v *volume) unmount() {
	v.kubelet.unmount()
	status, err := v.socket().Status(v.t.Context())
	v.Expect(err).NotTo(HaveOccurred())
	v.run("e2fsck", "-fn", status.Device)
	v.stop(v.engine, syscall.SIGTERM)
}
