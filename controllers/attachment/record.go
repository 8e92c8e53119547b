package attachment

import (
	"context"
	"encoding/json"
	"fmt"

	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
)

const (
	// recordAnnotation is on a VolumeAttachment from before its engine is started until that is known to be gone.
	recordAnnotation = "ecvolume.io/engine"
	// generationAnnotation holds on a PV the last generation given out, and on an attachment pod its own.
	generationAnnotation = "ecvolume.io/attachment-generation"
)

// A record says which engine an attachment has.
type record struct {
	Generation uint32      `json:"generation"`
	Started    metav1.Time `json:"started"`
	Fate       fate        `json:"fate,omitempty"`
	// These are of the last keeper that was seen.
	IP     string    `json:"ip,omitempty"`
	Keeper types.UID `json:"keeper,omitempty"`
	Term   int64     `json:"term,omitempty"`
}

// outdates reports whether a report is one that a dead keeper has left on another pod. It lacks the engines started since.
func (r *record) outdates(k *keeper) bool {
	return r != nil && k != nil && k.UID != r.Keeper && k.report.Term < r.Term
}

type fate string

const (
	running   fate = ""
	stopped   fate = "stop"
	abandoned fate = "abandon"
)

func recordOf(attachment *storagev1.VolumeAttachment) *record {
	var r record
	if json.Unmarshal([]byte(attachment.Annotations[recordAnnotation]), &r) != nil {
		return nil
	}
	return &r
}

func (r *record) id(attachment *storagev1.VolumeAttachment) orders.EngineID {
	return orders.EngineID(fmt.Sprint(attachment.UID, "/", r.Generation))
}

// setRecord removes it if given nil.
func (r *reconciler) setRecord(ctx context.Context, attachment *storagev1.VolumeAttachment, next *record) error {
	patch, before := lockedPatch(attachment), attachment.Annotations[recordAnnotation]
	if delete(attachment.Annotations, recordAnnotation); next != nil {
		text, _ := json.Marshal(next) // strings, integers and times always encode
		metav1.SetMetaDataAnnotation(&attachment.ObjectMeta, recordAnnotation, string(text))
	}
	if attachment.Annotations[recordAnnotation] == before {
		return nil
	}
	return r.Patch(ctx, attachment, patch)
}
