package csi

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	mount "k8s.io/mount-utils"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// kubeletDir is the kubelet's root directory, which the plugin's container shares with the node.
type kubeletDir string

const kubeletDirSetting = "the Helm value kubeletDir (the plugin's --kubelet-dir, with its hostPath and mountPath)"

// The kubelet's paths. To CSI they are opaque, so nothing is refused for being of another shape.
var (
	kubeletPath = regexp.MustCompile(`^(.+)/(?:plugins/kubernetes\.io/csi|pods/[^/]+/volumes)/`)
	targetPath  = regexp.MustCompile(`/volumes/kubernetes\.io~csi/([^/]+)/mount$|/volumeDevices/publish/([^/]+)/[^/]+$`)
)

// pvOfTarget names the PV that a pod asks for, or is empty. Nothing else in a request tells a PV from its copy.
func pvOfTarget(target string) string {
	if match := targetPath.FindStringSubmatch(target); match != nil {
		return match[1] + match[2]
	}
	return ""
}

func (k kubeletDir) pluginSocket() string {
	return filepath.Join(string(k), "plugins", names.Driver, "csi.sock")
}

func (k kubeletDir) registry() string { return filepath.Join(string(k), "plugins_registry") }

func (k kubeletDir) notTheKubelets(evidence string) error {
	return fmt.Errorf("%s, so %s seems not to be the kubelet's directory on this node: set %s to the kubelet's --root-dir", evidence, k, kubeletDirSetting)
}

// checkRegistry looks for a directory that every kubelet makes when it starts.
func (k kubeletDir) checkRegistry() error {
	if !filepath.IsAbs(string(k)) {
		return fmt.Errorf("%q is not an absolute path: set %s to the kubelet's --root-dir", k, kubeletDirSetting)
	}
	_, err := os.Stat(k.registry())
	if errors.Is(err, fs.ErrNotExist) {
		return k.notTheKubelets("there is no " + k.registry())
	}
	return err
}

// checkReachesNode refuses a path at which only the plugin's own container would see a mount. The pod would start all
// the same, and write to the node's disk.
func (k kubeletDir) checkReachesNode(path string) error {
	// The kubelet makes the parent before it calls.
	parent, err := filepath.EvalSymlinks(filepath.Dir(path))
	if errors.Is(err, fs.ErrNotExist) {
		return k.outOfSight(path)
	}
	if err != nil {
		return err
	}
	holder, err := mountHolding(parent)
	if err != nil {
		return err
	}
	// A container's root can be shared, though not with the node.
	if root, _ := filepath.EvalSymlinks(string(k)); holder.MountPoint == "/" && !isWithin(parent, root) {
		return k.outOfSight(path)
	}
	if !slices.ContainsFunc(holder.OptionalFields, func(field string) bool { return strings.HasPrefix(field, "shared:") }) {
		return status.Errorf(codes.FailedPrecondition, "a mount at %s would not reach the node, because %s is not a shared mount: give the node plugin "+
			"the kubelet's directory (the Helm value kubeletDir) with mountPropagation: Bidirectional, and on the node run mount --make-rshared on the mount that holds it",
			path, holder.MountPoint)
	}
	return nil
}

func (k kubeletDir) outOfSight(path string) error {
	advice := fmt.Sprintf("set %s to the kubelet's --root-dir", kubeletDirSetting)
	if isWithin(path, string(k)) {
		advice = fmt.Sprintf("if a symbolic link leads out of that directory, make it a bind mount; otherwise %s", advice)
	} else if match := kubeletPath.FindStringSubmatch(path); match != nil {
		advice = fmt.Sprintf("set %s to %s", kubeletDirSetting, match[1])
	}
	return status.Errorf(codes.FailedPrecondition, "the node plugin shares %s with the node, and cannot reach the kubelet's %s: %s", k, path, advice)
}

func isWithin(path, dir string) bool {
	relative, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(relative)
}

func mountHolding(dir string) (*mount.MountInfo, error) {
	var stat unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, dir, 0, unix.STATX_MNT_ID, &stat); err != nil {
		return nil, &fs.PathError{Op: "statx", Path: dir, Err: err}
	}
	mounts, err := readMounts()
	if err != nil {
		return nil, err
	}
	for i := range mounts {
		if stat.Mask&unix.STATX_MNT_ID != 0 && uint64(mounts[i].ID) == stat.Mnt_id {
			return &mounts[i], nil
		}
	}
	return nil, fmt.Errorf("the kernel does not say which mount holds %s (this needs Linux 5.8)", dir)
}

// makeMountPoint makes no parents: a missing one is a sign of the wrong directory.
func makeMountPoint(path string) error {
	if err := os.Mkdir(path, 0o750); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}
