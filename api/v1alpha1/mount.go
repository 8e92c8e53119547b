package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// MountSpec says how a mounted volume behaves. A change reaches a running mount within seconds.
type MountSpec struct {
	// Failover has the volume's pods replaced when their node stops answering, with no person's help.
	// +optional
	Failover bool `json:"failover,omitempty"`

	// IODeadline is how long I/O may wait before the mount fails, as a disk does in a power cut. The default, and 0s, is for ever.
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="self.matches('^(0|([0-9]{1,5}([.][0-9]{1,9})?(h|m|s|ms)){1,4})$')",message="write a duration in h, m and s, such as 90s, 5m or 168h; there is no unit for days"
	// +kubebuilder:validation:XValidation:rule="!self.matches('^(0|([0-9]{1,5}([.][0-9]{1,9})?(h|m|s|ms)){1,4})$') || duration(self) == duration('0s') || duration(self) >= duration('10s')",message="write at least 10s, or 0s for never"
	// +optional
	IODeadline *metav1.Duration `json:"ioDeadline,omitempty"`

	// TrimInterval is the time between two trims of the file system, which free the space of deleted files. 0s turns them off.
	// +kubebuilder:default="24h"
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="self.matches('^(0|([0-9]{1,5}([.][0-9]{1,9})?(h|m|s|ms)){1,4})$')",message="write a duration in h, m and s, such as 90s, 5m or 168h; there is no unit for days"
	// +kubebuilder:validation:XValidation:rule="!self.matches('^(0|([0-9]{1,5}([.][0-9]{1,9})?(h|m|s|ms)){1,4})$') || duration(self) == duration('0s') || duration(self) >= duration('10s')",message="write at least 10s, or 0s for never"
	// +optional
	TrimInterval *metav1.Duration `json:"trimInterval,omitempty"`

	// MaxIOPS limits the reads, writes and trims of each second. The default, and 0, is no limit.
	// +kubebuilder:validation:XValidation:rule="self == 0 || self >= 10",message="write at least 10, or 0 for no limit"
	// +optional
	MaxIOPS int32 `json:"maxIOPS,omitempty"`

	// MaxBandwidth limits the bytes that are read and written each second. The default, and 0, is no limit.
	// +kubebuilder:validation:Schemaless
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="string(self) == '0' || string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$') && quantity(string(self)).compareTo(quantity('1Mi')) >= 0 && quantity(string(self)).compareTo(quantity('1Ti')) <= 0",message="write bytes per second, from 1Mi to 1Ti, with no B and no /s, such as 100Mi, or 0 for no limit"
	// +optional
	MaxBandwidth *resource.Quantity `json:"maxBandwidth,omitempty"`
}
