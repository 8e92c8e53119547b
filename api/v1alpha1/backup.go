package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// StoreName names a Secret in the same namespace. Its prefix is its owner's consent: the operator's Jobs may mount no other.
//
// +kubebuilder:validation:MaxLength=63
// +kubebuilder:validation:XValidation:rule="self.matches('^ecvolume-store(-[-a-z0-9]*[a-z0-9])?$')",message="write the name of a Secret that is ecvolume-store, or begins with ecvolume-store-"
type StoreName string

// ECBackup copies an ECSnapshot to a bucket. Once that is done, it needs neither the snapshot nor the volume.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name="Snapshot",type=string,JSONPath=`.spec.snapshot`
// +kubebuilder:printcolumn:name="Store",type=string,JSONPath=`.spec.store`
// +kubebuilder:printcolumn:name="State",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Completed",type=date,JSONPath=`.status.completionTime`
// +kubebuilder:printcolumn:name="Message",type=string,priority=1,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
type ECBackup struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec ECBackupSpec `json:"spec"`
	// +optional
	Status ECBackupStatus `json:"status,omitzero"`
}

// ECBackupSpec says what to back up, and where.
//
// +kubebuilder:validation:XValidation:rule="self.snapshot == oldSelf.snapshot && self.store == oldSelf.store && self.full == oldSelf.full",message="only deletionPolicy can change: make another ECBackup"
type ECBackupSpec struct {
	// Snapshot is the name of an ECSnapshot in this namespace.
	Snapshot ObjectName `json:"snapshot"`

	// Store is the Secret that says where the bucket is, and opens it.
	// +kubebuilder:default=ecvolume-store
	// +optional
	Store StoreName `json:"store,omitempty"`

	// Full sends everything, and shares nothing with earlier backups.
	// +kubebuilder:default=false
	// +optional
	Full bool `json:"full,omitempty"`

	// DeletionPolicy says what becomes of the backup in the bucket when the ECBackup is deleted. Deleting the namespace always retains it.
	// +kubebuilder:default=Retain
	// +optional
	DeletionPolicy DeletionPolicy `json:"deletionPolicy,omitempty"`
}

// ECBackupStatus describes a backup as it was when it was made. The operator never looks into the bucket.
type ECBackupStatus struct {
	// Conditions has Ready, which is true once the backup is complete.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`

	// CompletionTime is when the backup was complete.
	// +optional
	CompletionTime *metav1.Time `json:"completionTime,omitempty"`

	// Volume is the name of the ECVolume that was backed up.
	// +optional
	Volume string `json:"volume,omitempty"`

	// VolumeID is that volume's id in the bucket.
	// +optional
	VolumeID string `json:"volumeID,omitempty"`

	// ID is the backup's, among those of that volume.
	// +optional
	ID string `json:"id,omitempty"`

	// CapacityBytes is the least that a volume to restore into needs.
	// +optional
	CapacityBytes int64 `json:"capacityBytes,omitempty"`

	// DataBytes is the size of the snapshot's pages, but for those of zeroes.
	// +optional
	DataBytes int64 `json:"dataBytes,omitempty"`

	// SentBytes is the size of what went to the bucket.
	// +optional
	SentBytes int64 `json:"sentBytes,omitempty"`
}

// ECBackupList is a list of ECBackups.
//
// +kubebuilder:object:root=true
type ECBackupList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []ECBackup `json:"items"`
}
