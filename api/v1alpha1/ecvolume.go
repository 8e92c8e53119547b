package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// Annotations by which a user asks for something to be done once.
const (
	// ReplaceAnnotation, set to "true" on a shard's PVC, moves that shard to a new disk on another node.
	ReplaceAnnotation = "ecvolume.io/replace"
	// ScrubAnnotation, on an ECVolume, starts a scrub each time its value changes.
	ScrubAnnotation = "ecvolume.io/scrub"
)

// ECVolume is a block volume stored as n erasure-coded shards, any k of which hold all of its data.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:shortName=ecv
// +kubebuilder:printcolumn:name="N",type=integer,JSONPath=`.status.totalShards`
// +kubebuilder:printcolumn:name="K",type=integer,JSONPath=`.spec.k`
// +kubebuilder:printcolumn:name="T",type=integer,JSONPath=`.spec.t`
// +kubebuilder:printcolumn:name="Capacity",type=string,JSONPath=`.status.capacity`
// +kubebuilder:printcolumn:name="Healthy",type=integer,JSONPath=`.status.healthyShards`
// +kubebuilder:printcolumn:name="Phase",type=string,JSONPath=`.status.phase`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:printcolumn:name="Message",type=string,priority=1,JSONPath=`.status.conditions[?(@.type=="Redundant")].message`
// +kubebuilder:validation:XValidation:rule="size(self.metadata.name) <= 63",message="the name becomes a label's value: write one of at most 63 characters"
// +kubebuilder:validation:XValidation:rule="!has(oldSelf.status) || !has(oldSelf.status.capacity) || !string(self.spec.capacity).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$') || quantity(string(self.spec.capacity)).compareTo(quantity(string(oldSelf.spec.capacity))) >= 0 || quantity(string(self.spec.capacity)).compareTo(quantity(string(oldSelf.status.capacity))) >= 0",message="capacity cannot shrink: write the present capacity, which is in status.capacity, or a larger one",fieldPath=".spec.capacity"
type ECVolume struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec ECVolumeSpec `json:"spec"`
	// +optional
	Status ECVolumeStatus `json:"status,omitzero"`
}

// ECVolumeList is a list of ECVolumes.
//
// +kubebuilder:object:root=true
type ECVolumeList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []ECVolume `json:"items"`
}
