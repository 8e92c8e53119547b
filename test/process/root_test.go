//go:build root

package process

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestRootExportKeepsTheOwner(t *testing.T) {
	v := newVolume(t, 3, 2, "1Mi", plainText)
	data := v.fill(mebibyte)
	must(t, os.Chown(v.path(v.writeFile("image", []byte("old"))), 1234, 5678))
	must(t, os.Chmod(v.path("image"), 0o666))
	// Without the right to give a file away, it leaves the old one alone.
	limited := command(t, v.dir, "setpriv", append([]string{"--bounding-set=-chown"}, v.run("export", "image").Args...)...)
	v.expectRefusals([]refusal{{limited, "belongs to user 1234 and group 5678"}})

	v.run("export", "image").succeeds()
	expectSame(t, v.readFile("image"), data)
	var stat syscall.Stat_t
	must(t, syscall.Stat(v.path("image"), &stat))
	if stat.Uid != 1234 || stat.Gid != 5678 || stat.Mode&0o7777 != 0o666 {
		t.Errorf("the file is now %d:%d with mode %o", stat.Uid, stat.Gid, stat.Mode)
	}
}

func TestRootExportRefusesAMountedDevice(t *testing.T) {
	v := newVolume(t, 3, 2, "1Mi", plainText)
	data := v.fill(mebibyte)
	v.writeFile("disk", make([]byte, 4*mebibyte))
	command(t, v.dir, "mkfs.ext4", "-q", "disk").succeeds()
	device := strings.TrimSpace(command(t, v.dir, "losetup", "--find", "--show", "disk").succeeds())
	t.Cleanup(func() { must(t, exec.Command("losetup", "--detach", device).Run()) })
	mountPoint := t.TempDir()
	must(t, syscall.Mount(device, mountPoint, "ext4", syscall.MS_RDONLY, ""))
	t.Cleanup(func() { _ = syscall.Unmount(mountPoint, 0) })

	redirected := v.run("export", "-")
	stdout, err := os.OpenFile(device, os.O_WRONLY, 0)
	must(t, err)
	defer stdout.Close()
	redirected.Stdout = stdout
	v.expectRefusals([]refusal{{v.run("export", device), "mounted or in use"}, {redirected, "mounted or in use"}})

	must(t, syscall.Unmount(mountPoint, 0))
	v.run("export", device).succeeds()
	expectSame(t, v.readFile("disk")[:mebibyte], data)
}

func TestRootAnEngineSaysThatOtherFilesFillTheDisks(t *testing.T) {
	disk := t.TempDir()
	must(t, syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=256m"))
	t.Cleanup(func() { must(t, syscall.Unmount(disk, syscall.MNT_DETACH)) })
	v := &volume{t: t, dir: t.TempDir(), security: plainText}
	for _, name := range []string{"0", "1", "2", "3", "4", "5"} {
		v.shards = append(v.shards, v.serve(filepath.Join(disk, name), newAddress()))
	}
	v.run("format", "--k", "4", "--capacity", "8Mi").succeeds()
	v.fill(mebibyte)
	other := filepath.Join(disk, "other")
	if err := os.WriteFile(other, make([]byte, 256*mebibyte), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk gave %v", err)
	}

	data := randomBytes(8 * mebibyte)
	importing := v.run("import", "--timeout=0", v.writeFile("new", data)).start()
	importing.logs(`I/O is waiting.*Space.*needs \d+ MiB more`)
	must(t, os.Remove(other))
	importing.succeeds()
	v.expectContent(data)
}
