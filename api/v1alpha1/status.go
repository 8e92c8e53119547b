package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// The types of an ECVolume's conditions.
const (
	// ConditionReady is true while the volume can be read and written.
	ConditionReady = "Ready"
	// ConditionReadable is true while at least k shards are healthy.
	ConditionReadable = "Readable"
	// ConditionRedundant is true while all n shards are healthy and none is being replaced.
	ConditionRedundant = "Redundant"
	// ConditionProvisioned is false while a shard or its replacement lacks a disk or a node, and says why.
	ConditionProvisioned = "Provisioned"
	// ConditionResized is true while the shards' PVCs are sized for spec.capacity.
	ConditionResized = "Resized"
	// ConditionSpacious is false while a shard's disk is full, or has too little left for the volume's capacity or its snapshots.
	ConditionSpacious = "Spacious"
	// ConditionResponsive is false while a mounted volume's I/O waits, and says for what. It is unknown while the
	// engine cannot be asked, and absent while there is none.
	ConditionResponsive = "Responsive"
)

// Phase is a volume's state in one word.
type Phase string

// The phases of a volume.
const (
	PhaseProvisioning Phase = "Provisioning" // not formatted yet
	PhaseCopying      Phase = "Copying"      // not yet a whole copy of its source
	PhaseHealthy      Phase = "Healthy"
	PhaseDegraded     Phase = "Degraded"     // short of shards, but it can be read and written
	PhaseRepairing    Phase = "Repairing"    // a repair Job is running
	PhaseWritesPaused Phase = "WritesPaused" // fewer than minWriteShards shards answer
	PhaseUnavailable  Phase = "Unavailable"  // fewer than k shards are healthy
	PhaseTerminating  Phase = "Terminating"
)

// ShardState is a shard's state in one word.
type ShardState string

// The states of a shard.
const (
	ShardPending     ShardState = "Pending" // its disk is not part of the volume yet
	ShardHealthy     ShardState = "Healthy"
	ShardBehind      ShardState = "Behind"      // it answers, but lacks some data
	ShardUnreachable ShardState = "Unreachable" // it does not answer, and may come back
	ShardLost        ShardState = "Lost"        // its data is gone, or of no more use
)

// ECVolumeStatus is what the operator last saw. Engines take the shards' addresses and the capacity from it.
// If it is lost, the operator finds those again in the shards and their PVCs.
type ECVolumeStatus struct {
	// ObservedGeneration is the generation of the spec that this status describes.
	// +optional
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`

	// Phase is Provisioning, Copying, Healthy, Degraded, Repairing, WritesPaused, Unavailable or Terminating.
	// +optional
	Phase Phase `json:"phase,omitempty"`

	// Conditions include Ready, Readable, Redundant, Provisioned, Resized, Spacious and ClaimBound, Filled if the volume has a source, and Responsive while it is mounted.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`

	// VolumeID is the id on the shards' disks. It is set once they are formatted, and outlives the ECVolume
	// when they are retained.
	// +optional
	VolumeID string `json:"volumeID,omitempty"`

	// Capacity is the size that the shards have room for. The volume grows to it while it is attached.
	// +optional
	Capacity *resource.Quantity `json:"capacity,omitempty"`

	// AttachmentGeneration is the highest attachment generation that a shard has promised.
	// +optional
	AttachmentGeneration int64 `json:"attachmentGeneration,omitempty"`

	// TotalShards is n.
	// +optional
	TotalShards int32 `json:"totalShards,omitempty"`

	// HealthyShards is the number of shards that answer and hold all their data.
	// +optional
	HealthyShards int32 `json:"healthyShards"`

	// MinWriteShards is the number of shards below which writes wait.
	// +optional
	MinWriteShards int32 `json:"minWriteShards,omitempty"`

	// Tolerance says how many more shards can be lost.
	// +optional
	Tolerance Tolerance `json:"tolerance"`

	// Shards has an entry for each of the n shards, in order.
	// +listType=atomic
	// +optional
	Shards []ShardStatus `json:"shards,omitempty"`

	// Snapshots are the names of those that the shards list, the oldest first.
	// +listType=atomic
	// +optional
	Snapshots []string `json:"snapshots,omitempty"`

	// SnapshotBytes is the size of the data that only snapshots hold, as the volume's last writer gave it.
	// +optional
	SnapshotBytes int64 `json:"snapshotBytes,omitempty"`

	// Copy is how far the copy of the source is, until it is whole.
	// +optional
	Copy *CopyStatus `json:"copy,omitempty"`

	// LastRevert is the request for a revert that was answered last.
	// +optional
	LastRevert *RevertStatus `json:"lastRevert,omitempty"`

	// Repair is the repair that is running.
	// +optional
	Repair *RepairStatus `json:"repair,omitempty"`

	// LastRepair is the repair that ended last.
	// +optional
	LastRepair *RepairStatus `json:"lastRepair,omitempty"`

	// Scrub is how far an unfinished scrub has come. Its next Job goes on from there.
	// +optional
	Scrub *ScrubProgress `json:"scrub,omitempty"`

	// LastScrub is the scrub that finished or failed last.
	// +optional
	LastScrub *ScrubStatus `json:"lastScrub,omitempty"`

	// LastRecovery is the recovery that ended, or was refused, last.
	// +optional
	LastRecovery *RecoveryStatus `json:"lastRecovery,omitempty"`
}

// Addresses returns the shards' addresses by index, with "" for a shard that has none now.
func (s *ECVolumeStatus) Addresses() []string {
	addresses := make([]string, len(s.Shards))
	for i := range s.Shards {
		addresses[i] = s.Shards[i].Address
	}
	return addresses
}

// Tolerance says how many more shards can be lost.
type Tolerance struct {
	// Writes is how many more shards can be lost without pausing writes.
	Writes int32 `json:"writes"`
	// Data is how many more shards can be lost without losing data.
	Data int32 `json:"data"`
}

// ShardStatus describes one shard.
type ShardStatus struct {
	// Index is the shard's place in the code, from 0.
	Index int32 `json:"index"`

	// State is Pending, Healthy, Behind, Unreachable or Lost.
	State ShardState `json:"state"`

	// Message says what is wrong with the shard, if anything is.
	// +optional
	Message string `json:"message,omitempty"`

	// Incarnation counts the disks that this shard has had, from 1.
	// +optional
	Incarnation int32 `json:"incarnation,omitempty"`

	// Name is the name of both the shard's PVC and its pod.
	// +optional
	Name string `json:"name,omitempty"`

	// Node is where the shard's disk is.
	// +optional
	Node string `json:"node,omitempty"`

	// FileSystem is the id of the file system that holds the shard. Shards on one node that have the same one share its space.
	// +optional
	FileSystem string `json:"fileSystem,omitempty"`

	// Address is the host and port at which the shard is served.
	// +optional
	Address string `json:"address,omitempty"`

	// Replacement is the name of the PVC and pod that are being prepared to take this shard over.
	// +optional
	Replacement string `json:"replacement,omitempty"`

	// UsedBytes is the size of the shard's data.
	// +optional
	UsedBytes int64 `json:"usedBytes,omitempty"`

	// MissingBytes is the size of the data that the shard lacks.
	// +optional
	MissingBytes int64 `json:"missingBytes,omitempty"`
}

// JobRun describes one run of a repair or scrub Job.
type JobRun struct {
	// Job is the Job's name. It is kept until the next run needs the name.
	Job string `json:"job"`

	// JobUID tells this run from others of the same name.
	JobUID string `json:"jobUID"`

	// StartTime is when the Job was made.
	StartTime metav1.Time `json:"startTime"`

	// CompletionTime is when the Job ended.
	// +optional
	CompletionTime *metav1.Time `json:"completionTime,omitempty"`

	// Error says why the run failed. It is empty after a success.
	// +optional
	Error string `json:"error,omitempty"`

	// Failures counts the runs that have failed in a row, this one included.
	// +optional
	Failures int32 `json:"failures,omitempty"`
}

// RepairStatus describes one repair. Its byte counts are set when it ends.
type RepairStatus struct {
	JobRun `json:",inline"`

	// Shards are the indexes of the shards under repair.
	// +listType=atomic
	// +optional
	Shards []int32 `json:"shards,omitempty"`

	// RebuiltBytes is the size of what was written to those shards.
	// +optional
	RebuiltBytes int64 `json:"rebuiltBytes,omitempty"`

	// ReadBytes is the size of what the helpers sent.
	// +optional
	ReadBytes int64 `json:"readBytes,omitempty"`

	// ReedSolomonBytes is what a Reed-Solomon code would have read for the same repair.
	// +optional
	ReedSolomonBytes int64 `json:"reedSolomonBytes,omitempty"`
}

// ScrubStatus describes one scrub. Its counts cover all of the scrub's Jobs, and the rest is of the last.
type ScrubStatus struct {
	JobRun `json:",inline"`

	// Request is the value that the ecvolume.io/scrub annotation had when the scrub started.
	// +optional
	Request string `json:"request,omitempty"`

	// CheckedBytes is the size of what was verified.
	// +optional
	CheckedBytes int64 `json:"checkedBytes,omitempty"`

	// DamagedBlocks is the number of blocks that failed their checksums.
	// +optional
	DamagedBlocks int64 `json:"damagedBlocks,omitempty"`

	// MendedBlocks is the number of those that were rebuilt.
	// +optional
	MendedBlocks int64 `json:"mendedBlocks,omitempty"`

	// SkippedShards were not checked in full: they did not answer, were behind, or were replaced.
	// +listType=atomic
	// +optional
	SkippedShards []int32 `json:"skippedShards,omitempty"`
}

// ScrubProgress is what the Jobs of an unfinished scrub have done so far.
type ScrubProgress struct {
	// Request is the value that the ecvolume.io/scrub annotation had when the scrub started.
	// +optional
	Request string `json:"request,omitempty"`

	// StartTime is when the scrub's first Job was made.
	StartTime metav1.Time `json:"startTime"`

	// UpdateTime is when the last Job that is counted here ended.
	UpdateTime metav1.Time `json:"updateTime"`

	// JobUID is that Job's.
	JobUID string `json:"jobUID"`

	// CheckedBytes is the size of what was verified.
	// +optional
	CheckedBytes int64 `json:"checkedBytes,omitempty"`

	// TotalBytes is what CheckedBytes is expected to reach.
	// +optional
	TotalBytes int64 `json:"totalBytes,omitempty"`

	// DamagedBlocks is the number of blocks that failed their checksums.
	// +optional
	DamagedBlocks int64 `json:"damagedBlocks,omitempty"`

	// MendedBlocks is the number of those that were rebuilt.
	// +optional
	MendedBlocks int64 `json:"mendedBlocks,omitempty"`

	// DamageLeft is Lost or NotRewritten once some damage could not be mended.
	// +optional
	DamageLeft string `json:"damageLeft,omitempty"`

	// SkippedShards were not checked in full: they did not answer, were behind, or were replaced.
	// +listType=atomic
	// +optional
	SkippedShards []int32 `json:"skippedShards,omitempty"`

	// Position is where the next Job begins.
	Position ScrubPosition `json:"position"`
}

// ScrubPosition is a scrub's place in a volume's log.
type ScrubPosition struct {
	// VolumeID is the volume whose log it is.
	VolumeID string `json:"volumeID"`

	// Segment holds the first stripe that is not checked yet.
	Segment string `json:"segment"`

	// Offset is that stripe's place in its segment.
	Offset int64 `json:"offset"`

	// LastSegment ended the log when the scrub started. Later ones are left to the next scrub.
	LastSegment string `json:"lastSegment"`

	// Incarnations identify the disks that were checked, by index.
	// +listType=atomic
	Incarnations []string `json:"incarnations"`
}
