package store

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/ecvolume/ecvolume/internal/base/pause"
)

const firstDelay, longestDelay = 20 * time.Millisecond, 5 * time.Second

// retry repeats a request until it succeeds, is refused, or has kept failing for the patience.
func retry(ctx context.Context, patience time.Duration, request func() error) error {
	var firstFailure time.Time
	for delay := firstDelay; ctx.Err() == nil; delay = min(2*delay, longestDelay) {
		err := request()
		switch {
		case err == nil || isFinal(err):
			return err
		case firstFailure.IsZero():
			firstFailure = time.Now()
		case patience > 0 && time.Since(firstFailure) >= patience:
			return fmt.Errorf("still failing after %s: %w", patience, err)
		}
		_ = pause.For(ctx, delay/2+rand.N(delay/2))
	}
	return context.Cause(ctx)
}

func isFinal(err error) bool {
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return true
	}
	answer, answered := errors.AsType[minio.ErrorResponse](err)
	if !answered {
		return errors.Is(err, ErrNotFound) || errors.Is(err, http.ErrSchemeMismatch)
	}
	switch answer.Code {
	case "RequestTimeout", "SlowDown", "Throttling", "OperationAborted", "IncompleteBody", "XAmzContentSHA256Mismatch":
		return false
	}
	status := answer.StatusCode
	return status >= http.StatusMultipleChoices && status < http.StatusInternalServerError &&
		status != http.StatusRequestTimeout && status != http.StatusTooManyRequests
}
