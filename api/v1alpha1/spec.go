package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// The rules on quantities and durations admit less than Go can decode. One stored object that it could not
// decode would stop the operator from listing all the others.

// ECVolumeSpec is the volume that a user asks for.
//
// +kubebuilder:validation:XValidation:rule="has(self.n) != has(self.__false__)",message="write n, the number of shards, exactly once, such as n: 6"
// +kubebuilder:validation:XValidation:rule="!(has(self.n) || has(self.__false__)) || self.k < (has(self.n) ? self.n : has(self.__false__) ? self.__false__ : 0)",message="k must be less than n: write k as n minus the number of shards that may be lost, such as n: 6 and k: 4",fieldPath=".k"
// +kubebuilder:validation:XValidation:rule="[(has(self.n) ? self.n : has(self.__false__) ? self.__false__ : 0)].all(n, n <= self.k || n <= (n - self.k <= 3 ? 32 : n - self.k == 4 ? 20 : n - self.k == 5 ? 15 : n - self.k == 6 ? 12 : 0))",message="unsupported code: write n and k with n-k at most 3 and n at most 32, n-k = 4 and n at most 20, n-k = 5 and n at most 15, or n-k = 6 and n at most 12"
// +kubebuilder:validation:XValidation:rule="[(has(self.n) ? self.n : has(self.__false__) ? self.__false__ : 0)].all(n, n <= self.k || (self.t - 1) * (n - self.k) < n && self.t <= (n - self.k == 1 ? 32 : n - self.k == 2 ? 8 : n - self.k == 3 ? 5 : n - self.k == 4 ? 4 : 3))",message="unsupported code: t can be at most n/(n-k) rounded up, and (n-k)^t at most 256; write a smaller t, or leave it out for 2",fieldPath=".t"
// +kubebuilder:validation:XValidation:rule="!has(self.minWriteShards) || [(has(self.n) ? self.n : has(self.__false__) ? self.__false__ : 0)].all(n, n <= self.k || self.minWriteShards >= self.k && self.minWriteShards > n - self.k && self.minWriteShards <= n)",message="write a minWriteShards that is at least k, more than n-k and at most n, or leave it out",fieldPath=".minWriteShards"
// +kubebuilder:validation:XValidation:rule="(has(self.n) ? self.n : has(self.__false__) ? self.__false__ : 0) == (has(oldSelf.n) ? oldSelf.n : has(oldSelf.__false__) ? oldSelf.__false__ : 0)",messageExpression="'n cannot change: write n: %d, or copy the data to a new ECVolume'.format([(has(oldSelf.n) ? oldSelf.n : has(oldSelf.__false__) ? oldSelf.__false__ : 0)])"
// +kubebuilder:validation:XValidation:rule="has(self.minWriteShards) == has(oldSelf.minWriteShards) && (!has(self.minWriteShards) || self.minWriteShards == oldSelf.minWriteShards)",message="minWriteShards cannot change: write it as it was, or copy the data to a new ECVolume",fieldPath=".minWriteShards"
// +kubebuilder:validation:XValidation:rule="has(self.source) == has(oldSelf.source) && (!has(self.source) || self.source == oldSelf.source)",message="source cannot change: write it as it was, or make a new ECVolume",fieldPath=".source"
type ECVolumeSpec struct {
	// N is the number of shards. It cannot change.
	// +kubebuilder:validation:Minimum=2
	// +optional
	N int32 `json:"n,omitempty"`

	// BareN is where n arrives when its key is not quoted: YAML 1.1 tools, kubectl among them, read a bare n as false.
	// +kubebuilder:validation:Minimum=2
	// +optional
	BareN int32 `json:"false,omitempty"`

	// K is the number of shards that suffice to read the volume, so n-k can be lost. It cannot change.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",messageExpression="'k cannot change: write k: %d, or copy the data to a new ECVolume'.format([oldSelf])"
	K int32 `json:"k"`

	// T trades repair traffic for the size of small writes: a block has (n-k)^t sub-symbols. It cannot change.
	// +kubebuilder:default=2
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",messageExpression="'t cannot change: write t: %d, or copy the data to a new ECVolume'.format([oldSelf])"
	// +optional
	T int32 `json:"t,omitempty"`

	// Capacity is the size that the volume's user sees, from 1Mi to 16Ti. It can grow, and growth that has not
	// happened can be taken back, down to status.capacity.
	// +kubebuilder:validation:Schemaless
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')",message="write the capacity as a number and a unit with no space and no B, such as 10Gi, 10G or 512Mi"
	// +kubebuilder:validation:XValidation:rule="!string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$') || quantity(string(self)).compareTo(quantity('1Mi')) >= 0",message="write a capacity of at least 1Mi, with its unit, such as 10Gi; a small m means thousandths, M means megabytes"
	// +kubebuilder:validation:XValidation:rule="!string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$') || quantity(string(self)).compareTo(quantity('16Ti')) <= 0",message="write a capacity of at most 16Ti, and use several volumes for more"
	Capacity resource.Quantity `json:"capacity"`

	// Source makes the volume begin as a copy of a snapshot, another volume or a backup. It cannot change.
	// +optional
	Source *Source `json:"source,omitempty"`

	// SparePercent is the extra room on each shard in which overwritten data is cleaned. It cannot change.
	// +kubebuilder:default=20
	// +kubebuilder:validation:Minimum=10
	// +kubebuilder:validation:Maximum=100
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",messageExpression="'sparePercent cannot change: write sparePercent: %d, or copy the data to a new ECVolume'.format([oldSelf])"
	// +optional
	SparePercent int32 `json:"sparePercent,omitempty"`

	// MinWriteShards is the number of shards below which writes wait. The default is the smaller of k+1 and
	// n-maxShardsPerDomain, but at least k and more than n-k. It cannot change.
	// +optional
	MinWriteShards int32 `json:"minWriteShards,omitempty"`

	// StorageClassName is the class of new shard PVCs. The default is the cluster's default class.
	// +kubebuilder:validation:MaxLength=253
	// +optional
	StorageClassName *string `json:"storageClassName,omitempty"`

	// TopologyKey is the node label whose values are the failure domains.
	// +kubebuilder:default="kubernetes.io/hostname"
	// +kubebuilder:validation:MaxLength=317
	// +kubebuilder:validation:XValidation:rule="self.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$') && size(self.split('/')[0]) <= 253",message="write the key of a node label, such as topology.kubernetes.io/zone"
	// +optional
	TopologyKey string `json:"topologyKey,omitempty"`

	// MaxShardsPerDomain is the most shards that are placed in one failure domain.
	// +kubebuilder:default=1
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=32
	// +optional
	MaxShardsPerDomain int32 `json:"maxShardsPerDomain,omitempty"`

	// DeletionPolicy says what becomes of the shards' PVCs when the ECVolume is deleted.
	// +kubebuilder:default=Retain
	// +optional
	DeletionPolicy DeletionPolicy `json:"deletionPolicy,omitempty"`

	// Claim shapes the PVC by which pods use the volume. It cannot change.
	// +kubebuilder:default={}
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="claim cannot change: write it as it was, or delete the ECVolume with deletionPolicy: Retain and apply it again"
	// +optional
	Claim ClaimSpec `json:"claim,omitzero"`

	// Mount says how the volume behaves while it is mounted.
	// +kubebuilder:default={}
	// +optional
	Mount MountSpec `json:"mount,omitzero"`

	// Repair says when and how fast shards are rebuilt.
	// +kubebuilder:default={}
	// +optional
	Repair RepairSpec `json:"repair,omitzero"`

	// Scrub says how often and how fast every block is verified.
	// +kubebuilder:default={}
	// +optional
	Scrub ScrubSpec `json:"scrub,omitzero"`

	// NodeSelector limits the nodes on which shards are placed.
	// +optional
	NodeSelector map[string]string `json:"nodeSelector,omitempty"`

	// Tolerations are given to the pods of the shards and of the volume's Jobs.
	// +listType=atomic
	// +optional
	Tolerations []corev1.Toleration `json:"tolerations,omitempty"`

	// Resources are given to the pods of the shards and of the volume's Jobs.
	// +optional
	Resources Resources `json:"resources,omitzero"`

	// PriorityClassName is given to the pods of the shards and of the volume's Jobs.
	// +optional
	PriorityClassName string `json:"priorityClassName,omitempty"`

	// ImagePullSecrets are given to the pods of the shards and of the volume's Jobs.
	// +listType=atomic
	// +optional
	ImagePullSecrets []corev1.LocalObjectReference `json:"imagePullSecrets,omitempty"`

	// PodLabels are added to the pods of the shards and of the volume's Jobs.
	// +kubebuilder:validation:MaxProperties=32
	// +kubebuilder:validation:XValidation:rule="self.all(key, key.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$') && size(key.split('/')[0]) <= 253)",message="write each key as a name of at most 63 letters, digits, dashes, underscores and dots, with or without a prefix such as example.com/"
	// +kubebuilder:validation:XValidation:rule="self.all(key, !key.startsWith('ecvolume.io/') && !key.startsWith('batch.kubernetes.io/') && !(key in ['app.kubernetes.io/managed-by', 'app.kubernetes.io/component', 'job-name', 'controller-uid']))",message="the operator and Kubernetes find the pods by their own labels: leave out ecvolume.io/*, batch.kubernetes.io/*, app.kubernetes.io/managed-by, app.kubernetes.io/component, job-name and controller-uid"
	// +optional
	PodLabels map[string]LabelValue `json:"podLabels,omitempty"`

	// PodAnnotations are added to the pods of the shards and of the volume's Jobs.
	// +kubebuilder:validation:MaxProperties=32
	// +kubebuilder:validation:XValidation:rule="self.all(key, key.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$') && size(key.split('/')[0]) <= 253)",message="write each key as a name of at most 63 letters, digits, dashes, underscores and dots, with or without a prefix such as example.com/"
	// +kubebuilder:validation:XValidation:rule="self.all(key, !key.startsWith('ecvolume.io/'))",message="the annotations under ecvolume.io/ are the operator's: leave them out"
	// +optional
	PodAnnotations map[string]AnnotationValue `json:"podAnnotations,omitempty"`
}

// LabelValue is the value of a label.
//
// +kubebuilder:validation:MaxLength=63
// +kubebuilder:validation:Pattern=`^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$`
type LabelValue string

// AnnotationValue is the value of an annotation.
//
// +kubebuilder:validation:MaxLength=4096
type AnnotationValue string

// Shards returns n, under whichever key it arrived.
func (s *ECVolumeSpec) Shards() int {
	return int(max(s.N, s.BareN))
}

// DeletionPolicy says what becomes of the data when its object is deleted.
//
// +kubebuilder:validation:Enum=Retain;Delete
type DeletionPolicy string

const (
	// DeletionPolicyRetain keeps it. Applying an ECVolume's manifest again brings its data back.
	DeletionPolicyRetain DeletionPolicy = "Retain"
	// DeletionPolicyDelete deletes it.
	DeletionPolicyDelete DeletionPolicy = "Delete"
)

// ClaimSpec shapes the PVC by which pods use a volume.
//
// +kubebuilder:validation:XValidation:rule="!has(self.fsType) || self.volumeMode != 'Block'",message="a Block volume has no file system: leave out fsType, or write volumeMode: Filesystem"
type ClaimSpec struct {
	// VolumeMode is Filesystem or Block.
	// +kubebuilder:default=Filesystem
	// +kubebuilder:validation:Enum=Filesystem;Block
	// +optional
	VolumeMode corev1.PersistentVolumeMode `json:"volumeMode,omitempty"`

	// FSType is ext4 or xfs. Left out, it is whichever the volume already holds, and ext4 for a new one.
	// +kubebuilder:validation:Enum=ext4;xfs
	// +optional
	FSType string `json:"fsType,omitempty"`

	// AccessMode is ReadWriteOnce or ReadWriteOncePod.
	// +kubebuilder:default=ReadWriteOnce
	// +kubebuilder:validation:Enum=ReadWriteOnce;ReadWriteOncePod
	// +optional
	AccessMode corev1.PersistentVolumeAccessMode `json:"accessMode,omitempty"`
}

// RepairSpec says when and how fast shards are rebuilt.
type RepairSpec struct {
	// NodeLossGracePeriod is how long a node may be not ready before its shard is rebuilt elsewhere.
	// +kubebuilder:default="5m"
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="self.matches('^(0|([0-9]{1,5}([.][0-9]{1,9})?(h|m|s|ms)){1,4})$')",message="write a duration in h, m and s, such as 90s, 5m or 168h; there is no unit for days"
	// +optional
	NodeLossGracePeriod *metav1.Duration `json:"nodeLossGracePeriod,omitempty"`

	// MaxBandwidth limits the bytes that a repair reads each second. The default is no limit, though a busy shard gives a repair only 40Mi.
	// +kubebuilder:validation:Schemaless
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$') && quantity(string(self)).compareTo(quantity('1Ki')) >= 0 && quantity(string(self)).compareTo(quantity('1Ti')) <= 0",message="write bytes per second, from 1Ki to 1Ti, with no B and no /s, such as 100Mi"
	// +optional
	MaxBandwidth *resource.Quantity `json:"maxBandwidth,omitempty"`
}

// ScrubSpec says how often and how fast every block is verified.
type ScrubSpec struct {
	// Interval is the time from the end of one scrub to the start of the next. 0s turns scheduled scrubs off.
	// +kubebuilder:default="168h"
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="self.matches('^(0|([0-9]{1,5}([.][0-9]{1,9})?(h|m|s|ms)){1,4})$')",message="write a duration in h, m and s, such as 90s, 5m or 168h; there is no unit for days"
	// +optional
	Interval *metav1.Duration `json:"interval,omitempty"`

	// MaxBandwidth limits the bytes that a scrub checks each second.
	// +kubebuilder:default="64Mi"
	// +kubebuilder:validation:Schemaless
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$') && quantity(string(self)).compareTo(quantity('1Ki')) >= 0 && quantity(string(self)).compareTo(quantity('1Ti')) <= 0",message="write bytes per second, from 1Ki to 1Ti, with no B and no /s, such as 100Mi"
	// +optional
	MaxBandwidth *resource.Quantity `json:"maxBandwidth,omitempty"`
}

// Resources are a container's requests and limits.
type Resources struct {
	// Requests are what the scheduler reserves.
	// +optional
	Requests ResourceAmounts `json:"requests,omitzero"`
	// Limits are what the container may not exceed.
	// +optional
	Limits ResourceAmounts `json:"limits,omitzero"`
}

// ResourceAmounts are amounts of the resources that a container uses.
type ResourceAmounts struct {
	// CPU is in cores.
	// +kubebuilder:validation:Schemaless
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')",message="write a quantity such as 100m, 2 or 256Mi"
	// +optional
	CPU *resource.Quantity `json:"cpu,omitempty"`

	// Memory is in bytes.
	// +kubebuilder:validation:Schemaless
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')",message="write a quantity such as 100m, 2 or 256Mi"
	// +optional
	Memory *resource.Quantity `json:"memory,omitempty"`

	// EphemeralStorage is in bytes.
	// +kubebuilder:validation:Schemaless
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="string(self).matches('^[0-9]{1,19}([.][0-9]{1,9})?([KMGTPE]i|[mkMGTPE])?$')",message="write a quantity such as 100m, 2 or 256Mi"
	// +optional
	EphemeralStorage *resource.Quantity `json:"ephemeral-storage,omitempty"`
}
