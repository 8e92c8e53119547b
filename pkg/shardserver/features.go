package shardserver

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ecvolume/ecvolume/internal/base/feature"
	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

// This file holds a shard's side of the feature gates, which docs/format.md describes.

// errUnknownFeature is errors.ErrUnsupported to a client. A system call's ENOTSUP is that too, and is no such refusal.
var errUnknownFeature = fmt.Errorf("%w", errors.ErrUnsupported)

// A caller is what every request says of itself: which shard it is for, and which features its client knows.
type caller struct {
	Target
	knows feature.Set
}

func callerFromProto(p *shardpb.Target) caller {
	return caller{targetFromProto(p), feature.Set(p.GetKnownFeatures())}
}

// requireKnown has words for a client of any release to pass on.
func (s Superblock) requireKnown(knows feature.Set) error {
	if unknown := s.Features &^ knows; unknown != 0 {
		return fmt.Errorf("%w: the volume uses the feature %v, which this client does not know; upgrade it", errUnknownFeature, unknown)
	}
	return nil
}

// gate is for the requests that are meant for any shard. The others pass through addressed.
func (s *Store) gate(knows feature.Set) error {
	if super := s.superblock(); super != nil {
		return super.requireKnown(knows)
	}
	return nil
}

func (s *Store) enable(target caller, authority Authority, features feature.Set) error {
	s.fence.Lock()
	defer s.fence.Unlock()
	super, err := s.writable(target)
	if err == nil && super.Admitted {
		err = super.Promised.permits(authority)
	}
	switch {
	case err != nil:
		return err
	case features&^feature.Known() != 0:
		return fmt.Errorf("%w: the shard does not know the feature %v", errUnknownFeature, features&^feature.Known())
	case features&^target.knows != 0:
		return fmt.Errorf("%w: the client does not know the feature %v itself", ErrInvalid, features&^target.knows)
	case features&^super.Features == 0:
		return nil
	}
	super.Features |= features
	return s.save(super)
}

// Enable turns features on, for good. The shard then refuses clients that do not know them, and so does a shard's
// program. A shard that is not admitted asks for no authority. If the shard does not know them, the error is
// errors.ErrUnsupported. Only this module has features to name.
func (c Client) Enable(ctx context.Context, authority Authority, features feature.Set) error {
	_, err := c.rpc.Enable(ctx, &shardpb.EnableRequest{Target: c.target(), Authority: authorityToProto(authority), Features: uint32(features)})
	if status.Code(err) == codes.Unimplemented {
		return fmt.Errorf("%w: the shard does not know the feature %v", errUnknownFeature, features)
	}
	return fromStatus(err)
}
