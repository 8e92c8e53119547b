package csi

import (
	"context"
	"crypto/sha256"
	"fmt"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

const (
	defaultCapacity = 1 << 30
	maxCapacity     = 16 << 40
	// Below these, mkfs.ext4 leaves out the journal and mkfs.xfs refuses.
	minCapacity    = 16 << 20
	minXFSCapacity = 300 << 20
)

// CreateVolume makes an ECVolume beside the claim. It does not wait for the shards: attaching does.
func (c *controller) CreateVolume(ctx context.Context, request *spec.CreateVolumeRequest) (*spec.CreateVolumeResponse, error) {
	wanted, err := volumeFor(request)
	if err != nil {
		return nil, err
	}
	volume := &v1alpha1.ECVolume{}
	err = c.api.Get(ctx, client.ObjectKeyFromObject(wanted), volume)
	if apierrors.IsNotFound(err) {
		if err := c.checkShardClass(ctx, wanted.Spec.StorageClassName); err != nil {
			return nil, err
		}
		if err := c.prepareSource(ctx, wanted, request.GetVolumeContentSource()); err != nil {
			return nil, err
		}
		volume, err = wanted, c.api.Create(ctx, wanted)
	}
	if err != nil {
		return nil, apiStatus(err)
	}
	if !IsProvisioned(volume) || !volume.DeletionTimestamp.IsZero() || !volume.Spec.Capacity.Equal(wanted.Spec.Capacity) ||
		!equality.Semantic.DeepEqual(volume.Spec.Source, wanted.Spec.Source) ||
		volume.Spec.Shards() != wanted.Spec.Shards() || volume.Spec.K != wanted.Spec.K || wanted.Spec.T != 0 && volume.Spec.T != wanted.Spec.T {
		return nil, status.Errorf(codes.AlreadyExists, "a different ECVolume is already named %s", volume.Name)
	}
	if request.GetVolumeContentSource().GetVolume() != nil {
		if err := c.handOverSnapshot(ctx, volume); err != nil {
			return nil, err
		}
	}
	return &spec.CreateVolumeResponse{Volume: &spec.Volume{
		VolumeId: Handle(client.ObjectKeyFromObject(volume)), CapacityBytes: volume.Spec.Capacity.Value(), ContentSource: request.GetVolumeContentSource(),
	}}, nil
}

func volumeFor(request *spec.CreateVolumeRequest) (*v1alpha1.ECVolume, error) {
	name, namespace := request.GetName(), request.GetParameters()[namespaceParameter]
	switch {
	case name == "":
		return nil, missing("name")
	case request.GetVolumeContentSource() != nil && request.GetVolumeContentSource().GetType() == nil:
		return nil, missing("snapshot or volume in its content source")
	case namespace == "":
		return nil, missing("namespace: run the provisioner with --extra-create-metadata")
	}
	if err := checkCapabilities(request.GetVolumeCapabilities()...); err != nil {
		return nil, err
	}
	volumeSpec, err := parseParameters(request.GetParameters())
	if err != nil {
		return nil, status.Errorf(codes.InvalidArgument, "StorageClass parameters: %v", err)
	}
	if err := applyAttributes(&volumeSpec.Mount, request.GetMutableParameters()); err != nil {
		return nil, err
	}
	least := int64(minCapacity)
	if request.GetVolumeCapabilities()[0].GetMount().GetFsType() == xfs {
		least = minXFSCapacity
	}
	if volumeSpec.Capacity, err = capacityFor(request.GetCapacityRange(), least); err != nil {
		return nil, err
	}
	// Only DeleteVolume, which the reclaim policy calls, may destroy the shards.
	volumeSpec.DeletionPolicy = v1alpha1.DeletionPolicyRetain
	name = objectName(name)
	volumeSpec.Source = sourceFor(name, request.GetVolumeContentSource())
	return &v1alpha1.ECVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name, Labels: map[string]string{provisionedLabel: "true"}},
		Spec:       volumeSpec,
	}, nil
}

// objectName is the name that a sidecar has chosen, if an object can have that.
func objectName(name string) string {
	if len(validation.IsDNS1123Label(name)) == 0 {
		return name
	}
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf("csi-%x", sum[:16])
}

func capacityFor(wanted *spec.CapacityRange, least int64) (resource.Quantity, error) {
	size, limit := wanted.GetRequiredBytes(), wanted.GetLimitBytes()
	if limit == 0 || limit > maxCapacity {
		limit = maxCapacity
	}
	if size == 0 {
		size = min(defaultCapacity, limit)
	}
	capacity := *resource.NewQuantity(max(size, least), resource.BinarySI)
	if size < 0 || capacity.Value() > limit {
		return capacity, status.Errorf(codes.OutOfRange, "%s is more than the limit of %s", &capacity, resource.NewQuantity(limit, resource.BinarySI))
	}
	return capacity, nil
}

// checkShardClass refuses shards that would be ECVolumes themselves, each with shards of its own.
func (c *controller) checkShardClass(ctx context.Context, name *string) error {
	var classes storagev1.StorageClassList
	if err := c.api.List(ctx, &classes); err != nil {
		return apiStatus(err)
	}
	if chosen := storage.Class(classes.Items, name); chosen != nil && chosen.Provisioner == names.Driver {
		return status.Errorf(codes.InvalidArgument,
			"the shards would land on StorageClass %s, which is made of ECVolumes itself: set the parameter storageClassName to a class of plain disks", chosen.Name)
	}
	return nil
}
