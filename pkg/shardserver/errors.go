package shardserver

import (
	"errors"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

// A shard's refusals. They survive the trip to the Client, so test for them with errors.Is.
var (
	ErrInvalid     = errors.New("invalid request")
	ErrWrongShard  = errors.New("wrong shard")
	ErrNotBlank    = errors.New("the disk is not blank")
	ErrNotAdmitted = errors.New("the shard is not admitted")
	ErrFenced      = errors.New("another writer has taken the volume over")
	ErrStale       = errors.New("the request is out of date")
	ErrMissing     = errors.New("the shard does not hold that")
	ErrDamaged     = errors.New("stored data is damaged")
	ErrDiskFull    = errors.New("the disk is full")
	ErrDiskFailed  = errors.New("the disk failed a write")
)

var refusals = []struct {
	err    error
	reason shardpb.Reason
	code   codes.Code
}{
	{ErrInvalid, shardpb.Reason_REASON_INVALID, codes.InvalidArgument},
	{ErrWrongShard, shardpb.Reason_REASON_WRONG_SHARD, codes.FailedPrecondition},
	{ErrNotBlank, shardpb.Reason_REASON_NOT_BLANK, codes.AlreadyExists},
	{ErrNotAdmitted, shardpb.Reason_REASON_NOT_ADMITTED, codes.FailedPrecondition},
	{ErrFenced, shardpb.Reason_REASON_FENCED, codes.PermissionDenied},
	{ErrStale, shardpb.Reason_REASON_STALE, codes.Aborted},
	{ErrMissing, shardpb.Reason_REASON_MISSING, codes.NotFound},
	{ErrDamaged, shardpb.Reason_REASON_DAMAGED, codes.DataLoss},
	{ErrDiskFull, shardpb.Reason_REASON_DISK_FULL, codes.ResourceExhausted},
	{ErrDiskFailed, shardpb.Reason_REASON_DISK_FAILED, codes.Internal},
	{errUnknownFeature, shardpb.Reason_REASON_UNKNOWN_FEATURE, codes.FailedPrecondition},
}

func reasonOf(err error) (shardpb.Reason, codes.Code) {
	for _, refusal := range refusals {
		if errors.Is(err, refusal.err) {
			return refusal.reason, refusal.code
		}
	}
	return shardpb.Reason_REASON_UNSPECIFIED, codes.Unknown
}

var errUnknownReason = errors.New("the shard failed")

func errorOf(reason shardpb.Reason) error {
	for _, refusal := range refusals {
		if refusal.reason == reason {
			return refusal.err
		}
	}
	return errUnknownReason
}

func toStatus(err error) error {
	if err == nil {
		return nil
	}
	reason, code := reasonOf(err)
	detailed, detailErr := status.New(code, err.Error()).WithDetails(&shardpb.Refusal{Reason: reason})
	if detailErr != nil {
		return detailErr
	}
	return detailed.Err()
}

// A remoteError has the shard's own words, without gRPC's.
type remoteError struct {
	text  string
	cause error
}

func (e *remoteError) Error() string { return e.text }
func (e *remoteError) Unwrap() error { return e.cause }

func fromStatus(err error) error {
	if err == nil {
		return nil
	}
	received := status.Convert(err)
	for _, detail := range received.Details() {
		if refusal, ok := detail.(*shardpb.Refusal); ok {
			return &remoteError{received.Message(), errorOf(refusal.GetReason())}
		}
	}
	text := received.Message()
	if _, cause, found := strings.Cut(text, "transport: "); found {
		text = strings.TrimSuffix(strings.TrimPrefix(cause, "Error while dialing: "), `"`)
	}
	if strings.Contains(text, "error reading server preface") && !strings.Contains(text, "tls: ") {
		text = "it hung up at once: it may be stopping, want TLS, or refuse this certificate"
	}
	return &remoteError{text, err}
}
