package v1alpha1

// ConditionFilled is only on a volume with a source. It is true once the copy is whole, and until then nothing mounts the volume.
const ConditionFilled = "Filled"

// The reasons of a false ConditionFilled.
const (
	ReasonCopying = "Copying"
	// ReasonCopyFailed is for a copy that may need a person. The operator goes on trying.
	ReasonCopyFailed = "CopyFailed"
)

// Source is what a new volume is a copy of.
//
// +kubebuilder:validation:XValidation:rule="[has(self.snapshot), has(self.volume), has(self.backup)].filter(given, given).size() == 1",message="write exactly one of snapshot, volume and backup"
type Source struct {
	// Snapshot is the name of an ECSnapshot in this namespace.
	// +optional
	Snapshot ObjectName `json:"snapshot,omitempty"`

	// Volume is the name of an ECVolume in this namespace. The operator takes a snapshot of it, and deletes that after the copy.
	// +optional
	Volume ObjectName `json:"volume,omitempty"`

	// Backup is one in a bucket. It needs no ECBackup.
	// +optional
	Backup *BackupSource `json:"backup,omitempty"`
}

// BackupSource picks a backup in a bucket.
type BackupSource struct {
	// Store is the Secret that says where the bucket is, and opens it.
	// +kubebuilder:default=ecvolume-store
	// +optional
	Store StoreName `json:"store,omitempty"`

	// Snapshot is the name of the snapshot that was backed up.
	// +kubebuilder:validation:Pattern=`^[A-Za-z0-9][A-Za-z0-9._-]*$`
	// +kubebuilder:validation:MaxLength=128
	Snapshot string `json:"snapshot"`

	// VolumeID chooses among backups of several volumes that have this name.
	// +kubebuilder:validation:Pattern=`^[0-9a-f-]{36}$`
	// +optional
	VolumeID string `json:"volumeID,omitempty"`

	// ID chooses among backups of one volume that have this name.
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{1,32}$`
	// +optional
	ID string `json:"id,omitempty"`
}

// CopyStatus describes a copy that is not whole yet.
type CopyStatus struct {
	// CopiedBytes is how much of the volume, from its start and with the holes, is in place.
	// +optional
	CopiedBytes int64 `json:"copiedBytes,omitempty"`

	// Message says what the copy is at or waits for.
	// +optional
	Message string `json:"message,omitempty"`

	// Failing is true if that may need a person.
	// +optional
	Failing bool `json:"failing,omitempty"`
}
