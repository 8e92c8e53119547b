package v1alpha1

import (
	"encoding/json"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// RevertAnnotation, on an ECVolume, holds a RevertRequest. The volume is not mounted until that has been answered.
const RevertAnnotation = "ecvolume.io/revert"

// RevertRequest asks for a volume to be given the contents of one of its snapshots.
//
// +kubebuilder:object:generate=false
type RevertRequest struct {
	// UID is the ECVolume's, so that the request does not pass to a copy or a restore of it.
	UID types.UID `json:"uid"`
	// ID tells one request from the next. Each is carried out once. It has at most 63 bytes.
	ID string `json:"id"`
	// Snapshot is the snapshot's name on the shards.
	Snapshot string `json:"snapshot"`
}

// String returns the value of RevertAnnotation.
func (r RevertRequest) String() string {
	text, _ := json.Marshal(r) // strings always encode
	return string(text)
}

// ParseRevertRequest reads the value of RevertAnnotation.
func ParseRevertRequest(text string) (RevertRequest, error) {
	var request RevertRequest
	if err := decodeRequest(text, &request, &request.ID); err != nil {
		return RevertRequest{}, err
	}
	return request, nil
}

// RevertStatus is the answer to a RevertRequest.
type RevertStatus struct {
	// Request is the id in the ecvolume.io/revert annotation.
	Request string `json:"request"`

	// Snapshot is the one that was asked for.
	Snapshot string `json:"snapshot"`

	// CompletionTime is when the request was answered.
	CompletionTime metav1.Time `json:"completionTime"`

	// Error says why it was refused, or failed. It is empty after a success.
	// +optional
	Error string `json:"error,omitempty"`
}
