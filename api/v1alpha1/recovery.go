package v1alpha1

import (
	"encoding/json"
	"errors"

	"k8s.io/apimachinery/pkg/types"
)

// RecoverAnnotation, on an ECVolume, holds a RecoveryRequest.
const RecoverAnnotation = "ecvolume.io/recover"

// RecoveryRequest is a person's consent to give up what a volume's remaining shards cannot supply.
//
// +kubebuilder:object:generate=false
type RecoveryRequest struct {
	// UID is the ECVolume's, so that the consent does not pass to a copy or a restore of it.
	UID types.UID `json:"uid"`
	// ID tells one request from the next. Each is carried out once. It has at most 63 bytes.
	ID string `json:"id"`
	// Disks are those that are given up, each as its shard's index and incarnation, such as "2-1".
	Disks []string `json:"disks,omitempty"`
	// MaxLossBytes is the loss that the person was shown. The recovery fails rather than lose more.
	MaxLossBytes int64 `json:"maxLossBytes"`
}

// String returns the value of RecoverAnnotation.
func (r RecoveryRequest) String() string {
	text, _ := json.Marshal(r) // strings and integers always encode
	return string(text)
}

// ParseRecoveryRequest reads the value of RecoverAnnotation.
func ParseRecoveryRequest(text string) (RecoveryRequest, error) {
	var request RecoveryRequest
	switch err := decodeRequest(text, &request, &request.ID); {
	case err != nil:
		return RecoveryRequest{}, err
	case request.MaxLossBytes < 0:
		return RecoveryRequest{}, errors.New("its maxLossBytes is negative")
	}
	return request, nil
}

// RecoveryStatus describes one recovery. One that was refused has an Error, and no Job.
type RecoveryStatus struct {
	JobRun `json:",inline"`

	// Request is the id in the ecvolume.io/recover annotation.
	Request string `json:"request"`

	// LostBytes is the size of what was given up.
	// +optional
	LostBytes int64 `json:"lostBytes,omitempty"`

	// Uncertain is true if more may be lost: some of the latest writes could not be accounted for.
	// +optional
	Uncertain bool `json:"uncertain,omitempty"`
}
