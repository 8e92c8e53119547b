// Package names fixes the names, labels and marks of the objects that the operator makes.
package names

import (
	"crypto/sha256"
	"fmt"
	"strings"
)

// Driver is the name of the CSI driver, and so the provisioner of its StorageClasses.
const Driver = "ecvolume.io"

// Labels.
const (
	// ManagedByLabel is set to ManagedBy on all that the operator makes. Its cache holds only those pods,
	// Secrets, Jobs and PodDisruptionBudgets that carry it.
	ManagedByLabel = "app.kubernetes.io/managed-by"
	ManagedBy      = "ecvolume"

	ComponentLabel = "app.kubernetes.io/component"
	VolumeLabel    = "ecvolume.io/volume"
	// NamespaceLabel holds the ECVolume's namespace, on those of its objects that lie outside it.
	NamespaceLabel   = "ecvolume.io/namespace"
	IndexLabel       = "ecvolume.io/shard"
	IncarnationLabel = "ecvolume.io/incarnation"
	// DiskLabel joins the index and the incarnation, since a selector cannot exclude a pair of labels.
	DiskLabel = "ecvolume.io/disk"
)

// Values of ComponentLabel.
const (
	ShardComponent       = "shard"
	RepairComponent      = "repair"
	ScrubComponent       = "scrub"
	SnapshotComponent    = "snapshot"
	CopyComponent        = "copy"
	BackupComponent      = "backup"
	CredentialsComponent = "credentials"
	EnginesComponent     = "engines"
	// AttachmentComponent is the pod that the first release made for each mount.
	AttachmentComponent = "attachment"
)

// Finalizers of an ECVolume.
const (
	// ShardsFinalizer stays until the deletion policy has been carried out.
	ShardsFinalizer = "ecvolume.io/shards"
	// InUseFinalizer keeps a deleted volume's shards running, and healing, until it is removed.
	InUseFinalizer = "ecvolume.io/mounting"
)

// CurrentGate is the readiness gate of a shard's pod: it is true while the shard holds all its data.
const CurrentGate = "ecvolume.io/current"

// ShardPort is where a shard's pod listens.
const ShardPort = 7420

// MetricsPort is where the pods of shards and of engines serve Prometheus metrics, and an engine says what it waits for.
const MetricsPort = 7421

// ControlPort is where an engine takes and deletes snapshots, for whoever has the volume's keys.
const ControlPort = 7422

// The keys of a credentials Secret.
const (
	CAKey   = "ca.crt"
	CertKey = "tls.crt"
	KeyKey  = "tls.key"
)

// Shard names both the PVC and the pod of one incarnation of a shard.
func Shard(volume string, index, incarnation int) string {
	return fmt.Sprintf("%s-shard-%d-%d", volume, index, incarnation)
}

// Job names a volume's Job of a component. One name for every run lets the API server rule out two at once.
func Job(volume, component string) string {
	const longest = 63 // a Job's name becomes a label's value
	name := volume + "-" + component
	if len(name) <= longest {
		return name
	}
	sum := sha256.Sum256([]byte(volume))
	suffix := fmt.Sprintf("-%x-%s", sum[:5], component)
	return strings.TrimRight(volume[:longest-len(suffix)], ".-") + suffix
}

// ImportPod names the pod in which kubectl ecvolume import is a volume's writer.
func ImportPod(volume string) string { return volume + "-import" }

// Budget names the PodDisruptionBudget of a volume's shards.
func Budget(volume string) string { return volume + "-shards" }

// ShardSecret names the shards' credentials, in the volume's namespace.
func ShardSecret(volume string) string { return volume + "-shard-tls" }

// ClientSecret names the credentials of Jobs and of the volume's owner, in the volume's namespace.
func ClientSecret(volume string) string { return volume + "-client-tls" }

// AuthoritySecret names a volume's CA, in the operator's namespace. The key is the ECVolume's UID, which its owner cannot choose.
func AuthoritySecret(uid string) string { return "ca-" + uid }

// AttachmentSecret names the credentials of a volume's attachment, in the operator's namespace.
func AttachmentSecret(uid string) string { return "attachment-" + uid }
