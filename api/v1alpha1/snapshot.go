package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// The reasons of a false ConditionReady, on an ECSnapshot, an ECBackup or an ECSchedule.
const (
	// ReasonPending is for a wait that should end by itself.
	ReasonPending = "Pending"
	// ReasonFailed is for one that may need a person. The operator goes on trying.
	ReasonFailed = "Failed"
)

// ECSnapshot is a snapshot of an ECVolume, under the same name on its shards. If they have one of that name, it is that
// one. Deleting the ECSnapshot deletes it there.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name="Volume",type=string,JSONPath=`.spec.volume`
// +kubebuilder:printcolumn:name="State",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Capacity",type=string,JSONPath=`.status.capacity`
// +kubebuilder:printcolumn:name="Taken",type=date,JSONPath=`.status.creationTime`
// +kubebuilder:printcolumn:name="Message",type=string,priority=1,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
// +kubebuilder:validation:XValidation:rule="size(self.metadata.name) <= 128",message="write a name of at most 128 characters"
type ECSnapshot struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="an ECSnapshot cannot change: make another"
	Spec ECSnapshotSpec `json:"spec"`
	// +optional
	Status ECSnapshotStatus `json:"status,omitzero"`
}

// ObjectName names another object in the same namespace.
//
// +kubebuilder:validation:MaxLength=128
// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$`
type ObjectName = string

// ECSnapshotSpec says what to take a snapshot of.
type ECSnapshotSpec struct {
	// Volume is the name of an ECVolume in this namespace.
	Volume ObjectName `json:"volume"`
}

// ECSnapshotStatus describes a snapshot.
type ECSnapshotStatus struct {
	// Conditions has Ready, which is true while the snapshot can be read.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`

	// CreationTime is when the snapshot was taken.
	// +optional
	CreationTime *metav1.Time `json:"creationTime,omitempty"`

	// Capacity is the least that a clone needs.
	// +optional
	Capacity *resource.Quantity `json:"capacity,omitempty"`

	// VolumeID is the id of the volume that has the snapshot.
	// +optional
	VolumeID string `json:"volumeID,omitempty"`
}

// ECSnapshotList is a list of ECSnapshots.
//
// +kubebuilder:object:root=true
type ECSnapshotList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []ECSnapshot `json:"items"`
}
