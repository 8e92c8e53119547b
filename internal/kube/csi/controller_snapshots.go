package csi

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

const (
	// VolumeSnapshotAnnotation, on an ECSnapshot, names the VolumeSnapshot that it was made for.
	VolumeSnapshotAnnotation = "ecvolume.io/volume-snapshot"

	kubernetesParameters       = "csi.storage.k8s.io/"
	snapshotNameParameter      = kubernetesParameters + "volumesnapshot/name"
	snapshotNamespaceParameter = kubernetesParameters + "volumesnapshot/namespace"

	// snapshotPatience is within the sidecars' timeouts.
	snapshotPatience = 40 * time.Second
)

// CreateSnapshot makes an ECSnapshot beside the ECVolume, and succeeds once that has been taken.
func (c *controller) CreateSnapshot(ctx context.Context, request *spec.CreateSnapshotRequest) (*spec.CreateSnapshotResponse, error) {
	if request.GetName() == "" {
		return nil, missing("name")
	}
	parameters := request.GetParameters()
	for name := range parameters {
		if !strings.HasPrefix(name, kubernetesParameters) {
			return nil, status.Errorf(codes.InvalidArgument, "a VolumeSnapshotClass of this driver has no parameters: leave out %q", name)
		}
	}
	volume, err := c.volume(ctx, request.GetSourceVolumeId())
	if err != nil {
		return nil, err
	}
	if err := sameNamespace(volume.Namespace, cmp.Or(parameters[snapshotNamespaceParameter], volume.Namespace)); err != nil {
		return nil, err
	}
	wanted := metav1.ObjectMeta{Name: objectName(request.GetName())}
	if name := parameters[snapshotNameParameter]; name != "" {
		wanted.Annotations = map[string]string{VolumeSnapshotAnnotation: name}
	}
	snapshot, err := c.takeSnapshot(ctx, volume, wanted)
	if err != nil {
		return nil, err
	}
	return &spec.CreateSnapshotResponse{Snapshot: describe(snapshot)}, nil
}

// sameNamespace keeps a volume's keys where they are: a copy's Job has those of both volumes.
func sameNamespace(source, asking string) error {
	if source == asking {
		return nil
	}
	return status.Errorf(codes.InvalidArgument, "the source's ECVolume is in namespace %s, and its snapshots and clones stay there: use a backup to bring it to %s", source, asking)
}

// takeSnapshot gives a final error only once it has withdrawn the request, since the sidecars then forget it.
func (c *controller) takeSnapshot(ctx context.Context, volume *v1alpha1.ECVolume, wanted metav1.ObjectMeta) (*v1alpha1.ECSnapshot, error) {
	wanted.Namespace = volume.Namespace
	snapshot := &v1alpha1.ECSnapshot{ObjectMeta: wanted, Spec: v1alpha1.ECSnapshotSpec{Volume: volume.Name}}
	if err := client.IgnoreAlreadyExists(c.api.Create(ctx, snapshot)); err != nil {
		return nil, apiStatus(err)
	}
	ready := metav1.Condition{Message: "the operator has not looked at it yet"}
	err := wait.PollUntilContextTimeout(ctx, growthPoll, c.snapshotPatience, true, func(context.Context) (bool, error) {
		if err := c.api.Get(ctx, client.ObjectKeyFromObject(snapshot), snapshot); err != nil {
			return false, apiStatus(err)
		}
		ready = *cmp.Or(meta.FindStatusCondition(snapshot.Status.Conditions, v1alpha1.ConditionReady), &ready)
		switch {
		case snapshot.Spec.Volume != volume.Name:
			return false, status.Errorf(codes.AlreadyExists, "ECSnapshot %s is of another volume", snapshot.Name)
		case snapshot.DeletionTimestamp != nil:
			return false, status.Errorf(codes.FailedPrecondition, "ECSnapshot %s, of an earlier try, is being deleted: %s", snapshot.Name, ready.Message)
		}
		return ready.Status == metav1.ConditionTrue, nil
	})
	if !wait.Interrupted(err) {
		return snapshot, err
	}
	if ready.Reason == v1alpha1.ReasonFailed && snapshot.Status.CreationTime == nil &&
		c.api.Delete(ctx, snapshot, client.Preconditions{ResourceVersion: &snapshot.ResourceVersion}) == nil {
		return nil, status.Errorf(codes.FailedPrecondition, "the snapshot cannot be taken: %s", ready.Message)
	}
	return nil, status.Errorf(codes.Unavailable, "ECSnapshot %s is not ready yet: %s", snapshot.Name, ready.Message)
}

func describe(snapshot *v1alpha1.ECSnapshot) *spec.Snapshot {
	return &spec.Snapshot{
		SnapshotId:     client.ObjectKeyFromObject(snapshot).String(),
		SourceVolumeId: Handle(client.ObjectKey{Namespace: snapshot.Namespace, Name: snapshot.Spec.Volume}),
		SizeBytes:      snapshot.Status.Capacity.Value(),
		CreationTime:   timestamppb.New(snapshot.Status.CreationTime.Time),
		ReadyToUse:     meta.IsStatusConditionTrue(snapshot.Status.Conditions, v1alpha1.ConditionReady),
	}
}

func isTaken(snapshot *v1alpha1.ECSnapshot) bool {
	return snapshot.Status.CreationTime != nil && snapshot.Status.Capacity != nil && snapshot.DeletionTimestamp == nil
}

// snapshot returns the ECSnapshot with a handle, which is its namespace/name.
func (c *controller) snapshot(ctx context.Context, handle string) (*v1alpha1.ECSnapshot, error) {
	namespace, name, _ := strings.Cut(handle, "/")
	if len(validation.IsDNS1123Label(namespace)) > 0 || len(validation.IsDNS1123Subdomain(name)) > 0 {
		return nil, status.Errorf(codes.NotFound, "%q is not the namespace/name of an ECSnapshot", handle)
	}
	snapshot := &v1alpha1.ECSnapshot{}
	return snapshot, apiStatus(c.api.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, snapshot))
}

// DeleteSnapshot deletes the ECSnapshot. Its finalizer sees the rest through, after any copy that needs it.
func (c *controller) DeleteSnapshot(ctx context.Context, request *spec.DeleteSnapshotRequest) (*spec.DeleteSnapshotResponse, error) {
	if request.GetSnapshotId() == "" {
		return nil, missing("snapshot id")
	}
	snapshot, err := c.snapshot(ctx, request.GetSnapshotId())
	if err == nil {
		err = apiStatus(c.api.Delete(ctx, snapshot, client.Preconditions{UID: &snapshot.UID}))
	}
	if err != nil && status.Code(err) != codes.NotFound {
		return nil, err
	}
	return &spec.DeleteSnapshotResponse{}, nil
}

// ListSnapshots is how Kubernetes learns whether a snapshot that it is given by hand exists. A token is the next entry's id.
func (c *controller) ListSnapshots(ctx context.Context, request *spec.ListSnapshotsRequest) (*spec.ListSnapshotsResponse, error) {
	var list v1alpha1.ECSnapshotList
	if id := request.GetSnapshotId(); id == "" {
		if err := c.api.List(ctx, &list); err != nil {
			return nil, apiStatus(err)
		}
	} else if snapshot, err := c.snapshot(ctx, id); err == nil {
		list.Items = append(list.Items, *snapshot)
	} else if status.Code(err) != codes.NotFound {
		return nil, err
	}
	response := &spec.ListSnapshotsResponse{}
	for i := range list.Items {
		if !isTaken(&list.Items[i]) {
			continue
		}
		if s := describe(&list.Items[i]); s.GetSnapshotId() >= request.GetStartingToken() && cmp.Or(request.GetSourceVolumeId(), s.GetSourceVolumeId()) == s.GetSourceVolumeId() {
			response.Entries = append(response.Entries, &spec.ListSnapshotsResponse_Entry{Snapshot: s})
		}
	}
	slices.SortFunc(response.Entries, func(a, b *spec.ListSnapshotsResponse_Entry) int {
		return cmp.Compare(a.GetSnapshot().GetSnapshotId(), b.GetSnapshot().GetSnapshotId())
	})
	if most := int(request.GetMaxEntries()); most > 0 && len(response.Entries) > most {
		response.Entries, response.NextToken = response.Entries[:most], response.Entries[most].GetSnapshot().GetSnapshotId()
	}
	return response, nil
}
